"""Components as they move the outcome, rather than the linear predictor."""

from typing import NamedTuple

import numpy as np

from gmfpca.fitting.study import weights_of
from gmfpca.numerics.components import signs
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import grid_weights
from gmfpca.results.fit import Fit, family_of
from gmfpca.results.level import VANISHING_EIGENVALUE, whole_functions

SCALES = ("response", "link")
_CELLS_AT_ONCE = 1 << 17  # stay in cache
_STEP = 1e-3  # on the link scale, for a slope by differences


class Turned(NamedTuple):
    """A level's components, orthonormal under other weights; their scores stay independent."""

    functions: np.ndarray  # components x points
    eigenvalues: np.ndarray  # decreasing
    to_scores: np.ndarray  # takes the old scores to the new


def scale_weights(fit: Fit, scale: str, rows: np.ndarray | None = None) -> np.ndarray:
    """Return each point's weight in a function's squared norm on a scale; they sum to one.

    On the response scale it grows with the square of the inverse link's mean slope there.
    """
    weights, family = grid_weights(fit.curves.grid, fit.settings["periodic"]), family_of(fit)
    if scale == "link" or not family.binned:
        return weights
    rows, rise = np.arange(len(fit.curves)) if rows is None else rows, np.zeros(len(weights))
    counts = weights_of(fit)
    for part in row_slices(len(rows), len(weights), _CELLS_AT_ONCE):
        at = fit.linear_predictor(rows[part])
        rise += counts[rows[part]] @ (
            family.inverse_link(at + _STEP) - family.inverse_link(at - _STEP)
        )
    weights = weights * (rise / rise.max()) ** 2
    return weights / weights.sum()


def turned(functions: np.ndarray, eigenvalues: np.ndarray, weights: np.ndarray) -> Turned:
    """Decompose the same covariance under these weights."""
    sds, n_points = np.sqrt(eigenvalues), len(weights)
    weights = np.tile(weights, functions.shape[1] // n_points)  # for each term
    turn, singular, _ = np.linalg.svd(sds[:, None] * functions * np.sqrt(weights), False)
    new = turn.T * sds @ functions / singular[:, None]
    sign = signs(new[:, :n_points], weights[:n_points])[:, None]
    return Turned(sign * new, singular**2, sign * singular[:, None] * turn.T / sds)


def scale_agreement(fit: Fit, rows: np.ndarray) -> float:
    """Return the least squared correlation of a level's first score with its rotated first."""
    weights, agreement = scale_weights(fit, "response", rows), 1.0
    for level in fit.levels.values():
        variances = level.eigenvalues.to_numpy()
        if variances.max(initial=0) < VANISHING_EIGENVALUE:  # only rounding orders these
            continue
        new = turned(whole_functions(level), variances, weights)
        agreement = min(agreement, new.to_scores[0, 0] ** 2 * variances[0] / new.eigenvalues[0])
    return float(agreement)
