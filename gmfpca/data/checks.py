"""Checks of the arrays and labels that make up `Curves`."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.numerics.groups import row_slices


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written through."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_numbers(given: Any, name: str) -> np.ndarray:
    """Return a numeric array: the given one where possible, so that nothing is copied."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.ma.filled(given.astype(float), np.nan)
        array = given if isinstance(given, np.ndarray) else np.asarray(given)
        if type(array) is np.matrix:
            array = np.asarray(array)
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numbers in rows of equal length, with NaN for missing ({error})."
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} data; convert it to numbers, NaN if missing.")
    return array.view(np.uint8) if array.dtype == bool else array


def first_cell(values: np.ndarray, is_bad: Any) -> tuple[int, int] | None:
    """Find the first cell where ``is_bad(rows)`` is true, a slice of rows at a time."""
    for rows in row_slices(*values.shape):
        bad = is_bad(rows)
        if bad.any():
            row, column = np.unravel_index(np.argmax(bad), bad.shape)
            return rows.start + int(row), int(column)
    return None


def as_values(given: Any) -> np.ndarray:
    """Return the curves x points matrix."""
    values = as_numbers(given, "values")
    if values.ndim != 2 or values.size == 0:
        raise InputError(
            f"values has shape {values.shape}; give a matrix with a row for each curve and a "
            "column for each grid point."
        )
    return read_only(values)


def missing_labels(column: pd.Series) -> np.ndarray:
    """Flag the labels that are missing or blank."""
    blanks = [label for label in pd.unique(column) if isinstance(label, str) and not label.strip()]
    return (column.isna() | column.isin(blanks)).to_numpy()


def as_labels(given: Any, name: str, n_curves: int) -> pd.DataFrame:
    """Return one or several columns of labels, a row for each curve, none missing."""
    if isinstance(given, pd.MultiIndex):
        given = given.to_frame(index=False)
    if isinstance(given, pd.DataFrame):
        labels = given.reset_index(drop=True)
    else:
        if not pd.api.types.is_list_like(given, allow_sets=False) or getattr(given, "ndim", 1) != 1:
            raise InputError(f"{name} must be a sequence with one label for each curve.")
        column = pd.Series(given).reset_index(drop=True)
        labels = column.to_frame(name if column.name is None else column.name)
    if not labels.shape[1]:
        raise InputError(f"{name} is a table without columns; give one label for each curve.")
    if len(labels) != n_curves:
        raise InputError(
            f"{name} has {len(labels)} labels but values has {n_curves} rows; give one label "
            "for each curve."
        )
    for column_name, column in labels.items():
        try:
            missing = missing_labels(column)
        except TypeError as error:
            raise InputError(f"{name} labels must be hashable, such as text or numbers.") from error
        if missing.any():
            raise InputError(
                f"The {name} label (column {column_name!r}) is missing in row "
                f"{missing.argmax()} (counting from 0; {missing.sum()} in all); fill it in or "
                "remove those curves."
            )
    return labels


def label_index(labels: pd.DataFrame, name: str) -> pd.Index:
    """Return one label for each row; several columns give tuples."""
    if labels.shape[1] > 1:
        rows = list(labels.itertuples(index=False, name=None))
        return pd.Index(rows, name=name, tupleize_cols=False)
    column = labels.iloc[:, 0]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    return pd.Index(column.array, name=name, tupleize_cols=False)


def as_selection(rows: Any, n_curves: int) -> slice | np.ndarray:
    """Return a slice, positions or a mask that selects at least one curve."""
    if isinstance(rows, tuple):
        raise InputError("curves[rows] selects curves only; use mask() to hide points.")
    if not isinstance(rows, slice):
        rows = np.atleast_1d(rows)
        if rows.dtype == object:
            rows = np.array(rows.tolist())
        if rows.size and (rows.dtype.kind not in "biu" or rows.ndim != 1):
            raise InputError(
                "curves[rows] takes positions, or True or False for each curve; to select by "
                "label, write curves[curves.subject.isin([...])]."
            )
        if rows.dtype == bool and len(rows) != n_curves:
            raise InputError(
                f"The mask has {len(rows)} entries for {n_curves} curves; give one for each."
            )
    if (isinstance(rows, np.ndarray) and not rows.size) or not np.arange(n_curves)[rows].size:
        raise InputError("The selection holds no curve; loosen the condition.")
    return rows


def check_no_repeats(subject: pd.Index, visit: pd.Index) -> None:
    """Refuse a (subject, visit) that labels two curves."""
    keys = pd.Series(subject.factorize()[0] * len(visit) + visit.factorize()[0])
    repeated = keys.duplicated().to_numpy()
    if repeated.any():
        row = int(repeated.argmax())
        first = int((keys == keys[row]).to_numpy().argmax())
        raise InputError(
            f"Subject {subject[row]}, visit {visit[row]} is repeated, in rows {first} and {row} "
            "(counting from 0); name more visit columns, or leave visit out to number the curves "
            "in order. Remove a row only if it is a copy."
        )


def as_grid(given: Any, n_points: int) -> np.ndarray:
    """Return strictly increasing grid points; 0, 1, 2, ... by default."""
    grid = np.arange(n_points) if given is None else np.array(as_numbers(given, "grid"))
    if grid.shape != (n_points,):
        raise InputError(
            f"grid has shape {grid.shape} but values has {n_points} columns; give one grid "
            "point for each column."
        )
    grid = grid.astype(float if grid.dtype.kind == "f" else np.int64)
    if not np.isfinite(grid).all():
        raise InputError(f"grid[{np.isfinite(grid).argmin()}] is not finite; give real numbers.")
    falling = np.flatnonzero(np.diff(grid) <= 0)
    if falling.size:
        at = falling[0] + 1
        raise InputError(
            f"grid must be strictly increasing, but grid[{at}] = {grid[at]:g} follows "
            f"{grid[at - 1]:g}; sort the grid together with the columns of values."
        )
    return read_only(grid)


def as_size(given: Any, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return trials or exposure as a curves x points view, broadcast without copying."""
    if given is None:
        return None
    size = as_numbers(given, name)
    if size.ndim == 1 and len(size) == shape[0]:
        if shape[0] == shape[1]:
            raise InputError(
                f"{name} could run over curves or over points; give it the shape "
                f"({shape[0]}, 1) or (1, {shape[1]})."
            )
        size = size[:, None]
    try:
        return np.broadcast_to(size, shape)
    except ValueError as error:
        raise InputError(
            f"{name} has shape {size.shape}; give a number, one for each of the {shape[0]} "
            f"curves or {shape[1]} points, or a matrix like values."
        ) from error


def as_covariates(given: Any, n_curves: int) -> pd.DataFrame:
    """Return a table with a row for each curve."""
    if given is None:
        return pd.DataFrame(index=pd.RangeIndex(n_curves))
    try:
        covariates = pd.DataFrame(given).reset_index(drop=True).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"covariates must be a table with a row a curve ({error}).") from error
    if covariates.shape[1] == 0:
        return as_covariates(None, n_curves)
    if len(covariates) != n_curves:
        raise InputError(
            f"covariates has {len(covariates)} rows but values has {n_curves}; give a row for "
            "each curve, or use join() for a table of subjects."
        )
    for repeated in covariates.columns[covariates.columns.duplicated()]:
        raise InputError(f"covariates has two columns named {repeated!r}; rename one.")
    return covariates
