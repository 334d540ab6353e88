"""Two plain checks: whether the fitted mean follows the observed one, and all-zero curves."""

from typing import NamedTuple

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.fitting.study import weights_of
from gmfpca.numerics.groups import row_slices
from gmfpca.results.fit import Fit
from gmfpca.spelling import either

_WINDOWS = 24  # the hours of a day
_STANDARD_ERRORS = 4.0  # so that chance all but never warns, in any window
_LARGE_DEPARTURE = 0.2  # of the observed mean; for Gaussian curves, of their SD
# Zero curves that arise by chance have many neighbours with few non-zero points.
_FEW_POINTS, _FEW_OF_USUAL = 2, 0.1
_USUAL_POINTS = 8  # non-zero ones, from which a curve without any is remarkable


class MeanSums(NamedTuple):
    """Sums over curves of their totals in each window, on the observed cells."""

    cells: np.ndarray
    size: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    squares: np.ndarray  # of the cells
    observed_squares: np.ndarray  # of the totals
    residual_squares: np.ndarray


class Departure(NamedTuple):
    """A window in which the means clearly differ."""

    share: float  # of the grid that lies before its middle
    observed: float
    fitted: float

    def place(self, curves: Curves) -> str:
        """Say where it is."""
        at = curves.grid[int(self.share * len(curves.grid))]
        return f"{int(at) // 60 % 24:02}:{int(at) % 60:02}" if curves.time_of_day else f"{at:g}"

    def note(self, curves: Curves, unit: float) -> str:
        """Put it in words; the means were found in that unit."""
        return (
            f"The fitted mean departs from the observed one: around {self.place(curves)} it is "
            f"{unit * self.fitted:.3g} where {unit * self.observed:.3g} is observed. Do not rely "
            "on the fit there; a calibrated and refined fit, or more knots, follows the data more "
            "closely."
        )


def mean_sums(y: np.ndarray, fitted: np.ndarray, size: np.ndarray, weights: np.ndarray) -> MeanSums:
    """Add up some curves; ``size`` is zero where a cell is missing."""
    n_windows, seen = min(_WINDOWS, y.shape[1]), size > 0
    starts = np.arange(n_windows) * y.shape[1] // n_windows
    parts = (seen, size, y, fitted, y**2)
    totals = [np.add.reduceat(np.where(seen, part, 0.0), starts, axis=1) for part in parts]
    squares = totals[2] ** 2, (totals[2] - totals[3]) ** 2
    return MeanSums(*(weights @ part for part in (*totals, *squares)))


def largest_departure(family: Family, sums: MeanSums) -> Departure | None:
    """Return the window that departs most, if any does so both clearly and by much."""
    gap, cells = sums.fitted - sums.observed, np.maximum(sums.cells, 1)
    if family.binned:
        room = sums.size * family.highest_rate - sums.observed if family.bounded else np.inf
        rarer = np.minimum(sums.observed, room)
        # Fitted values that run away must not hide behind the residuals that they cause.
        noise = np.minimum(sums.residual_squares, sums.observed_squares) + rarer + np.abs(gap)
        usual = rarer + 1
    else:
        noise = sums.residual_squares
        usual = np.sqrt(np.maximum(cells * sums.squares - sums.observed**2, 1e-300))
    clear = np.abs(gap) > _STANDARD_ERRORS * np.sqrt(noise) + _LARGE_DEPARTURE * usual
    if not clear.any():
        return None
    at = int(np.argmax(np.abs(gap) * clear))
    observed, fitted = float(sums.observed[at] / cells[at]), float(sums.fitted[at] / cells[at])
    return Departure((at + 0.5) / len(gap), observed, fitted)


def zero_notes(fit: Fit) -> list[str]:
    """Warn about curves that are zero throughout, where they stand apart from the rest."""
    values = fit.curves.values
    if not get_family(fit.family).binned:
        return []
    slices = row_slices(*values.shape)
    positive = np.concatenate([np.count_nonzero(values[rows] > 0, axis=1) for rows in slices])
    counted = weights_of(fit) > 0
    none, positive = np.flatnonzero((positive == 0) & counted), positive[counted]
    zero = [row for row in none if np.count_nonzero(values[row] == 0) > values.shape[1] / 2]
    usual = np.median(positive)
    nearly = np.count_nonzero(positive <= max(_FEW_POINTS, _FEW_OF_USUAL * usual)) - len(none)
    if len(zero) <= nearly or usual < _USUAL_POINTS:
        return []
    remedy = either("mask_nonwear() and keep_worn()", "--mask-nonwear and --keep-worn")
    return [
        f"{len(zero):,} curves are all zero, the first in row {zero[0]} (subject "
        f"{fit.curves.subject[zero[0]]}), and count as observed. If they are days without the "
        f"device, remove them first, as {remedy} do."
    ]
