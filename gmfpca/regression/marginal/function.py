"""The marginal model: how the average curve changes with an index, such as age, and covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import whole_number
from gmfpca.data.checks import as_numbers
from gmfpca.data.curves import Curves
from gmfpca.data.formulas import FixedDesign, check_full_rank
from gmfpca.data.preparation import observed_points
from gmfpca.data.requirements import check_curves, check_response
from gmfpca.errors import InputError, warn
from gmfpca.families import get_family
from gmfpca.fitting.fit import run_fit
from gmfpca.fitting.settings import mfpca_settings
from gmfpca.fitting.study import CheckedStudy
from gmfpca.inference.bands import scarcity_notes
from gmfpca.inference.survey import SampleDesign, Survey, survey_settings
from gmfpca.limits import check_memory
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import DEFAULT_KNOTS, DEGREE, Smoother, Splines
from gmfpca.numerics.workers import Workers
from gmfpca.regression.marginal.equations import WorkingCovariance
from gmfpca.regression.marginal.result import MarginalFit
from gmfpca.regression.marginal.surfaces import Stage, SurfaceData
from gmfpca.results.fit import Fit
from gmfpca.spelling import option

_FEW_SUBJECTS = 20  # below this, a sandwich is rough
# Stage 1 undersmooths correlated errors, which distorts its residuals unless there are this many
# subjects a regressor. With fewer, the covariance is estimated again after a weighted fit.
_AMPLE_SUBJECTS = 100
_LEAST_NOISE = 1e-6  # of the residual variance: keeps the working covariance invertible
_NORMAL_MATRICES = 5  # of coefficients x coefficients, held at once


def marginal(
    curves: Curves,
    index: Any,
    formula: str | None = None,
    *,
    survey: Survey | None = None,
    periodic: bool = False,
    knots: int = DEFAULT_KNOTS,
    index_knots: int = 7,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> MarginalFit:
    """Fit smooth intercept and slope surfaces over the grid and an index, by penalised GEE.

    The model is E[y(t)] = b0(t, index) + z1 b1(t, index) + ... A first stage assumes independent
    errors. The second is weighted by the covariance that `mfpca` finds in the residuals.

    Parameters
    ----------
    curves : Curves
        Continuous values, such as log counts. Cells may be missing, and visits unequal.
    index : column name or array_like
        A number for each curve, such as age. It may change between a subject's visits.
    formula : str, optional
        Covariates that get a slope surface, such as ``"BMI + gender"``.
    survey : Survey, optional
        Weights each subject in both stages, and makes the errors design-based.
    periodic : bool
        Join the ends of the grid.
    knots, index_knots : int
        The number of spline intervals along the grid and along the index.
    n_jobs, progress
        As in `fit`.

    Returns
    -------
    MarginalFit
    """
    check_curves(curves)
    check_response(curves, get_family("gaussian"))
    sample = None if survey is None else SampleDesign.of(survey, curves)
    name, position = _index_values(curves, index)
    design = FixedDesign.learn(formula, curves.table)
    settings = {
        "index": name,
        "formula": formula,
        "periodic": bool(periodic),
        "knots": whole_number(knots, "knots"),
        "index_knots": whole_number(index_knots, "index_knots"),
        "survey": survey_settings(survey),
    }
    if np.fmin.reduce(curves.values, axis=None) == np.fmax.reduce(curves.values, axis=None):
        raise InputError("The curves do not vary, so there is nothing to fit; check the values.")
    subject, empty = curves.subject.factorize()[0], observed_points(curves.values) == 0
    seen = ~empty & (sample.weight[subject] > 0 if sample else True)
    _check_terms(design, name, position, seen)
    smoother = Smoother.on_grid(curves.grid, knots, periodic)
    splines = Splines.even(position[seen].min(), position[seen].max(), index_knots + DEGREE)
    n_coefficients = len(design.names) * splines.size * smoother.splines.size
    check_memory(
        _NORMAL_MATRICES * 8 * n_coefficients**2,
        f"Surfaces with {n_coefficients:,} coefficients",
        "use fewer knots, index_knots or terms",
    )

    def label(stage: Stage, errors: tuple[np.ndarray, np.ndarray]) -> MarginalFit:
        freedom = stage.solution.freedom.reshape(len(design.names), -1).sum(axis=1)
        smoothing = pd.DataFrame(
            np.column_stack([stage.solution.weights.reshape(-1, 2), freedom]),
            pd.Index(design.names, name="term"),
            ["grid_penalty", "index_penalty", "degrees_of_freedom"],
        )
        return MarginalFit(
            index=name,
            grid=curves.grid,
            time_of_day=curves.time_of_day,
            smoothing=smoothing,
            n_curves=int(seen.sum()),
            n_subjects=len(np.unique(subject[seen])),
            settings=settings,
            _grid_basis=smoother.orthonormal,
            _index_splines=splines,
            _coefficients=stage.coefficients,
            _roots=errors[0],
            _freedom=errors[1],
        )

    workers = Workers(n_jobs, progress=progress)
    with workers:
        problem = SurfaceData.prepare(
            curves.values, subject, position, design.matrix, smoother, splines, workers, sample
        )
        stage = problem.solve(WorkingCovariance.independence(problem.shape[2]), workers, "Stage 1")
        first = label(stage, problem.errors(stage, workers))
    regressors = design.matrix[:, :, None] * splines.design(position)[:, None]
    for _ in range(1 if first.n_subjects >= _AMPLE_SUBJECTS * regressors[0].size else 2):
        fitted = np.tensordot(regressors, stage.coefficients, axes=2)
        covariance = _decompose(_residuals(curves, fitted, smoother), settings, workers)
        with workers:
            stage = problem.solve(_working(covariance, smoother), workers, "Stage 2")
    with workers:
        errors = problem.errors(stage, workers)
    result = label(stage, errors)

    notes = []
    if empty.any():
        notes.append(
            f"{empty.sum()} curves have no observed value and play no part, the first in row "
            f"{empty.argmax()}."
        )
    if not stage.converged:
        notes.append("The search for the smoothing parameters stopped short of GCV's minimum.")
    if result.n_subjects < _FEW_SUBJECTS:
        notes.append(
            f"The standard errors rest on {result.n_subjects} subjects; with fewer than "
            f"{_FEW_SUBJECTS} they are rough, and bands may cover too little."
        )
    notes += scarcity_notes(design.names, errors[1])
    warn(*notes)
    return replace(result, first_stage=first, working_covariance=covariance, warnings=tuple(notes))


def _index_values(curves: Curves, index: Any) -> tuple[str, np.ndarray]:
    """Return the index's name, and its value for each curve."""
    if not pd.api.types.is_list_like(index):
        table = curves.table
        if index not in table.columns:
            raise InputError(
                f"{option('index', index)} is not a column; choose among "
                f"{', '.join(map(str, table.columns))}, or give a number for each curve."
            )
        index = table[index]
    name = "index" if getattr(index, "name", None) is None else str(index.name)
    values = as_numbers(index, f"The index {name!r}").astype(float)
    if values.shape != (len(curves),):
        raise InputError(
            f"index has shape {values.shape}; give one number for each of the {len(curves)} curves."
        )
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"The index {name!r} is missing or infinite in {bad.sum()} rows, first in row "
            f"{bad.argmax()}; fill it in, or select the complete rows first."
        )
    return name, values


