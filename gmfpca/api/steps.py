"""The method's four steps, on arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.api.labelling import precision_for
from gmfpca.api.selection import Selection
from gmfpca.decomposition.multilevel import Basis, decompose
from gmfpca.decomposition.streaming import StreamedMoments
from gmfpca.local.bins import Bins
from gmfpca.local.pilot import pilot_estimates
from gmfpca.local.sweep import BinEstimates, LocalModel, fit_bins
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.families import Family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.scores.approximate import Estimate, Problem, estimate
from gmfpca.scores.coarse import coarse_start
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.refinement import refine_functions

# Local predictors are in single precision, and on the link scale.
_ROUNDING_SCALE = 1e-2


@dataclass(frozen=True)
class Plan:
    """Checked settings, which serve any resample or masking of the same curves."""

    family: Family
    grid: np.ndarray
    bins: Bins
    engine: str
    smoother: Smoother
    smoothing_group: np.ndarray
    selection: Selection
    refine: bool


@dataclass(frozen=True)
class Outcome:
    """What the steps found."""

    local: BinEstimates
    basis: Basis  # the final eigenfunctions, with step 3's eigenvalues
    problem: Problem
    estimate: Estimate
    refinement: dict[str, Any] | None
    notes: list[str]


def run_steps(data: Observations, plan: Plan, workers: Workers) -> Outcome:
    """Bin, fit local GLMMs, decompose their predictors, and fit the global model."""
    smoother, notes, refinement = plan.smoother, list[str](), None
    blocks = workers.hold(data.blocks())
    pilot = pilot_estimates(blocks, plan.family, plan.bins.reach, workers)
    local_model = LocalModel(plan.family, plan.engine, *pilot)
    problem = Problem(
        blocks,
        workers,
        smoother.splines,
        plan.smoothing_group,
        local_model.level,
        len(data.groups),
        len(data),
    )
    predictors = StreamedMoments(smoother, plan.grid, data.groups)

    local = fit_bins(data, local_model, plan.bins, workers, predictors.digest, predictors.collect)
    every = decompose(predictors.moments(workers), smoother, _ROUNDING_SCALE)
    basis = plan.selection.apply(every, plan.grid, len(data.groups) < len(data), notes)
    first = _first_model(local, basis, local_model, data, smoother)
    result = estimate(problem, *coarse_start(problem, first, smoother.design))

    if plan.refine and len(basis.eigenvalues):
        result, refinement = refine_functions(problem, result, smoother)
        upper, lower = np.split(result.model.loadings @ smoother.design.T, [result.model.n_top])
        basis = Basis(
            replace(basis.subject, functions=upper), replace(basis.visit, functions=lower)
        )
    return Outcome(local, basis, problem, result, refinement, notes)


def _first_model(
    local: BinEstimates, basis: Basis, pilot: LocalModel, data: Observations, smoother: Smoother
) -> GlobalModel:
    """Start step 4 from the bins' fixed effects, smoothed, and step 3's components."""
    points, seen = np.arange(data.n_points), np.flatnonzero(local.n_curves)
    fixed = [smoother.smooth(np.interp(points, seen, term[seen])) for term in local.fixed.T]
    return GlobalModel(
        pilot.family,
        pilot.dispersion,
        Banded.of(smoother.design, precision_for(data, pilot.family)),
        np.array(fixed) @ smoother.to_coefficients.T,
        smoother.coefficients(basis.functions),
        np.maximum(basis.eigenvalues, 1e-3),
        len(basis.subject),
    )
