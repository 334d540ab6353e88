"""Offsets: known terms of the linear predictor.

One is held as curves x points, with length one for an axis along which it only repeats.
"""

from typing import Any

import numpy as np

from gmfpca.arguments import find_column
from gmfpca.data.checks import as_size, first_cell
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import unbroadcast
from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.spelling import option

_LARGEST = 40.0  # on a link scale; its exponential stays well inside single precision


def _covariate(name: str, curves: Curves) -> np.ndarray:
    column = curves.table[find_column(list(curves.table.columns), name, "offset")]
    if column.dtype.kind not in "iuf":
        raise InputError(f"{option('offset', name)} must hold numbers, on the link scale.")
    return column.to_numpy(float, na_value=np.nan)[:, None]


def checked_offset(given: Any, curves: Curves, family: Family) -> np.ndarray | None:
    """Check the argument ``offset``; a missing cell without a finite one gets zero."""
    if given is None:
        return None
    if isinstance(given, bool):
        raise InputError(
            f"{option('offset')} must name a covariate, or be an array of curves x points."
        )
    numbers = _covariate(given, curves) if isinstance(given, str) else given
    cells = as_size(numbers, "offset", curves.values.shape)
    assert cells is not None
    bound = _LARGEST if family.binned else np.finfo(float).max

    def is_bad(rows: slice) -> np.ndarray:
        valid, seen = np.abs(cells[rows]) <= bound, ~np.isnan(curves.values[rows])
        return ~valid & (seen | np.isfinite(cells[rows]))

    if found := first_cell(cells, is_bad):
        remedy = "it must be finite where a value is observed, so make such cells missing"
        if np.isfinite(cells[found]):
            remedy = "it is on the link scale, so take the logarithm of an exposure"
        raise InputError(
            f"The offset is {cells[found]:g} in row {found[0]}, column {found[1]} (subject "
            f"{curves.subject[found[0]]}): {remedy}."
        )
    offset = np.nan_to_num(unbroadcast(cells).astype(float), posinf=0, neginf=0)
    offset = offset[:, :1] if (offset == offset[:, :1]).all() else offset
    return np.array(offset[:1] if (offset == offset[:1]).all() else offset)


def offset_rows(offset: np.ndarray | None, rows: Any) -> np.ndarray | None:
    """Return some curves' offset."""
    return offset if offset is None or len(offset) == 1 else offset[rows]


def into_exposure(
    family: Family, size: np.ndarray | None, offset: np.ndarray | None, shape: tuple[int, ...]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the cells' size and offset; under a log link, an offset is an exposure."""
    if offset is None or not family.has_log_link:
        return size, offset
    return np.broadcast_to(np.exp(offset) * (1 if size is None else unbroadcast(size)), shape), None
