"""The steps for Gaussian curves, which are on the link scale already and need no bins."""

from dataclasses import replace

import numpy as np

from gmfpca.decomposition.gaussian import GaussianFit, fit_gaussian
from gmfpca.decomposition.imputation import UNSETTLED
from gmfpca.decomposition.multilevel import Basis
from gmfpca.families.gaussian import LEAST_NOISE
from gmfpca.fitting.global_step import first_model, fit_scores, in_users_unit
from gmfpca.fitting.specification import LevelEstimate, Solution, Specification, Start
from gmfpca.numerics.components import Components
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import Errors, Scores
from gmfpca.scores.model import Outcome
from gmfpca.scores.step import inflation_of

_CURVES_TO_CALIBRATE, _SUBJECTS_TO_CALIBRATE = 1000, 100  # give the inflation to a few percent


def is_two_level(data: Observations) -> bool:
    """Tell whether the design is one of subjects and, perhaps, their visits."""
    return (
        len(data.levels) <= 2
        and not data.levels.has_slopes
        and len(data.levels.groupings[0]) == len(data.groups)
    )


def blank_components(data: Observations, smoother: Smoother) -> list[Components]:
    """Return a start that knows nothing: a few smooth functions for each level and term."""
    smooth, found = smoother.orthonormal[:, :3].T * np.sqrt(len(smoother.design)), []
    for terms in data.levels.terms:
        functions = np.kron(np.eye(terms.shape[1]), smooth)
        found.append(Components(functions, np.full(len(functions), 0.1), 0.1 * len(functions)))
    return found


def solve_gaussian(data: Observations, specification: Specification, workers: Workers) -> Solution:
    """Run fast MFPCA, and then refine or calibrate it as specified."""
    if specification.refine or not is_two_level(data):
        start = gaussian_start(data, specification, workers)
        return in_users_unit(fit_scores([start], [specification], workers)[0], start)
    fast, every, gaussian = _fast_mfpca(data, specification, workers)
    if not specification.calibrate:
        return fast
    start = _standardised(_some(data, fast.scores), fast, every, specification)
    inflation = inflation_of(start.data, first_model([start]), workers)
    if inflation == 1:
        return fast
    return replace(fast, inflation=inflation, scores=_scores(gaussian, inflation))


def gaussian_start(data: Observations, specification: Specification, workers: Workers) -> Start:
    """Run step 3 on the curves themselves."""
    if is_two_level(data):
        return _standardised(data, *_fast_mfpca(data, specification, workers)[:2], specification)
    values, smoother = data.load(float)[0], specification.smoother
    data = replace(data, centre=float(np.nanmean(values)), unit=float(np.nanstd(values)))
    fixed = np.zeros((data.design.shape[1], smoother.splines.size))
    outcome = Outcome.of(specification.family, 0.3, smoother, data)
    return Start(data, outcome, fixed, *[blank_components(data, smoother)] * 2)


def _standardised(
    data: Observations, fast: Solution, every: list[Components], specification: Specification
) -> Start:
    """Read the values in a unit near their SD, which step 4's tolerances and bounds suit."""
    variance = fast.dispersion + sum(own.eigenvalues.sum() for own in every)
    fixed, centre = fast.fixed.copy(), fast.fixed[0].mean()
    fixed[0] -= centre
    data, noise = (
        replace(data, centre=centre, unit=float(np.sqrt(variance))),
        fast.dispersion / variance,
    )
    outcome = Outcome.of(
        specification.family, max(noise, LEAST_NOISE), specification.smoother, data
    )
    kept, whole = (
        [
            Components(a.functions, a.eigenvalues / variance, b.total / variance)
            for a, b in zip(own, every, strict=True)
        ]
        for own in (fast.levels, every)
    )
    return Start(data, outcome, fixed / data.unit, kept, whole, notes=fast.notes)


def _some(data: Observations, scores: Scores) -> Observations:
    """Choose subjects evenly by the size of their scores, which depends on no order or unit."""
    sizes = data.groups.sum(np.sum(scores.mean**2, axis=1))
    step = max(min(len(data) // _CURVES_TO_CALIBRATE, len(sizes) // _SUBJECTS_TO_CALIBRATE), 1)
    return data.clusters(np.sort(np.argsort(sizes)[step // 2 :: step]))


def _scores(gaussian: GaussianFit, inflation: float) -> Scores:
    mean, covariance, row = gaussian.score(inflation)
    return Scores(mean, covariance, covariance_row=row)


def _fast_mfpca(
    data: Observations, specification: Specification, workers: Workers
) -> tuple[Solution, list[Components], GaussianFit]:
    """Run step 3 on the curves themselves; also return the components that were not kept."""
    notes, offered, n_levels = list[str](), list[Basis](), len(data.levels)

    def choose(every: Basis) -> Basis:
        offered.append(every)
        return specification.selection.apply(every, specification.grid, data.nested, notes)

    smoothing = specification.smoother, specification.smoothing_group
    settings = *smoothing, specification.contrasts.weights, specification.weight
    found = fit_gaussian(data, *settings, choose, workers, specification.survey)
    if not found.converged:
        notes.append(UNSETTLED.format(found.rounds))
    solution = Solution(
        fixed=found.fixed,
        levels=list(map(LevelEstimate.of, [found.basis.subject, found.basis.visit][:n_levels])),
        dispersion=found.noise,
        inflation=1.0,
        scores=_scores(found, 1.0),
        errors=Errors([found.fixed_covariance], found.fixed_freedom),
        local=None,
        converged=found.converged,
        diagnostics={},
        notes=notes,
    )
    return solution, [offered[-1].subject, offered[-1].visit][:n_levels], found
