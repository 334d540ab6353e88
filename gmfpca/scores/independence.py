"""Whether cells are independent, given curves that are free to take any shape of the splines.

Residuals that vary too much over long windows may come from bouts, or from rough curves. Only bouts
and overdispersion also show in windows shorter than a spline. So each of a few curves is fitted on
its own, under a wide prior, and what is left is measured in such windows.
"""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.scores.cells import cell_residuals, load_cells
from gmfpca.scores.inflation import noise_limit
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.scores.sites import Accuracy, settle

_CELLS, _CURVES = 150_000, (40, 160)  # that are looked at; they give the ratio to a few percent
_DECAY = 1.3  # of the prior's variances along the smooth basis: rougher than Brownian paths
_ACCURACY = Accuracy(0.5, 12)  # of a curve's fit, which hardly reaches such short windows
_OVERLAP = 2.0  # neighbouring second differences share their cells, and count as this many fewer


def _some_curves(data: Observations) -> Observations:
    """Choose evenly spread curves, and make each its own cluster."""
    count = min(len(data), int(np.clip(_CELLS // data.n_points, *_CURVES)))
    some = data.curves(np.isin(np.arange(len(data)), np.arange(count) * len(data) // count))
    alone = Groups(np.arange(count + 1))
    return replace(some, groups=alone, levels=Design.of_intercepts([], count))


def _ratio(residual: np.ndarray, weight: np.ndarray, pull: np.ndarray, width: int) -> tuple:
    """Compare second differences of totals over windows with their variance; count them too."""
    starts = np.arange(0, residual.shape[1] - width + 1, width)
    totals, weights, pulls = (
        np.add.reduceat(own[..., : starts[-1] + width], starts, axis=-1)
        for own in (residual, weight, pull)
    )
    sides = weights[:, :-2], weights[:, 1:-1], weights[:, 2:]
    whole = np.min(sides, axis=0) > 0
    expected = whole * (sides[0] + 4 * sides[1] + sides[2] - np.sum(np.diff(pulls, 2) ** 2, axis=1))
    observed = whole * np.diff(totals, 2) ** 2
    share = 1 / (expected.sum(axis=1, keepdims=True) + expected.sum() / len(expected) / 4 + 1e-300)
    observed, expected = share * observed, share * expected
    if not expected.sum() > 0:
        return 1.0, 1e-9, 1e-9
    count = expected.sum() ** 2 / np.sum(expected**2) / _OVERLAP
    return observed.sum() / expected.sum(), count, np.sum(whole * sides[1])


def short_range_inflation(data: Observations, outcome: Outcome, fixed: np.ndarray) -> float:
    """Return the inflation over half a spline's interval: exactly 1 unless it is clearly more."""
    data, size = _some_curves(data), outcome.banded.size
    if (width := max(-(-data.n_points // (2 * size)), 2)) * 3 > data.n_points:
        return 1.0
    model = GlobalModel((outcome,), fixed, ())
    prior = (model.smooth_basis(1) * np.arange(1, size + 1) ** (-_DECAY / 2)).T
    solved = settle((data,), replace(model, loadings=(prior,)), _ACCURACY)
    root = solved.posterior.own_root @ outcome.smoother.design.T
    moments = solved.predictor @ outcome.smoother.design.T, np.sum(root**2, axis=1)
    cells = load_cells(data, outcome, np.float64)
    residual, weight = cell_residuals(outcome.family.form, cells, *moments)
    root *= weight[:, None]
    (single, *few), (ratio, *fewer) = (_ratio(residual, weight, root, own) for own in (1, width))
    limits = [
        noise_limit(n, events if outcome.family.binned else np.inf) for n, events in (few, fewer)
    ]
    if outcome.family.dispersion or outcome.family.free_scale:  # that will suit single cells
        ratio, single = ratio / max(single, 1e-300), 1.0
    return float(max(ratio, single)) if single > limits[0] or ratio > limits[1] else 1.0
