"""The steps for Gaussian curves, which are on the link scale already and need no bins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.gaussian import GaussianMoments, gaussian_moments
from gmfpca.decomposition.moments import MomentEquations
from gmfpca.families.gaussian import LEAST_NOISE
from gmfpca.fitting.global_step import first_model, fit_scores, in_users_unit
from gmfpca.fitting.specification import LevelEstimate, Solution, Specification, Start
from gmfpca.numerics.components import Components
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import Errors, Scores
from gmfpca.scores.model import Outcome
from gmfpca.scores.step import inflation_of

_CURVES_TO_CALIBRATE, _SUBJECTS_TO_CALIBRATE = 1000, 100  # give the inflation to a few percent


class _Decomposed(NamedTuple):
    """Step 3 on the curves themselves."""

    moments: GaussianMoments
    kept: list[Components]
    every: list[Components]
    notes: list[str]


def solve_gaussian(data: Observations, specification: Specification, workers: Workers) -> Solution:
    """Decompose the curves, and find their scores; refine and calibrate as specified."""
    found, levels = _decompose(data, specification, workers), data.levels
    by_cluster = len(levels.groupings[0]) == len(data.groups)
    if not specification.refine and len(levels) <= 2 and by_cluster and not levels.has_slopes:
        return _fast_mfpca(data, found, specification, workers)
    start = _standardised(data, found, specification)
    (solution,) = fit_scores([start], [specification], workers, not specification.refine)
    return in_users_unit(solution, start)


def gaussian_start(data: Observations, specification: Specification, workers: Workers) -> Start:
    """Run step 3 alone."""
    return _standardised(data, _decompose(data, specification, workers), specification)


def _decompose(data: Observations, specification: Specification, workers: Workers) -> _Decomposed:
    equations = MomentEquations.of(data.levels, data.groups.row_weights, specification.weight)
    smoothing = specification.smoother, specification.grid, specification.smoothing_group
    moments = gaussian_moments(data, equations, *smoothing, workers)
    every, notes = moments.components(), list[str]()
    kept = specification.selection.keep(every, specification.level_names, specification.grid, notes)
    return _Decomposed(moments, kept, every, notes + moments.notes)


def _standardised(data: Observations, found: _Decomposed, specification: Specification) -> Start:
    """Read the values in a unit near their SD, which step 4's tolerances and bounds suit."""
    noise, fixed = found.moments.model(found.kept).noise, found.moments.fixed
    variance, centre = noise + sum(own.eigenvalues.sum() for own in found.every), fixed[0].mean()
    fixed[0] -= centre
    data = replace(data, centre=centre, unit=float(np.sqrt(variance)))
    family, smoother = specification.family, specification.smoother
    outcome = Outcome.of(family, max(noise / variance, LEAST_NOISE), smoother, data)
    kept, every = (
        [
            Components(own.functions, own.eigenvalues / variance, own.total / variance)
            for own in some
        ]
        for some in (found.kept, found.every)
    )
    return Start(data, outcome, fixed / data.unit, kept, every, notes=found.notes)


def _fast_mfpca(
    data: Observations, found: _Decomposed, specification: Specification, workers: Workers
) -> Solution:
    """Finish as Cui, Li, Crainiceanu and Xiao (2023) do: least squares, and mixed model scores."""
    moments, kept = found.moments, found.kept

    def scores_at(inflation: float) -> Scores:
        mean, covariance, row = moments.scores(kept, inflation)
        return Scores(mean, covariance, covariance_row=row)

    scores, inflation = scores_at(1.0), 1.0
    if specification.calibrate:
        start = _standardised(_some(data, scores), found, specification)
        inflation = inflation_of(start.data, first_model([start], held=True), workers)
    contrasts = specification.contrasts.weights
    covariance, freedom = moments.fixed_errors(kept, contrasts, specification.survey)
    return Solution(
        fixed=moments.fixed,
        levels=list(map(LevelEstimate.of, kept)),
        dispersion=float(moments.model(kept).noise),
        inflation=inflation,
        scores=scores if inflation == 1 else scores_at(inflation),
        errors=Errors([covariance], freedom),
        local=None,
        converged=moments.converged,
        diagnostics={},
        notes=found.notes,
    )


def _some(data: Observations, scores: Scores) -> Observations:
    """Choose subjects evenly by the size of their scores, which depends on no order or unit."""
    sizes = data.groups.sum(np.sum(scores.mean**2, axis=1))
    step = max(min(len(data) // _CURVES_TO_CALIBRATE, len(sizes) // _SUBJECTS_TO_CALIBRATE), 1)
    return data.clusters(np.sort(np.argsort(sizes)[step // 2 :: step]))
