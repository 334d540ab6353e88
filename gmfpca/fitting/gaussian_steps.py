"""The steps for Gaussian curves, which are on the link scale already and need no bins."""

from dataclasses import replace

import numpy as np

from gmfpca.decomposition.gaussian import GaussianFit, fit_gaussian
from gmfpca.decomposition.imputation import UNSETTLED
from gmfpca.decomposition.multilevel import Basis
from gmfpca.families.gaussian import LEAST_NOISE
from gmfpca.fitting.global_step import fit_scores, pose
from gmfpca.fitting.plan import Plan, Solution
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.calibration import calibrate
from gmfpca.scores.coarse import coarsened
from gmfpca.scores.conclusion import Scores
from gmfpca.scores.crowded import is_crowded, revealed_inflation
from gmfpca.scores.model import GlobalModel

_CURVES_TO_CALIBRATE, _SUBJECTS_TO_CALIBRATE = 1000, 100  # give the inflation to a few percent


def solve_gaussian(data: Observations, plan: Plan, workers: Workers) -> Solution:
    """Run fast MFPCA, and then refine or calibrate it as planned."""
    fast, every, gaussian = _fast_mfpca(data, plan, workers)
    if not (plan.refine or plan.calibrate):
        return fast
    # Step 4's tolerances and bounds suit values of about 1.
    unit = float(np.sqrt(fast.dispersion + every.eigenvalues.sum()))
    mean = np.zeros_like(fast.fixed)
    mean[0] = centre = fast.fixed[0].mean()
    data = replace(data if plan.refine else _some(data, fast.scores), centre=centre, unit=unit)
    first = GlobalModel(
        plan.family,
        max(fast.dispersion / unit**2, LEAST_NOISE),
        Banded.of(plan.smoother.design, np.float64),
        (fast.fixed - mean) / unit,
        plan.smoother.coefficients(fast.basis.functions),
        fast.eigenvalues / unit**2,
        len(fast.basis.subject),
    )
    problem = pose(workers.hold(data.blocks()), data, plan, first, 0.0, workers)
    problem = replace(problem, white_noise=gaussian.white_noise / unit**2)
    if not plan.refine:
        rough = coarsened(problem, first, dispersion_known=True)
        inflation = (
            revealed_inflation(*rough) if is_crowded(first) else calibrate(*rough)[0].inflation
        )
        if inflation == 1:
            return fast
        return replace(fast, inflation=inflation, scores=_scores(gaussian, inflation))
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
        scores=found.scores._replace(
            mean=found.scores.mean * unit, covariance=found.scores.covariance * unit**2
        ),
        function_covariance=errors,
        notes=fast.notes + found.notes,
    )


def _some(data: Observations, scores: Scores) -> Observations:
    """Choose subjects evenly by the size of their scores, which depends on no order or unit."""
    sizes = data.groups.sum(np.sum(scores.mean**2, axis=1))
    step = max(min(len(data) // _CURVES_TO_CALIBRATE, len(sizes) // _SUBJECTS_TO_CALIBRATE), 1)
    return data.clusters(np.sort(np.argsort(sizes)[step // 2 :: step]))


def _scores(gaussian: GaussianFit, inflation: float) -> Scores:
    mean, covariance, row = gaussian.score(inflation)
    return Scores(mean, covariance, covariance_row=row)


def _fast_mfpca(
    data: Observations, plan: Plan, workers: Workers
) -> tuple[Solution, Basis, GaussianFit]:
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
        scores=_scores(found, 1.0),
        function_covariance=None,
        local=None,
        converged=found.converged,
        diagnostics={},
        notes=notes,
    )
    return solution, offered[-1], found
