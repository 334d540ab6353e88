"""Whether cells are independent, given curves that are free to take any shape of the splines.

Residuals that vary too much over long windows may come from bouts, or from rough curves. Only bouts
and overdispersion also show in windows shorter than a spline. So each of a few curves is fitted on
its own, under a wide prior, and what is left is measured in such windows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import IN_CACHE, Groups, row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.cells import cell_residuals, load_cells
from gmfpca.scores.coarse import sample_of
from gmfpca.scores.inflation import noise_limit
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.scores.sites import Accuracy, SiteSolver

_CELLS, _CURVES = 150_000, (40, 160)  # that are looked at; they give the ratio to a few percent
_SORTED_CURVES = 2000
_DECAY = 1.3  # of the prior's variances along the smooth basis: rougher than Brownian paths
_ACCURACY = Accuracy(0.5, 12)  # of a curve's fit, which hardly reaches such short windows
_OVERLAP = 2.0  # neighbouring second differences share their cells, and count as this many fewer
_IMMATERIAL_RISE, _STANDARD_ERRORS, _RARE_KURTOSIS = 0.04, 3.0, 3.0
_CERTAIN_SHARE = 0.8  # of a ratio that so few curves measure
_ROUGH_CELLS, _ROUGH_WINDOWS = (0.92, 1.6), 3.0  # the ratios that what splines miss can explain


class _Ratio(NamedTuple):
    ratio: float  # of observed to expected squares
    n_totals: float  # of independent differences
    events: float


class ShortRange(NamedTuple):
    """What cells show over less than a spline."""

    inflation: float = 1.0  # exactly 1 unless it is clearly another number
    in_bouts: bool = False  # otherwise it is that of single cells, and holds over any range
    least: float = 0.0  # without bouts: what no remainder of the curves may take up


def _some_curves(data: Observations) -> Observations:
    """Choose curves evenly by their totals, which needs no order, and make each its own cluster."""
    (data,) = sample_of((data,), _SORTED_CURVES)
    count = min(len(data), int(np.clip(_CELLS // data.n_points, *_CURVES)))
    slope = 1 + np.arange(data.n_points) / (np.pi * data.n_points)  # breaks ties
    totals = np.concatenate([np.nan_to_num(own.load(float)[0]) @ slope for own in data.blocks()])
    chosen = np.argsort(totals**2)[(2 * np.arange(count) + 1) * len(data) // (2 * count)]
    some = data.curves(np.isin(np.arange(len(data)), chosen))
    alone = Groups(np.arange(count + 1))
    return replace(some, groups=alone, levels=Design.of_intercepts([], count))


def _squares(residual: np.ndarray, weight: np.ndarray, pull: np.ndarray, width: int) -> np.ndarray:
    """Return each curve's sums over the second differences of its totals in windows.

    They are of the squares, their expectation, its square, and the information.
    """
    starts = np.arange(0, residual.shape[1] - width + 1, width)
    totals, weights, pulls = (
        own if width == 1 else np.add.reduceat(own[..., : starts[-1] + width], starts, axis=-1)
        for own in (residual, weight, pull)
    )
    sides, bends = (weights[:, :-2], weights[:, 1:-1], weights[:, 2:]), np.diff(pulls, 2)
    expected = sides[0] + 4 * sides[1] + sides[2] - np.einsum("ckp,ckp->cp", bends, bends)
    parts = np.diff(totals, 2) ** 2, expected, expected**2, sides[1]
    return np.sum((np.min(sides, axis=0) > 0) * np.array(parts), axis=2)


def _ratio(sums: np.ndarray) -> _Ratio:
    """Pool the curves' `_squares`, so that they count about equally."""
    observed, expected, squares, events = sums
    share = 1 / (expected + expected.mean() / 4 + 1e-150)
    if not share @ expected > 0:
        return _Ratio(1.0, 1e-9, 1e-9)
    count = (share @ expected) ** 2 / (share**2 @ squares) / _OVERLAP
    return _Ratio(float(share @ observed / (share @ expected)), count, events.sum())


def short_range_inflation(data: Observations, outcome: Outcome, fixed: np.ndarray) -> ShortRange:
    """Measure the inflation over single cells, and over half a spline's interval."""
    data, size = _some_curves(data), outcome.banded.size
    if (width := max(-(-data.n_points // (2 * size)), 2)) * 3 > data.n_points:
        return ShortRange()
    model = GlobalModel((outcome,), fixed, ())
    prior = (model.smooth_basis(1) * np.arange(1, size + 1) ** (-_DECAY / 2)).T
    solver, design = SiteSolver((data,), replace(model, loadings=(prior,))), outcome.smoother.design
    solved, sites = solver.settle(_ACCURACY), solver.sites
    # The cells as the sites took them, so that what the fit absorbs is known exactly.
    real = outcome.banded.real
    mean, variance = outcome.banded.on_grid(sites.at, sites.variance)
    cells = load_cells(data, outcome, real)
    found = cell_residuals(outcome.family.form, cells, mean.astype(real), variance.astype(real))
    residual, weight = (own.astype(float) for own in found)
    residual -= weight * ((solved.predictor - sites.at) @ design.T)
    sums = []
    for rows in row_slices(len(data), design.size, IN_CACHE):
        pull = solved.posterior.own_root[rows] @ design.T * weight[rows, None]
        sums.append([_squares(residual[rows], weight[rows], pull, own) for own in (1, width)])
    single, short = map(_ratio, np.concatenate(sums, axis=2))
    return _judged(single, short, outcome.family)


def compile_kernels(family: Family) -> None:
    """Run the test on two curves of 0 and 1, which takes every kernel of step 4."""
    grid, ones = np.arange(20.0), np.ones((2, 1))
    alone = np.arange(2), Groups(np.arange(3)), ones, Design.of_intercepts([], 2)
    data, smoother = Observations(ones * (grid % 2), None, *alone), Smoother.on_grid(grid, 1)
    outcome = Outcome.of(family, 1.0, smoother, data)
    short_range_inflation(data, outcome, np.zeros((1, smoother.splines.size)))


def _judged(single: _Ratio, short: _Ratio, family: Family) -> ShortRange:
    """Return the inflation that the ratios over single cells and over short windows show."""
    rise = short.ratio / max(single.ratio, 1e-300)
    error = np.sqrt(2 / short.n_totals + family.binned * _RARE_KURTOSIS / short.events)
    is_rising = rise > 1 + _IMMATERIAL_RISE + _STANDARD_ERRORS * error
    if family.dispersion or (family.free_scale and is_rising):  # that will suit single cells
        return ShortRange(rise, True) if is_rising else ShortRange()
    # Bouts move variance from single cells to windows. Curves rougher than the splines only add it.
    if is_rising:
        is_rough = _ROUGH_CELLS[0] < single.ratio < _ROUGH_CELLS[1] and short.ratio < _ROUGH_WINDOWS
        return ShortRange() if is_rough else ShortRange(max(short.ratio, rise), True)
    limit = noise_limit(single.n_totals, single.events)
    is_clear = single.ratio > limit or (family.free_scale and single.ratio < 1 / limit)
    least = _CERTAIN_SHARE * min(single.ratio, short.ratio)
    return ShortRange(single.ratio if is_clear else 1.0, False, least)
