"""The functional Cox model on arrays: transform, expand, and fit with chosen smoothness."""

from dataclasses import dataclass

import numpy as np

from gmfpca.errors import InputError
from gmfpca.numerics.splines import Smoother
from gmfpca.regression.cox.likelihood import Estimate, column_scales, row_sums
from gmfpca.regression.cox.risk_sets import RiskSets
from gmfpca.regression.cox.smoothing import fit_smooth
from gmfpca.regression.cox.surface import SurfaceBasis
from gmfpca.regression.cox.surface_error import Penalised
from gmfpca.regression.cox.transforms import Transformation

_KEPT_ORDER_STATISTICS = 1000  # enough to count the subjects near a value to a tenth of a percent


@dataclass(frozen=True)
class Predictors:
    """What is known of each subject at baseline."""

    curves: np.ndarray  # subjects x points, complete
    covariates: np.ndarray  # subjects x terms, without an intercept
    given: np.ndarray  # subjects x columns that the transformation is conditioned on

    def select(self, rows: np.ndarray) -> "Predictors":
        """Return some of the subjects."""
        return Predictors(self.curves[rows], self.covariates[rows], self.given[rows])


@dataclass(frozen=True)
class Specification:
    """The choices that define a model, apart from its data."""

    smoother: Smoother  # over the grid
    value_size: int | None  # splines over the values; None for the linear model
    transform: str
    may_bend: np.ndarray  # which of the given columns may have a smooth effect


@dataclass(frozen=True)
class FunctionalFit:
    """A fitted model. The estimate's columns are the covariates, then the surface's."""

    specification: Specification
    predictors: Predictors
    transformation: Transformation
    basis: SurfaceBasis
    estimate: Estimate
    functional_term: np.ndarray  # subjects
    edf: float  # of the surface
    order_statistics: np.ndarray  # of the transformed curves: up to 1,000 ranks x points

    def linear_predictor(self, new: Predictors) -> np.ndarray:
        """Return each subject's log hazard ratio to the baseline."""
        transformed = self.transformation.apply(new.curves, new.given)
        design = np.hstack([new.covariates, self.basis.design(transformed)])
        return row_sums(design, self.estimate.coefficients)

    @property
    def surface_coefficients(self) -> np.ndarray:
        """Those that follow the covariates'."""
        return self.estimate.coefficients[self.predictors.covariates.shape[1] :]


def _check_identified(covariates: np.ndarray, free: np.ndarray) -> None:
    """Refuse covariates that repeat the part of the surface that no penalty holds."""
    known = (covariates - covariates.mean(axis=0)) / column_scales(covariates)
    unexplained = free - known @ np.linalg.lstsq(known, free, rcond=None)[0]
    before, after = (
        np.linalg.matrix_rank(columns, tol=1e-6 * np.sqrt(len(free)))
        for columns in (free, unexplained)
    )
    if after < before:
        raise InputError(
            "The formula's terms determine each curve's average (or linear trend), which the "
            "surface already holds; remove the term that summarises the curve."
        )


def _order_statistics(curves: np.ndarray) -> np.ndarray:
    kept = min(len(curves), _KEPT_ORDER_STATISTICS)
    ranks = ((np.arange(kept) + 0.5) * len(curves) / kept).astype(np.int64)
    blocks = np.array_split(curves, min(1 + (curves.size >> 22), curves.shape[1]), axis=1)
    return np.hstack([np.sort(block, axis=0)[ranks] for block in blocks])


def fit_functional(
    sets: RiskSets, predictors: Predictors, model: Specification
) -> tuple[FunctionalFit, Penalised]:
    """Fit log hazard = baseline + covariates @ beta + the grid's average of F(s, h(X(s)))."""
    curves, covariates, given = predictors.curves, predictors.covariates, predictors.given
    transformation = Transformation.learn(
        model.transform, curves, model.smoother.weights, given, model.may_bend
    )
    transformed = transformation.apply(curves, given)
    if not np.ptp(transformed, axis=0).any():
        raise InputError("Every subject has the same curve, so it cannot predict; check values.")
    basis, integrals = SurfaceBasis.learn(transformed, model.smoother, model.value_size)
    n_terms = covariates.shape[1]
    if n_terms:
        _check_identified(covariates, integrals[:, ~basis.roughness.any(axis=0)])

    design = np.hstack([covariates, integrals])
    # One scale for the whole surface, which its penalties need.
    surface_scale = np.full(integrals.shape[1], integrals.std(axis=0).max())
    scale = np.concatenate([column_scales(covariates), surface_scale])
    roughness = np.pad(basis.roughness, ((0, 0), (n_terms, 0)))
    columns = (design - design.mean(axis=0)) / scale
    maximum = fit_smooth(sets, columns, roughness)
    estimate = Estimate.of(sets, design, scale, maximum)
    fit = FunctionalFit(
        model,
        predictors,
        transformation,
        basis,
        estimate,
        integrals @ estimate.coefficients[n_terms:],
        float(np.sum(maximum.covariance[n_terms:] * maximum.information[n_terms:])),
        _order_statistics(transformed),
    )
    return fit, Penalised(columns, scale, roughness, maximum)
