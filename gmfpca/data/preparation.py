"""The array work behind `Curves`' preparation methods, a slice of rows at a time."""

from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, matching, one_of
from gmfpca.data.checks import as_numbers, first_cell
from gmfpca.errors import InputError, warn
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.precision import stored_as
from gmfpca.spelling import keyword, option


def unbroadcast(size: np.ndarray) -> np.ndarray:
    """Return a view in which each axis that only repeats has length one."""
    return size[tuple(slice(1) if stride == 0 else slice(None) for stride in size.strides)]


def size_rows(size: np.ndarray | None, rows: Any) -> np.ndarray | None:
    """Select rows of trials or exposure without expanding a broadcast."""
    if size is None:
        return None
    size = unbroadcast(size)
    return size if len(size) == 1 else size[rows]


def observed_points(values: np.ndarray) -> np.ndarray:
    """Count each curve's observed points."""
    slices = row_slices(*values.shape)
    return np.concatenate([(~np.isnan(values[rows])).sum(axis=1) for rows in slices])


def threshold(values: np.ndarray, x: float) -> np.ndarray:
    """Return 1 where values reach x: bytes for whole-number input, else float32 with NaN."""
    if not isinstance(x, Real) or np.isnan(x):
        raise InputError(f"The threshold must be a number, not {x!r}.")
    binary = np.empty(values.shape, np.float32 if values.dtype.kind == "f" else np.uint8)
    for rows in row_slices(*values.shape):
        binary[rows] = values[rows] >= x
        if values.dtype.kind == "f":
            binary[rows][np.isnan(values[rows])] = np.nan
    return binary


def mask(values: np.ndarray, where: Any) -> np.ndarray:
    """Return a copy with NaN where the flags are set."""
    flags = as_numbers(where, "where")
    try:
        flags = np.broadcast_to(flags, values.shape)
    except ValueError as error:
        raise InputError(
            f"where has shape {flags.shape}; give {values.shape}, or one flag for each point."
        ) from error
    found = first_cell(flags, lambda rows: (flags[rows] != 0) & (flags[rows] != 1))
    if found is not None:
        where = option("where")
        raise InputError(f"{where} has {flags[found]:g} at {found}; give only True and False.")
    masked = np.array(values, dtype=np.result_type(values.dtype, np.float32))
    for rows in row_slices(*values.shape):
        masked[rows][flags[rows] == 1] = np.nan
    return masked


def coarsen(
    values: np.ndarray, trials: np.ndarray | None, exposure: np.ndarray | None, n: int, how: str
) -> dict[str, Any]:
    """Return the values, trials and exposure after merging every n points."""
    n_curves, n_points = values.shape
    one_of(how, "how", ("sum", "mean", "max"))
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1 or n_points % n:
        divisors = [d for d in range(2, min(n_points, 60) + 1) if n_points % d == 0]
        raise InputError(
            f"{option('n', n)} must be a whole number that divides the {n_points} grid points"
            + (f", such as {', '.join(map(str, divisors[:12]))}." if divisors else ".")
        )
    given = {"trials": trials, "exposure": exposure} if how == "sum" else {}
    sizes = {name: size for name, size in given.items() if size is not None}
    merged: dict[str, Any] = {name: np.empty((n_curves, n_points // n)) for name in sizes}
    real = stored_as(values.size // n) if values.dtype.itemsize < 8 else "float64"
    merged["values"] = np.empty((n_curves, n_points // n), real)
    binary = True
    for rows in row_slices(n_curves, n_points):
        parts = values[rows].astype(float).reshape(-1, n_points // n, n)
        seen = ~np.isnan(parts)
        count, filled = seen.sum(axis=2), np.where(seen, parts, 0)
        binary = binary and bool(((filled == 0) | (filled == 1)).all())
        result = np.fmax.reduce(parts, axis=2) if how == "max" else filled.sum(axis=2)
        if how == "mean":
            result /= np.maximum(count, 1)
        needed = n if how == "sum" and not sizes else 1
        merged["values"][rows] = np.where(count >= needed, result, np.nan)
        for name, size in sizes.items():
            merged[name][rows] = np.where(seen, size[rows].reshape(parts.shape), 0).sum(axis=2)
    counted = n if how == "sum" and binary and not sizes else None
    return {"trials": counted, "exposure": None} | merged


def by_subject(table: pd.DataFrame, on: Hashable | None, own: list[Any]) -> pd.DataFrame:
    """Return the table indexed by its subject labels; ``own`` are the curves' columns of them."""
    if on is not None and (on != table.index.name or matching(table.columns, on)):
        return table.set_index(find_column(table.columns, on, "on"))
    for names in (own, ["subject"]) if on is None else ():
        found = [matching(table.columns, name) for name in names]
        if all(found):
            return table.set_index([spellings[-1] for spellings in found])
    if table.index.name is None and table.index.dtype.kind in "iu":
        problem = f"{option('table')} has no column {own[0]!r}"
        remedy = f"name its subject column with {keyword('on')}."
        if isinstance(table.index, pd.RangeIndex):
            raise InputError(f"{problem}; {remedy}")
        warn(f"{problem}, so its unnamed index is used; if that holds row numbers, {remedy}")
    return table


def _comparable(labels: pd.Index, others: pd.Index) -> pd.Index:
    """Return digits as numbers if the other side has numbers, as with files named by subject."""
    if others.dtype.kind not in "iuf" or labels.inferred_type != "string":
        return labels
    numbers = labels.map(lambda text: int(text) if str(text).strip().isdecimal() else text)
    return numbers if numbers.nunique() == labels.nunique() else labels


def rows_of_subjects(table: pd.DataFrame, subject: pd.Index) -> pd.DataFrame:
    """Return each curve's row of a table that is indexed by subject."""
    name = option("table")
    for repeated in table.index[table.index.duplicated()]:
        raise InputError(f"{name} has several rows for subject {repeated}; keep one a subject.")
    keys = pd.Index(table.index.tolist(), tupleize_cols=False)
    rows = _comparable(keys, subject).get_indexer(_comparable(subject, keys))
    absent = subject[rows < 0].unique()
    if (rows < 0).all():
        raise InputError(
            f"No subject is in {name}: the curves have labels like {absent[:1].tolist()} and the "
            f"table like {keys[:1].tolist()}; spell them alike, or choose the column with "
            f"{keyword('on')}."
        )
    if len(absent):
        warn(f"{len(absent)} subjects, such as {absent[0]}, are not in the table of covariates.")
    return table.reset_index(drop=True).reindex(rows).reset_index(drop=True)
