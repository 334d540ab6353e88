"""Step 4 as the other steps see it."""

from typing import Any

import numpy as np

from gmfpca.decomposition.multilevel import Basis
from gmfpca.fitting.doubts import model_notes
from gmfpca.fitting.plan import Plan, Solution
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import conclude
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.problem import Problem, ceiling_for
from gmfpca.scores.step import fit_global_model


def pose(
    blocks: list[Any],
    data: Observations,
    plan: Plan,
    first: GlobalModel,
    level: float,
    workers: Workers,
) -> Problem:
    """Gather what stays the same through step 4."""
    return Problem(
        blocks,
        workers,
        plan.smoother,
        plan.smoothing_group,
        level,
        *data.groups.counts,
        plan.calibrate,
        ceiling_for(first),
    )


def fit_scores(problem: Problem, first: GlobalModel, every: Basis, plan: Plan) -> Solution:
    """Fit the global model; ``every`` holds all the components of step 3."""
    open_levels = plan.selection.open_levels if plan.refine else None
    result, refinement = fit_global_model(problem, first, open_levels)
    model, found = result.model, conclude(problem, result, plan.contrasts, plan.survey)
    converged = result.converged and not found.scores.unsettled
    upper, lower = np.split(model.loadings @ plan.smoother.design.T, [model.n_top])
    weights = plan.smoother.weights
    diagnostics = {"global_model": {"rounds": result.rounds, "converged": converged}}
    return Solution(
        fixed=model.fixed,
        fixed_covariances=found.fixed_covariances,
        fixed_freedom=found.fixed_freedom,
        basis=Basis(every.subject.along(upper, weights), every.visit.along(lower, weights)),
        eigenvalues=model.variances,
        dispersion=model.dispersion,
        inflation=model.inflation,
        scores=found.scores,
        function_covariance=found.function_covariance,
        local=None,
        converged=converged,
        diagnostics=diagnostics | ({"refinement": refinement} if refinement else {}),
        notes=model_notes(problem, result, converged, refinement),
    )
