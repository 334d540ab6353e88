"""Step 4 from start to finish: calibrate, estimate and refine, mostly on sums of cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.scores.approximate import Estimate, estimate
from gmfpca.scores.calibration import calibrate
from gmfpca.scores.coarse import coarsened
from gmfpca.scores.crowded import is_crowded, revealed_inflation
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Posterior
from gmfpca.scores.problem import Problem
from gmfpca.scores.refinement import refine_functions
from gmfpca.scores.skew import skew_correction

_ROUNDS_BEFORE_REFINING = 4  # enough to bring the mean and the eigenvalues near


def _reordered(_: Observations, state: Posterior, order: np.ndarray) -> tuple[Posterior, None]:
    return replace(state, mean=state.mean[:, order]), None


def _sorted(result: Estimate, problem: Problem) -> Estimate:
    """Put each level's components in the order of their final eigenvalues."""
    model = result.model
    order = np.concatenate([own[np.argsort(-model.variances[own])] for own in model.levels])
    states = problem.workers.advance(_reordered, problem.blocks, result.states, order)[0]
    model = replace(model, loadings=model.loadings[order], variances=model.variances[order])
    return replace(result, model=model, states=states)


def fit_global_model(
    problem: Problem, first: GlobalModel, open_levels: list[bool] | None
) -> tuple[Estimate, dict[str, Any] | None]:
    """Fit the model from a first guess; with ``open_levels``, refine it and say how that went."""
    (rough, model), states, record = coarsened(problem, first), None, None
    part = rough if open_levels is None else rough.part()
    if problem.calibrate:
        model, states = calibrate(part, model)
    if open_levels is not None:
        start = estimate(part, model, states, _ROUNDS_BEFORE_REFINING)
        states = start.states if part is rough else None
        model, states, record = refine_functions(rough, start.model, states, open_levels)
    summed, near = rough is not problem, None
    if record and problem.calibrate and model.family.binned and len(model.variances):
        skew = skew_correction(rough, model)
        rough, problem = replace(rough, skew=skew), replace(problem, skew=skew)
    if problem.calibrate and is_crowded(model):
        model = replace(model, inflation=revealed_inflation(rough, model))
        rough, problem = (replace(each, inflation_known=True) for each in (rough, problem))
    if summed:
        near = estimate(rough, model, states)
        model, states = replace(near.model, banded=first.banded), near.states
    result = estimate(problem, model, states, on_sums=near)
    return (_sorted(result, problem) if record else result), record
