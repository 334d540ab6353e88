"""The variance inflation: how many cells hold the information of one independent cell.

It is the ratio of the observed to the expected variance of residual totals over long windows. The
windows are tapered: totals over a share 1/m of the grid are the weights of the m longest waves.
They are as long as the components allow, since bouts outlast short ones, and the scores absorb
all that is seen in the very longest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores.holdout import without_cells
from gmfpca.scores.model import Block, GlobalModel, Outcome
from gmfpca.scores.moments import Residuals, outer_sum
from gmfpca.scores.sites import ROUGH, settle

_LEFT_SHARE = 0.5  # of the windows' variance must be left to the residuals
_LEAST_SHARE = 0.1  # with less left even in the shortest windows, nothing can be learnt
_FEWEST_WINDOWS = 10  # longer ones would mostly measure the next component
_FEWEST_TOTALS = 400  # over all curves, which gives the ratio to 7%
_IMMATERIAL = 0.1  # an excess that moves SDs by 5%, and that the approximate posterior can cause
_STANDARD_ERRORS = 3.0  # so that independent cells are all but never taken for bouts
_RARE_KURTOSIS = 6.0  # what rare events and long tails add to the ratio's variance, an event
SETTLED = 0.02  # a smaller relative change is not made, so that the rounds can end
_LEAST_SCALE = 1e-3  # of a first guess at a free scale; it keeps noiseless values solvable
# A curve counts with at most this many times its expected squares, which bouts all but never reach.
# Otherwise a few stuck devices would widen every curve's intervals.
_FARTHEST = 4.0
_ONE_BOUT = 1.0  # added to what is expected: one bout where none was likely is no outlier
MOST_OWN_SHARE = 1 / 3  # of the splines; more components for each curve leave no long windows
_SEGMENTS, _FOLDS = 24, (1, 3)  # each fold hides every fourth hour of a day
_STEP_POWER, _MOST_STEPS = 1.5, 8  # the revealed ratio falls more slowly than the inflation grows


class Windows(NamedTuple):
    """Weighted sums over curves; a matrix has a row for each of an outcome's splines."""

    observed: np.ndarray  # the residuals' products
    expected: np.ndarray
    curvature: np.ndarray  # what would be expected if the scores were known
    events: float  # the information of all cells
    n_curves: float


def _waves(smoother: Smoother) -> np.ndarray:
    """Return columns of coefficients for ever shorter waves, wherever the knots may stand."""
    position, rank = (
        np.cumsum(smoother.weights) - smoother.weights / 2,
        np.arange(smoother.splines.size),
    )
    angles = np.pi * np.outer(rank, position)
    if smoother.splines.periodic:
        angles += np.pi * np.outer(rank % 2, position - 0.5)
    waves = np.cos(angles)
    return smoother.coefficients(waves / np.linalg.norm(waves, axis=1, keepdims=True)).T


def window_sums(residuals: Residuals, k: int) -> Windows:
    """Add up a block for one outcome. Groups count about equally, to suit a typical one."""
    model, bands = residuals.solved.posterior.model, residuals.solved.posterior.bands
    outcome, own = model.outcomes[k], residuals.solved.residuals[:, model.splines[k]]
    bands = bands[:, model.pairs[k]]
    usual = bands[:, outcome.banded.diagonal].sum(axis=1) + _ONE_BOUT
    weights = np.ones(len(own))
    for groups in residuals.design.groupings[:-1] or residuals.design.groupings:
        weights /= groups.spread(groups.mean(usual * weights))
    weights *= residuals.weights
    outlying = np.maximum(np.sum(own**2, axis=1) / usual / _FARTHEST, 1)
    curvature = outcome.banded.dense(weights @ bands)
    absorbed = sum(outer_sum(pull[:, :, model.splines[k]], weights) for pull in residuals.pulls)
    matrices = outer_sum(own[:, None], weights / outlying), curvature - absorbed, curvature
    events = float(residuals.weights @ bands @ outcome.banded.twice)
    return Windows(*matrices, events, float(residuals.weights.sum()))


def noise_limit(n_totals: float, events: float) -> float:
    """Return the largest ratio that independent cells could show in that many totals."""
    return 1 + _IMMATERIAL + _STANDARD_ERRORS * np.sqrt(2 / n_totals + _RARE_KURTOSIS / events)


def _least(outcome: Outcome) -> float:
    """Return the inflation's bound, which is under 1 only where that is a guess at a scale."""
    return max(outcome.least_inflation, _LEAST_SCALE if outcome.family.free_scale else 1.0)


