"""A fit's cells on the outcome's scale: their window and their size."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data.curves import Curves
from gmfpca.data.offsets import into_exposure
from gmfpca.data.preparation.windows import window_slices
from gmfpca.data.requirements import sizes_for
from gmfpca.errors import InputError
from gmfpca.results.fit import Fit, family_of
from gmfpca.results.joint import check_is_one
from gmfpca.spelling import option

_CURVES_FOR_SIZES = 500


def check_fit(fit: Any) -> None:
    """Refuse anything but a `Fit`."""
    check_is_one(fit, "This answer")
    check_type(fit, "fit", Fit, "the result of fit, mfpca or sfpca")


def window_mask(curves: Curves, window: Any) -> np.ndarray:
    """Flag the points from a window's start to just before its stop; None leaves an end open."""
    inside = np.ones(len(curves.grid), bool)
    if window is None:
        return inside
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(f"{option('window', window)}: give a start and a stop, such as (0, 720).")
    start, stop = window
    today, tomorrow = window_slices(
        curves, float(curves.grid[0]) if start is None else start, np.inf if stop is None else stop
    )
    inside[:] = False
    inside[today] = inside[tomorrow] = True
    return inside


def window_index(window: Any) -> pd.Index:
    """Label the one row of a total."""
    start, stop = window
    text = f"{'start' if start is None else start} to {'end' if stop is None else stop}"
    return pd.Index([text], name="window")


def size_and_offset(fit: Fit, curves: Curves) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return those of a fit's curves, or of an imputation; a log link's offset is an exposure."""
    family = family_of(fit)
    return into_exposure(family, sizes_for(curves, family), fit.offset, curves.values.shape)


def usual_size(fit: Fit) -> np.ndarray | None:
    """Return the trials or exposure that most cells have at each point, if there is such."""
    if (size := size_and_offset(fit, fit.curves)[0]) is None:
        return np.ones(len(fit.mean))
    rows = np.unique(np.linspace(0, len(size) - 1, _CURVES_FOR_SIZES).astype(int))
    seen = ~np.isnan(fit.curves.values[rows]) & (size[rows] > 0)
    usual = pd.DataFrame(np.where(seen, size[rows], np.nan)).median()
    usual = usual.fillna(usual.median()).to_numpy(float)
    return usual if 2 * np.sum(seen & (size[rows] == usual)) > seen.sum() else None


def size_of_cells(fit: Fit) -> np.ndarray:
    """Return what turns rates into the answers: the usual size, or else one unit."""
    usual = usual_size(fit)
    return np.ones(len(fit.mean)) if usual is None else usual
