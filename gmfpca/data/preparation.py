"""The array work behind `Curves`' preparation methods, a slice of rows at a time."""

from collections.abc import Hashable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gmfpca.data.checks import as_numbers, first_cell, folded
from gmfpca.errors import InputError, warn
from gmfpca.numerics.groups import row_slices

if TYPE_CHECKING:
    from gmfpca.data.curves import Curves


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
        raise InputError(f"where has {flags[found]:g} at {found}; give only True and False.")
    masked = np.array(values, dtype=np.result_type(values.dtype, np.float32))
    for rows in row_slices(*values.shape):
        masked[rows][flags[rows] == 1] = np.nan
    return masked


def aligned_flags(curves: "Curves", flags: "Curves") -> np.ndarray:
    """Return the flags in the curves' row order; a missing flag counts as set."""
    if not np.array_equal(curves.grid, flags.grid):
        raise InputError("where is on another grid than the curves; coarsen both alike.")
    position = {key: row for row, key in enumerate(zip(flags.subject, flags.visit, strict=True))}
    keys = list(zip(curves.subject, curves.visit, strict=True))
    absent = next((key for key in keys if key not in position), None)
    if absent is not None:
        raise InputError(f"where has no curve for subject {absent[0]}, visit {absent[1]}; add it.")
    return np.nan_to_num(flags.values[[position[key] for key in keys]], nan=1)


def coarsen(
    values: np.ndarray, trials: np.ndarray | None, exposure: np.ndarray | None, n: int, how: str
) -> dict[str, Any]:
    """Return the values, trials and exposure after merging every n points."""
    n_curves, n_points = values.shape
    if how not in ("sum", "mean", "max"):
        raise InputError(f"how={how!r} is unknown; choose 'sum', 'mean' or 'max'.")
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1 or n_points % n:
        divisors = [d for d in range(2, min(n_points, 60) + 1) if n_points % d == 0]
        raise InputError(
            f"n={n!r} must be a whole number that divides the {n_points} grid points"
            + (f", such as {', '.join(map(str, divisors[:12]))}." if divisors else ".")
        )
    given = {"trials": trials, "exposure": exposure} if how == "sum" else {}
    sizes = {name: size for name, size in given.items() if size is not None}
    merged: dict[str, Any] = {name: np.empty((n_curves, n_points // n)) for name in sizes}
    narrow = values.dtype.itemsize < 8 and values.size // n > 1 << 24
    merged["values"] = np.empty((n_curves, n_points // n), np.float32 if narrow else float)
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


def _by_subject(curves: "Curves", table: pd.DataFrame, on: Hashable | None) -> pd.DataFrame:
    """Return the table indexed by its subject labels."""
    own = list(curves.subject_columns.columns)
    spelling = {folded(name): name for name in table.columns}

    def column(name: Hashable) -> Hashable | None:
        return name if name in table.columns else spelling.get(folded(name))

    if on is not None and column(on) is None and on != table.index.name:
        raise InputError(f"on={on!r} is not a column of table; it has {list(table.columns)}.")
    for names in [own, ["subject"]] if on is None else [[on]]:
        if all(column(name) is not None for name in names):
            return table.set_index([column(name) for name in names])
    if table.index.name is None and table.index.dtype.kind in "iu":
        if isinstance(table.index, pd.RangeIndex):
            raise InputError(f"table has no column {own[0]!r}; name its subject column with on=.")
        warn(
            f"table has no column {own[0]!r}, so its unnamed index is taken for subject labels; "
            "if those are row numbers, name the subject column with on=."
        )
    return table


def _comparable(labels: pd.Index, others: pd.Index) -> pd.Index:
    """Return digits as numbers if the other side has numbers, as with files named by subject."""
    if others.dtype.kind not in "iuf" or labels.inferred_type != "string":
        return labels
    numbers = labels.map(lambda text: int(text) if str(text).strip().isdecimal() else text)
    return numbers if numbers.nunique() == labels.nunique() else labels


def joined_covariates(curves: "Curves", table: pd.DataFrame, on: Hashable | None) -> pd.DataFrame:
    """Return the curves' covariates beside their subjects' rows of the table."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("table must be a DataFrame; read a file with gmfpca.read_table first.")
    table = _by_subject(curves, table, on)
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()][0]
        raise InputError(f"table has several rows for subject {repeated}; keep one a subject.")
    taken = set(curves.table.columns)
    shared = [name for name in table.columns if name in taken]
    if shared:
        raise InputError(f"The curves already have {shared}; drop or rename them in table.")
    keys = pd.Index(table.index.tolist(), tupleize_cols=False)
    rows = _comparable(keys, curves.subject).get_indexer(_comparable(curves.subject, keys))
    absent = curves.subject[rows < 0].unique()
    if (rows < 0).all():
        raise InputError(
            f"No subject is in table: the curves have labels like {absent[:1].tolist()} and the "
            f"table like {keys[:1].tolist()}; spell them alike, or choose the column with on=."
        )
    if len(absent):
        warn(f"{len(absent)} subjects, such as {absent[0]}, are not in the table of covariates.")
    added = table.reset_index(drop=True).reindex(rows).reset_index(drop=True)
    return pd.concat([curves.covariates, added], axis=1)
