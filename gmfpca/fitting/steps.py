"""The method's four steps, on arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.moments import MomentEquations
from gmfpca.decomposition.predictors import decompose_predictors
from gmfpca.decomposition.streaming import Projections
from gmfpca.fitting.gaussian_steps import solve_gaussian
from gmfpca.fitting.global_step import fit_scores, in_users_unit
from gmfpca.fitting.specification import Solution, Specification, Start
from gmfpca.local.sweep import BinEstimates, Binned, bin_curves, fit_bins
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.coarse import sample_of
from gmfpca.scores.conclusion import UNSETTLED_SCORES, solve_scores
from gmfpca.scores.model import Outcome, blocks_of

_START_TOLERANCE = 2e-3  # of the local fits, on the link scale, where step 4 refines them anyway
_START_CURVES = 8000  # give the leading eigenvalues to a few percent


class LocalPredictors(NamedTuple):
    """What step 2 hands to step 3."""

    binned: Binned
    estimates: BinEstimates
    random: Projections  # of the linear predictors less their fixed effects


def solve(data: Observations, specification: Specification, workers: Workers) -> Solution:
    """Bin, fit local GLMMs, decompose their predictors, and fit the global model."""
    if specification.bins is None:
        return solve_gaussian(data, specification, workers)
    binned = make_bins(data, specification, workers)
    local = fit_local_models(binned, specification, workers)
    start = decompose(data, local, specification, workers)
    (found,) = fit_scores([start], [specification], workers)
    return in_users_unit(found, start)


def binned_start(data: Observations, specification: Specification, workers: Workers) -> Start:
    """Run steps 1 to 3 alone."""
    binned = make_bins(data, specification, workers)
    local = fit_local_models(binned, specification, workers)
    return decompose(data, local, specification, workers)


def make_bins(data: Observations, specification: Specification, workers: Workers) -> Binned:
    """Step 1: lay the bins over the curves, or over a sample where they give only a start."""
    assert specification.bins is not None
    if specification.refine and not specification.selection.rests_on_step_3:
        (some,) = sample_of((data,), _START_CURVES)
        data = some if some is not data and some.covers_grid() else data
    family, n_classes = specification.family, specification.n_classes
    return bin_curves(data, family, specification.bins, n_classes, workers)


def fit_local_models(
    binned: Binned, specification: Specification, workers: Workers
) -> LocalPredictors:
    """Step 2: fit each bin's GLMM, and project its predictors on the splines as they come."""
    equations = MomentEquations.of(binned.data.levels, binned.data.groups.row_weights)
    random = Projections(equations, specification.smoother, specification.grid, binned.bins.centres)
    options = {"tolerance": _START_TOLERANCE} if specification.refine else {}
    found = fit_bins(
        binned, specification.engine, workers, random.digest, random.collect, **options
    )
    return LocalPredictors(binned, found, random)


def decompose(
    data: Observations, local: LocalPredictors, specification: Specification, workers: Workers
) -> Start:
    """Step 3: find each level's eigenfunctions, and keep the leading ones."""
    (binned, family, _, centre, dispersion), notes = local.binned, list[str]()
    every = decompose_predictors(local.random, binned.groups, workers)
    data = replace(data, unit=binned.unit)
    kept = specification.selection.keep(every, specification.level_names, specification.grid, notes)
    outcome = Outcome.of(family, dispersion, specification.smoother, data, centre=centre)
    fixed = _smoothed(local.estimates, specification)
    return Start(data, outcome, fixed, kept, every, local.estimates, notes)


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
