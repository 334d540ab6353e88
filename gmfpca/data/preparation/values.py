"""The array work behind `Curves`' preparation methods, a slice of rows at a time."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of
from gmfpca.data.checks import as_numbers, first_cell
from gmfpca.errors import InputError
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.precision import stored_as
from gmfpca.spelling import option

_MOST_CLASSES = 256  # that a byte holds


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


def classify(values: np.ndarray, cuts: Any) -> np.ndarray:
    """Count the cuts that each value reaches: bytes for whole-number input, else float32."""
    edges = np.atleast_1d(as_numbers(cuts, "cuts"))
    rising = edges.ndim == 1 and not np.isnan(edges).any() and np.all(edges[1:] > edges[:-1])
    if not (rising and 0 < len(edges) < _MOST_CLASSES):
        raise InputError(
            f"{option('cuts', cuts)}: give 1 to {_MOST_CLASSES - 1} increasing numbers, each the "
            "lowest value of a class."
        )
    classes = np.zeros(values.shape, np.float32 if values.dtype.kind == "f" else np.uint8)
    for rows in row_slices(*values.shape):
        for edge in edges.tolist():
            with np.errstate(over="ignore"):  # a cut beyond the values' type is infinite
                classes[rows] += values[rows] >= edge
        if values.dtype.kind == "f":
            classes[rows][np.isnan(values[rows])] = np.nan
    return classes


def as_flags(where: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return curves x points of zeros and ones."""
    flags = as_numbers(where, "where")
    try:
        flags = np.broadcast_to(flags, shape)
    except ValueError as error:
        raise InputError(
            f"where has shape {flags.shape}; give {shape}, or one flag for each point."
        ) from error
    found = first_cell(flags, lambda rows: (flags[rows] != 0) & (flags[rows] != 1))
    if found is not None:
        where = option("where")
        raise InputError(f"{where} has {flags[found]:g} at {found}; give only True and False.")
    return flags


def mask(values: np.ndarray, flags: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a copy with NaN where the flags are set, and how many values that hides."""
    masked, count = np.array(values, dtype=np.result_type(values.dtype, np.float32)), 0
    for rows in row_slices(*values.shape):
        hidden = (flags[rows] == 1) & ~np.isnan(masked[rows])
        np.copyto(masked[rows], np.nan, where=hidden)
        count += int(np.count_nonzero(hidden))
    return masked, count


def most_frequent(cell: np.ndarray, values: np.ndarray, n_cells: int) -> np.ndarray:
    """Return each cell's most frequent value, or NaN. A tie goes to the first, not the lowest."""
    codes, distinct = pd.factorize(values)
    pair, pairs = pd.factorize(cell * len(distinct) + codes)
    cells, codes = np.divmod(pairs[np.argsort(-np.bincount(pair), kind="stable")], len(distinct))
    filled, best = np.unique(cells, return_index=True)
    modes = np.full(n_cells, np.nan)
    modes[filled] = distinct[codes[best]]
    return modes


def coarsen(
    values: np.ndarray, trials: np.ndarray | None, exposure: np.ndarray | None, n: int, how: str
) -> dict[str, Any]:
    """Return the values, trials and exposure after merging every n points."""
    n_curves, n_points = values.shape
    one_of(how, "how", ("sum", "mean", "max", "mode"))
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
        if how == "mode":
            result.flat = most_frequent(np.flatnonzero(seen) // n, parts[seen], result.size)
        needed = n if how == "sum" and not sizes else 1
        merged["values"][rows] = np.where(count >= needed, result, np.nan)
        for name, size in sizes.items():
            merged[name][rows] = np.where(seen, size[rows].reshape(parts.shape), 0).sum(axis=2)
    counted = n if how == "sum" and binary and not sizes else None
    return {"trials": counted, "exposure": None} | merged