def _check_terms(design: FixedDesign, name: str, index: np.ndarray, seen: np.ndarray) -> None:
    """Refuse terms whose surfaces cannot be told apart, even as straight lines in the index."""
    if not design.names:
        raise InputError(
            f"{option('formula', design.formula)} has no term; leave it out for the mean alone."
        )
    index, covariates = index[seen], design.matrix[seen]
    if np.ptp(index) == 0:
        raise InputError(
            f"The index {name!r} is {index[0]:g} for all curves; give one that varies."
        )
    lines = np.hstack([covariates, covariates * (index - index.mean())[:, None]])
    slopes = [f"index {name}" if t == "Intercept" else f"{t} x {name}" for t in design.names]
    try:
        check_full_rank(lines, design.names + slopes)
    except InputError as error:
        raise InputError(f"Every surface already varies with {name!r}. {error}") from error


def _residuals(curves: Curves, fitted: np.ndarray, smoother: Smoother) -> Curves:
    """Subtract each curve's mean, given in the smoother's coordinates."""
    residuals = np.empty(curves.values.shape, dtype=np.float32)
    for rows in row_slices(*curves.values.shape):
        residuals[rows] = curves.values[rows] - fitted[rows] @ smoother.orthonormal.T
    return curves.with_values(residuals)


def _decompose(residuals: Curves, settings: dict[str, Any], workers: Workers) -> Fit:
    """Run `mfpca` on the residuals, with every component."""
    options = mfpca_settings(settings["periodic"], explained=1.0, knots=settings["knots"])
    fit = run_fit(
        CheckedStudy.of(residuals, "gaussian", options | {"survey": settings["survey"]}), workers
    )
    # The sandwich holds under any working covariance, so doubts about it stay with it.
    return replace(
        fit, internals=replace(fit.internals, score_covariance=None, covariance_row=None)
    )


def _working(fit: Fit, smoother: Smoother) -> WorkingCovariance:
    """Return the decomposition's covariances in the smoother's coordinates."""
    roots = {
        name: smoother.orthonormal.T @ (level.eigenfunctions * level.eigenvalues**0.5).to_numpy()
        for name, level in fit.levels.items()
    }
    variance = sum(level.eigenvalues.sum() for level in fit.levels.values())
    noise = max(fit.noise_variance or 0.0, _LEAST_NOISE * variance)
    return WorkingCovariance(roots["subject"], roots.get("visit", roots["subject"][:, :0]), noise)
