"""The method's four steps, on arrays."""

from dataclasses import replace

import numpy as np

from gmfpca.decomposition.multilevel import Basis, decompose
from gmfpca.decomposition.streaming import StreamedMoments
from gmfpca.fitting.gaussian_steps import solve_gaussian
from gmfpca.fitting.global_step import fit_scores, pose
from gmfpca.fitting.plan import Plan, Solution
from gmfpca.local.pilot import in_own_unit, pilot_estimates
from gmfpca.local.sweep import BinEstimates, LocalModel, fit_bins
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.conclusion import UNSETTLED_SCORES, Scores, solve_scores
from gmfpca.scores.model import GlobalModel, working_precision

_ROUNDING_SCALE = 1e-2  # local predictors are in single precision, and on the link scale
_LEAST_START = 1e-3  # of an eigenvalue, since one that starts at zero stays there


def solve(data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Bin, fit local GLMMs, decompose their predictors, and fit the global model."""
    if plan.bins is None:
        return solve_gaussian(data, plan, workers)
    data = in_own_unit(data, plan.family, workers)
    blocks, notes = workers.hold(data.blocks()), list[str]()
    pilot = pilot_estimates(blocks, plan.family, plan.bins.reach, workers, plan.n_classes)
    start = LocalModel(plan.family, plan.engine, *pilot)
    predictors = StreamedMoments(plan.smoother, plan.grid, data.groups, plan.bins.centres)

    local = fit_bins(data, start, plan.bins, workers, predictors.digest, predictors.collect)
    every = decompose(predictors.moments(workers), plan.smoother, _ROUNDING_SCALE)
    basis = plan.selection.apply(every, plan.grid, data.nested, notes)
    first = _first_model(local, basis, start, data, plan)
    found = fit_scores(pose(blocks, data, plan, first, start.level, workers), first, every, plan)
    found = replace(found, local=local.rescaled(data.unit), notes=notes + found.notes)
    return _rescaled(found, data.unit)


def _rescaled(found: Solution, unit: float) -> Solution:
    """Return to the user's unit, which on a log link moves the mean and the inflation alone."""
    fixed = found.fixed.copy()
    fixed[0] += np.log(unit)
    return replace(found, fixed=fixed, inflation=found.inflation * unit)


def with_everyone(found: Solution, data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Add the scores of the subjects of weight zero, who took no part in the steps."""
    left_out = data.groups.weights == 0
    if not left_out.any():
        return found
    rest, own = data.clusters(np.flatnonzero(left_out)), found.scores
    added = solve_scores(rest.blocks(), found.model(plan, rest), workers)
    rows = np.arange(len(own.mean)) if own.covariance_row is None else own.covariance_row
    order = np.argsort(np.argsort(left_out[data.groups.codes], kind="stable"))
    scores = Scores(
        np.vstack([own.mean, added.mean])[order],
        np.vstack([own.covariance, added.covariance]),
        own.unsettled + added.unsettled,
        np.append(rows, len(own.covariance) + np.arange(len(rest)))[order],
    )
    notes = [UNSETTLED_SCORES.format(added.unsettled)] if added.unsettled else []
    return replace(found, scores=scores, notes=found.notes + notes)


def _first_model(
    local: BinEstimates, basis: Basis, pilot: LocalModel, data: Observations, plan: Plan
) -> GlobalModel:
    """Start step 4 from the bins' fixed effects, smoothed, and step 3's components."""
    assert plan.bins is not None
    smoother, points, seen = plan.smoother, np.arange(data.n_points), local.n_curves > 0
    centres = plan.bins.centres[seen]
    fixed = [smoother.smooth(np.interp(points, centres, term[seen])) for term in local.fixed.T]
    return GlobalModel(
        pilot.family,
        pilot.dispersion,
        Banded.of(smoother.design, working_precision(pilot.family, data)),
        np.array(fixed) @ smoother.to_coefficients.T,
        smoother.coefficients(basis.functions),
        np.maximum(basis.eigenvalues, _LEAST_START),
        len(basis.subject),
    )
