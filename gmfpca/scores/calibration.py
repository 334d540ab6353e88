"""The variance inflation: how many cells hold the information of one independent cell.

It is the ratio of the observed to the expected variance of residual totals over long windows. The
windows are tapered: totals over a share 1/m of the grid are the m smoothest functions' weights.
They are as long as the components allow, since bouts outlast short ones, and the scores absorb
all that is seen in the very longest.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from gmfpca.numerics.observations import Observations
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import ROUGH_GAIN, BlockSolver, Posterior
from gmfpca.scores.problem import Problem
from gmfpca.scores.residuals import Residuals, residuals_of

_LEFT_SHARE = 0.5  # of the windows' variance must be left to the residuals
_LEAST_SHARE = 0.1  # with less left even in the shortest windows, nothing can be learnt
_FEWEST_WINDOWS = 10  # longer ones would mostly measure the next component
_FEWEST_TOTALS = 400  # over all curves, which gives the ratio to 7%
IMMATERIAL = 0.1  # an excess that moves SDs by 5%, and that the approximate posterior can cause
STANDARD_ERRORS = 3.0  # so that independent cells are all but never taken for bouts
_RARE_KURTOSIS = 6.0  # what rare events and long tails add to the ratio's variance, an event
_SET_ASIDE = 1 / 3  # of the directions may hold components that the model lacks
_SETTLED = 0.02  # a smaller relative change is not made, so that the rounds can end
_LEAST_SCALE = 1e-3  # of a first guess at a free scale; it keeps noiseless values solvable
_MAX_UPDATES = 30  # four or five are usual


def least_inflation(model: GlobalModel) -> float:
    """Return 1, unless the values' unit is only a first guess at their scale."""
    return _LEAST_SCALE if model.family.free_scale else 1.0


def _noise_limit(n_totals: float, information: float) -> float:
    """Return the largest ratio that independent cells could show in that many totals."""
    variance = 2 / n_totals + _RARE_KURTOSIS / information
    return 1 + IMMATERIAL + STANDARD_ERRORS * np.sqrt(variance)


def _is_widespread(model: GlobalModel, residuals: Residuals, problem: Problem) -> bool:
    """Tell bouts, which raise the residuals in most directions, from a few missing components."""
    n_curves = problem.n_curves
    floor = residuals.floor(model, n_curves) / model.inflation
    observed = model.inflation * residuals.observed[0] + floor
    ratios = linalg.eigvalsh(observed, residuals.expected[0] + floor)
    rest = ratios[: len(ratios) - int(_SET_ASIDE * min(len(ratios), n_curves))]
    if problem.white_noise:  # the noise variance also holds all that is smooth and left over
        rest = rest * model.dispersion / problem.white_noise
    return bool(rest.mean() > 1 + IMMATERIAL / (1 if model.inflation == 1 else 2))


def next_inflation(model: GlobalModel, residuals: Residuals, problem: Problem) -> float:
    """Update the inflation from the residuals under ``model``."""
    parts = (residuals.observed[0], residuals.expected[0], residuals.curvature)
    smoothest, n_curves = problem.smoother.to_coefficients, problem.n_curves
    observed, expected, whole = (np.sum(smoothest * (m @ smoothest), 0).cumsum() for m in parts)
    windows, share = np.arange(1.0, len(whole) + 1), expected / np.maximum(whole, 1e-300)
    if not share[-1] > _LEAST_SHARE:
        return model.inflation
    # Interpolated, so that the estimate does not jump between two numbers of windows.
    count = max(
        np.interp(_LEFT_SHARE, np.minimum.accumulate(share[::-1])[::-1], windows),
        _FEWEST_WINDOWS,
        _FEWEST_TOTALS / _LEFT_SHARE / n_curves,
    )
    count = min(count, windows[-1])
    found, wanted, left = (np.interp(count, windows, sums) for sums in (observed, expected, share))
    ratio = model.inflation * found / wanted
    events = model.inflation * left * residuals.curvature.sum() * n_curves / residuals.weight
    limit = _noise_limit(n_curves * count * left, events if model.family.binned else np.inf)
    limit *= 1 + _SETTLED if model.inflation == 1 else 1 - _SETTLED
    ratio = max(ratio, least_inflation(model))
    if 1 / limit < ratio and (ratio < limit or not _is_widespread(model, residuals, problem)):
        return 1.0
    return model.inflation if abs(ratio / model.inflation - 1) < _SETTLED else float(ratio)


def _measure(
    block: Observations, state: Posterior | None, model: GlobalModel
) -> tuple[Posterior, Residuals]:
    now = BlockSolver(block, model).resume(state, ROUGH_GAIN)[0]
    return now.posterior, residuals_of(now)


def calibrate(problem: Problem, model: GlobalModel) -> tuple[GlobalModel, list[Any] | None]:
    """Alternate the scores with the inflation, while the rest of the model stays fixed."""
    states = None
    for _ in range(_MAX_UPDATES):
        states, residuals = problem.workers.advance(_measure, problem.blocks, states, model)
        inflation = next_inflation(model, residuals, problem)
        if inflation == model.inflation:
            break
        model = replace(model, inflation=inflation)
    return model, states
