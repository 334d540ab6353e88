"""The inflation of a model whose components leave the residuals no long windows.

When hidden stretches are revealed, a calibrated score's mean squared change equals the mean fall of
its variance. The inflation is the one under which that holds.
"""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.scores.calibration import IMMATERIAL, STANDARD_ERRORS, least_inflation
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import ROUGH_GAIN, BlockSolver, Evaluated
from gmfpca.scores.problem import Problem

_CROWDED_SHARE = 1 / 3  # of the splines, taken by the components that each curve has of its own
_SEGMENTS, _FOLDS = 24, (1, 3)  # each fold hides every fourth hour of a day
_STEP_POWER = 1.5  # the ratio falls more slowly than the inflation grows
_SETTLED, _MAX_UPDATES = 0.05, 8


def is_crowded(model: GlobalModel) -> bool:
    """Tell whether the components absorb the windows that the inflation is usually read from."""
    subject, visit = map(len, model.levels)
    return (visit or subject) > _CROWDED_SHARE * model.banded.size


def _solved(block: Observations, model: GlobalModel) -> Evaluated:
    return BlockSolver(block, model).resume(None, ROUGH_GAIN)[0]


def _revealed(block: Observations, model: GlobalModel) -> np.ndarray:
    """Return 2 x subjects: their scores' squared changes, and the falls of their variances."""
    whole, sums = _solved(block, model), np.zeros((2, len(block.groups)))
    segment = np.arange(block.n_points) * min(_SEGMENTS, block.n_points) // block.n_points
    y, size = block.load(model.banded.real)
    for fold in _FOLDS:
        values = y.copy()
        values[:, segment % 4 == fold] = np.nan
        part = _solved(block.holding(values, size), model)
        moves = (
            (whole.posterior.mean - part.posterior.mean) ** 2,
            part.variance() - whole.variance(),
        )
        sums += [block.groups.sum(np.sum(whole.counted * move, axis=1)) for move in moves]
    return sums


def revealed_inflation(problem: Problem, model: GlobalModel) -> float:
    """Find the inflation while the rest of the model stays fixed; it is 1 unless clearly not."""
    inflation, free = 1.0, model.family.free_scale
    for _ in range(_MAX_UPDATES):
        trial = replace(model, inflation=inflation)
        change, fall = np.hstack(list(problem.workers.map(_revealed, problem.blocks, trial)))
        if not fall.sum() > 0:
            break
        ratio = change.sum() / fall.sum()
        error = np.linalg.norm(change - ratio * fall) / max(change.sum(), 1e-300)
        limit = 1 + IMMATERIAL + STANDARD_ERRORS * error
        if inflation == 1 and free / limit <= ratio < limit:
            break
        inflation = max(inflation * float(ratio) ** _STEP_POWER, least_inflation(model))
        if abs(ratio - 1) < _SETTLED:
            break
    return inflation
