"""The steps for Gaussian curves, which are on the link scale already and need no bins."""

from dataclasses import replace

import numpy as np

from gmfpca.scores.coarse import coarsened
from gmfpca.decomposition.gaussian import fit_gaussian
from gmfpca.decomposition.imputation import UNSETTLED
from gmfpca.decomposition.multilevel import Basis
from gmfpca.fitting.global_step import fit_scores, pose
from gmfpca.fitting.plan import Plan, Solution
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.calibration import calibrate
from gmfpca.scores.conclusion import Scores, solve_scores
from gmfpca.scores.model import GlobalModel


def solve_gaussian(data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Run fast MFPCA, and then refine or calibrate it as planned."""
    fast, every = _fast_mfpca(data, plan, workers)
    if not (plan.refine or plan.calibrate):
        return fast
    # Step 4's tolerances and bounds suit values of about 1.
    unit = float(np.sqrt(fast.dispersion + every.eigenvalues.sum()))
    mean = np.zeros_like(fast.fixed)
    mean[0] = centre = fast.fixed[0].mean()
    blocks = workers.hold(replace(data, centre=centre, unit=unit).blocks())
    first = GlobalModel(
        plan.family,
        fast.dispersion / unit**2,
        Banded.of(plan.smoother.design, np.float64),
        (fast.fixed - mean) / unit,
        plan.smoother.coefficients(fast.basis.functions),
        fast.eigenvalues / unit**2,
        len(fast.basis.subject),
    )
    problem = pose(blocks, data, plan, first, 0.0, workers)
    if not plan.refine:
        inflation = calibrate(*coarsened(problem, first, dispersion_known=True))[0].inflation
        if inflation == 1:
            return fast
        scores = solve_scores(blocks, replace(first, inflation=inflation), workers)
        return replace(fast, inflation=inflation, scores=_in_units(scores, unit))
    found = fit_scores(problem, first, every, plan)
    errors = found.function_covariance
    if errors is not None:  # eigenfunctions have no unit
        units = np.repeat([unit, 1], [len(found.fixed), len(found.eigenvalues)])
        errors = errors * np.outer(units, units)
    return replace(
        found,
        fixed=found.fixed * unit + mean,
        fixed_covariances=[covariance * unit**2 for covariance in found.fixed_covariances],
        eigenvalues=found.eigenvalues * unit**2,
        dispersion=found.dispersion * unit**2,
        scores=_in_units(found.scores, unit),
        function_covariance=errors,
        notes=fast.notes + found.notes,
    )


def _in_units(scores: Scores, unit: float) -> Scores:
    return scores._replace(mean=scores.mean * unit, covariance=scores.covariance * unit**2)


def _fast_mfpca(data: Observations, plan: Plan, workers: Workers) -> tuple[Solution, Basis]:
    """Run step 3 on the curves themselves; also return the components that were not kept."""
    notes, offered = list[str](), list[Basis]()

    def choose(every: Basis) -> Basis:
        offered.append(every)
        return plan.selection.apply(every, plan.grid, data.nested, notes)

    settings = plan.smoother, plan.smoothing_group, plan.contrasts, plan.weight
    found = fit_gaussian(data, *settings, choose, workers, plan.survey)
    if not found.converged:
        notes.append(UNSETTLED.format(found.rounds))
    solution = Solution(
        fixed=found.fixed,
        fixed_covariances=[found.fixed_covariance],
        fixed_freedom=found.fixed_freedom,
        basis=found.basis,
        eigenvalues=found.basis.eigenvalues,
        dispersion=found.noise,
        inflation=1.0,
        scores=Scores(found.scores, found.covariance, covariance_row=found.covariance_row),
        function_covariance=None,
        local=None,
        converged=found.converged,
        diagnostics={},
        notes=notes,
    )
    return solution, offered[-1]
