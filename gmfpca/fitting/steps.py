"""The method's four steps, on arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.decomposition.gaussian import fit_gaussian
from gmfpca.decomposition.imputation import UNSETTLED
from gmfpca.decomposition.multilevel import Basis, decompose
from gmfpca.decomposition.selection import Selection
from gmfpca.decomposition.streaming import StreamedMoments
from gmfpca.families.record import Family
from gmfpca.fitting.doubts import model_notes
from gmfpca.local.bins import Bins
from gmfpca.local.pilot import pilot_estimates
from gmfpca.local.sweep import BinEstimates, LocalModel, fit_bins
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.scores.approximate import Problem, Scores, conclude, estimate
from gmfpca.scores.coarse import coarse_start
from gmfpca.scores.model import GlobalModel, working_precision
from gmfpca.scores.refinement import refine_functions

_ROUNDING_SCALE = 1e-2  # local predictors are in single precision, and on the link scale
_LEAST_START = 1e-3  # of an eigenvalue, since one that starts at zero stays there


@dataclass(frozen=True)
class Plan:
    """Checked settings, which serve any resample or masking of the same curves."""

    family: Family
    grid: np.ndarray
    smoother: Smoother
    smoothing_group: np.ndarray
    selection: Selection
    weight: str
    bins: Bins | None  # None for curves that are on the link scale already
    engine: str
    refine: bool


@dataclass(frozen=True)
class Solution:
    """What the steps found; curves stand subject by subject."""

    fixed: np.ndarray  # terms x splines
    fixed_covariances: list[np.ndarray]  # estimates for the flattened coefficients
    basis: Basis  # the final eigenfunctions, with step 3's eigenvalues
    eigenvalues: np.ndarray
    dispersion: float
    scores: Scores
    local: BinEstimates | None
    converged: bool
    diagnostics: dict[str, Any]
    notes: list[str]


def solve(data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Bin, fit local GLMMs, decompose their predictors, and fit the global model."""
    if plan.bins is None:
        return _fast_mfpca(data, plan, workers)
    blocks, notes = workers.hold(data.blocks()), list[str]()
    pilot = pilot_estimates(blocks, plan.family, plan.bins.reach, workers)
    start = LocalModel(plan.family, plan.engine, *pilot)
    predictors = StreamedMoments(plan.smoother, plan.grid, data.groups)

    local = fit_bins(data, start, plan.bins, workers, predictors.digest, predictors.collect)
    every = decompose(predictors.moments(workers), plan.smoother, _ROUNDING_SCALE)
    basis = plan.selection.apply(every, plan.grid, data.nested, notes)
    problem = Problem(
        blocks,
        workers,
        plan.smoother.splines,
        plan.smoothing_group,
        start.level,
        len(data.groups),
        len(data),
    )
    first = _first_model(local, basis, start, data, plan.smoother)
    return _fit_scores(problem, first, basis, local, plan, notes)


def _fit_scores(
    problem: Problem,
    first: GlobalModel,
    basis: Basis,
    local: BinEstimates,
    plan: Plan,
    notes: list[str],
) -> Solution:
    """Fit the global model, and refine its functions if asked."""
    design, diagnostics = plan.smoother.design, {}
    result = estimate(problem, *coarse_start(problem, first, design))
    if plan.refine and len(basis.eigenvalues):
        result, diagnostics["refinement"] = refine_functions(problem, result, plan.smoother)
        upper, lower = np.split(result.model.loadings @ design.T, [result.model.n_top])
        basis = Basis(
            replace(basis.subject, functions=upper), replace(basis.visit, functions=lower)
        )
    model, (scores, *covariances) = result.model, conclude(problem, result)
    converged = result.converged and not scores.unsettled
    return Solution(
        model.fixed,
        covariances,
        basis,
        model.variances,
        model.dispersion,
        scores,
        local,
        converged,
        {"global_model": {"rounds": result.rounds, "converged": converged}} | diagnostics,
        notes + model_notes(problem, result, converged),
    )


def _fast_mfpca(data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Run step 3 on the curves themselves; their scores then follow in closed form."""
    notes: list[str] = []
    found = fit_gaussian(
        data,
        plan.smoother,
        plan.smoothing_group,
        plan.weight,
        lambda every: plan.selection.apply(every, plan.grid, data.nested, notes),
        workers,
    )
    if not found.converged:
        notes.append(UNSETTLED.format(found.rounds))
    return Solution(
        found.fixed,
        [found.fixed_covariance],
        found.basis,
        found.basis.eigenvalues,
        found.noise,
        Scores(found.scores, found.covariance, covariance_row=found.covariance_row),
        None,
        found.converged,
        {},
        notes,
    )


def _first_model(
    local: BinEstimates, basis: Basis, pilot: LocalModel, data: Observations, smoother: Smoother
) -> GlobalModel:
    """Start step 4 from the bins' fixed effects, smoothed, and step 3's components."""
    points, seen = np.arange(data.n_points), np.flatnonzero(local.n_curves)
    fixed = [smoother.smooth(np.interp(points, seen, term[seen])) for term in local.fixed.T]
    return GlobalModel(
        pilot.family,
        pilot.dispersion,
        Banded.of(smoother.design, working_precision(pilot.family, data)),
        np.array(fixed) @ smoother.to_coefficients.T,
        smoother.coefficients(basis.functions),
        np.maximum(basis.eigenvalues, _LEAST_START),
        len(basis.subject),
    )