def next_inflation(outcome: Outcome, sums: Windows) -> float:
    """Update the inflation from the residuals under the present one."""
    waves = _waves(outcome.smoother)
    observed, expected, whole = np.cumsum(np.sum(waves * (sums[:3] @ waves), axis=1), axis=1)
    windows, share = np.arange(1.0, len(whole) + 1), expected / np.maximum(whole, 1e-300)
    if not share[-1] > _LEAST_SHARE:
        return outcome.inflation
    # Interpolated, so that the estimate does not jump between two numbers of windows.
    count = max(
        np.interp(_LEFT_SHARE, np.minimum.accumulate(share[::-1])[::-1], windows),
        _FEWEST_WINDOWS,
        _FEWEST_TOTALS / _LEFT_SHARE / sums.n_curves,
    )
    count = min(count, windows[-1])
    found, wanted, left = (np.interp(count, windows, own) for own in (observed, expected, share))
    ratio = max(outcome.inflation * found / wanted, _least(outcome))
    events = outcome.inflation * left * sums.events if outcome.family.binned else np.inf
    limit = noise_limit(sums.n_curves * count * left, events)
    limit *= 1 + SETTLED if outcome.inflation == 1 else 1 - SETTLED
    if 1 / limit < ratio < limit and _least(outcome) <= 1:
        return 1.0
    return outcome.inflation if abs(ratio / outcome.inflation - 1) < SETTLED else float(ratio)


def _windows(block: Block, model: GlobalModel) -> Windows:
    return window_sums(Residuals(settle(block, model, ROUGH), block[0].groups.row_weights), 0)


def window_inflation(blocks: list[Block], model: GlobalModel, workers: Workers) -> float:
    """Find the inflation of one outcome, while the rest of the model stays fixed."""
    for _ in range(2 * _MOST_STEPS):
        (outcome,), sums = model.outcomes, add_up(workers.map(_windows, blocks, model))
        if (inflation := next_inflation(outcome, sums)) == outcome.inflation:
            break
        model = model.with_outcomes(inflation=[inflation])
    return inflation


def _revealed(block: Block, model: GlobalModel) -> np.ndarray:
    """Return 2 x curves: their scores' squared changes, and the falls of their variances."""
    data, counts = block[0], [len(own) for own in model.loadings]
    shares = [data.groups.row_weights / own.spread(own.sizes) for own in data.levels.groupings]
    sizes = np.concatenate([model.variances(k) for k in range(len(counts))])
    weights = np.repeat(shares, counts, axis=0).T * sizes

    def moments(part: Block) -> tuple[np.ndarray, np.ndarray]:
        solved = settle(part, model, ROUGH)
        return solved.by_curve(counts), np.sum(solved.posterior.score_roots(counts) ** 2, axis=2)

    (mean, variance), sums = moments(block), np.zeros((2, len(data)))
    for fold in _FOLDS:
        hidden = np.broadcast_to(np.arange(_SEGMENTS) % 4 == fold, (len(data), _SEGMENTS))
        before, wider = moments(tuple(without_cells(own, hidden) for own in block))
        sums += np.sum(weights * [(mean - before) ** 2, wider - variance], axis=2)
    return sums


def revealed_inflation(blocks: list[Block], model: GlobalModel, workers: Workers) -> float:
    """Find the inflation of one outcome whose components leave the residuals no long windows.

    When hidden stretches are revealed, a calibrated score's mean squared change equals the mean
    fall of its variance. The inflation is the one under which that holds, and 1 unless clearly not.
    """
    inflation, (outcome,) = 1.0, model.outcomes
    for _ in range(_MOST_STEPS):
        trial = replace(model, outcomes=(replace(outcome, inflation=inflation),))
        change, fall = np.hstack(list(workers.map(_revealed, blocks, trial)))
        if not fall.sum() > 0:
            break
        ratio = change.sum() / fall.sum()
        error = np.linalg.norm(change - ratio * fall) / max(change.sum(), 1e-300)
        limit = 1 + _IMMATERIAL + _STANDARD_ERRORS * error
        if inflation == 1 and outcome.family.free_scale / limit <= ratio < limit:
            break
        inflation = max(inflation * float(ratio) ** _STEP_POWER, _least(outcome))
        if abs(ratio - 1) < 2.5 * SETTLED:
            break
    return inflation
