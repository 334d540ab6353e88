"""The method's four steps, on arrays."""

from dataclasses import replace

import numpy as np

from gmfpca.decomposition.multilevel import decompose
from gmfpca.decomposition.streaming import StreamedMoments
from gmfpca.fitting.gaussian_steps import blank_components, is_two_level, solve_gaussian
from gmfpca.fitting.global_step import fit_scores, in_users_unit
from gmfpca.fitting.specification import Solution, Specification, Start
from gmfpca.local.pilot import in_own_unit, pilot_estimates
from gmfpca.local.sweep import BinEstimates, LocalModel, fit_bins
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import UNSETTLED_SCORES, solve_scores
from gmfpca.scores.model import Outcome, blocks_of

_ROUNDING_SCALE = 1e-2  # local predictors are in single precision, and on the link scale


def solve(data: Observations, specification: Specification, workers: Workers) -> Solution:
    """Bin, fit local GLMMs, decompose their predictors, and fit the global model."""
    if specification.bins is None:
        return solve_gaussian(data, specification, workers)
    start = binned_start(data, specification, workers)
    return in_users_unit(fit_scores([start], [specification], workers)[0], start)


def binned_start(data: Observations, specification: Specification, workers: Workers) -> Start:
    """Run steps 1 to 3."""
    family, smoother, bins = specification.family, specification.smoother, specification.bins
    assert bins is not None
    data, notes = in_own_unit(data, family, workers), list[str]()
    level, dispersion = pilot_estimates(
        data.blocks(), family, bins.reach, workers, specification.n_classes
    )
    outcome = Outcome.of(family, dispersion, smoother, data, centre=level)
    if not is_two_level(data):
        fixed = np.eye(data.design.shape[1], 1) * np.full(smoother.splines.size, level)
        return Start(data, outcome, fixed, *[blank_components(data, smoother)] * 2)
    predictors = StreamedMoments(smoother, specification.grid, data.groups, bins.centres)
    model = LocalModel(family, specification.engine, level, dispersion)
    local = fit_bins(data, model, bins, workers, predictors.digest, predictors.collect)
    basis = decompose(predictors.moments(workers), smoother, _ROUNDING_SCALE)
    every = [basis.subject, basis.visit][: len(data.levels)]
    kept = specification.selection.keep(every, specification.level_names, specification.grid, notes)
    return Start(data, outcome, _smoothed(local, specification), kept, every, local, notes)


def _smoothed(local: BinEstimates, specification: Specification) -> np.ndarray:
    """Return the spline coefficients of the bins' fixed effects."""
    assert specification.bins is not None
    smoother, seen = specification.smoother, local.n_curves > 0
    points, centres = np.arange(len(specification.grid)), specification.bins.centres[seen]
    fixed = [smoother.smooth(np.interp(points, centres, term[seen])) for term in local.fixed.T]
    return np.array(fixed) @ smoother.to_coefficients.T


def with_everyone(
    found: Solution, data: Observations, specification: Specification, workers: Workers
) -> Solution:
    """Score the subjects of weight zero too, who took no part in the steps."""
    if data.groups.row_weights.all():
        return found
    variances = [level.eigenvalues for level in found.levels]
    scores = solve_scores(blocks_of((data,)), found.model(specification, data), variances, workers)
    notes = [UNSETTLED_SCORES.format(scores.unsettled)] if scores.unsettled else []
    return replace(found, scores=scores, notes=found.notes + notes)
