"""The mean and the covariate effects of Gaussian curves, and their errors.

The estimate regresses the completed curves on the design. An imputed cell follows the estimate,
and so adds nothing to its precision: the equations' derivative is that of complete curves, less
what the imputation takes from the estimate itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.decomposition.projected import GaussianModel, Projected, factorised
from gmfpca.inference.sandwich import Equations, sandwich
from gmfpca.inference.smoothing import bias_root, shrink
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up

_MOST_KEPT = 1 - 1e-9  # keeps the equations solvable where no observed cell informs a term


class Effects(NamedTuple):
    """Smoothed least squares; each array is terms x the smoother's coordinates."""

    coordinates: np.ndarray
    kept: np.ndarray  # the share of each that smoothing leaves
    bias_variance: np.ndarray

    @classmethod
    def of(
        cls,
        raw: np.ndarray,
        outside: np.ndarray,
        smoothing_group: np.ndarray,
        smoother: Smoother,
    ) -> "Effects":
        """Smooth raw coefficients, whose squares ``outside`` the splines are noise."""
        kept, bias_variance = np.empty((2, *raw.shape))
        for group in np.unique(smoothing_group):
            terms = smoothing_group == group
            energy = np.mean(raw[terms] ** 2, axis=0)
            kept[terms], bias_variance[terms] = shrink(smoother, energy, outside[terms].mean())
        return cls(raw * kept, kept, bias_variance)


class _Imputation:
    """How the missing cells of a block's subjects follow a change in their fixed effects."""

    def __init__(self, block: Projected, model: GaussianModel) -> None:
        self.subjects = np.flatnonzero(block.groups.sum(block.n_missing))
        arrow, rows = factorised(block, self.subjects, model)
        self.groups, self.design, self.gaps = (
            arrow.groups,
            block.design[rows],
            block.gap_bands(rows),
        )
        self.banded, self.n_top = model.banded, model.n_top
        roots = arrow.spline_roots(model.loadings)
        # The observed cells move the whitened scores, and those move the missing cells.
        self.to_scores, self.to_gaps = (
            np.ascontiguousarray(self.banded.multiply(bands, roots))
            for bands in ((model.complete - self.gaps) / model.noise, self.gaps)
        )

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply its subjects' vectors, subjects x any x terms x splines, by what they lose."""
        groups, top = self.groups, slice(self.n_top)
        means = (self.design[:, None, None] @ vectors[groups.codes])[:, :, 0].swapaxes(1, 2)
        scores = self.to_scores.swapaxes(1, 2) @ means
        scores[:, top] = groups.sum(scores[:, top])[groups.codes]
        lost = self.banded.multiply(self.gaps, means) - self.to_gaps @ scores
        return groups.cross(self.design, lost).transpose(0, 3, 1, 2)

    def total(self) -> np.ndarray:
        """Return the information lost by all subjects together."""
        design, size = self.groups.weighed(self.design, 0.5), self.banded.size
        sides = self.to_gaps, self.to_scores
        left, right = (side[:, :, self.n_top :] for side in sides)
        own = self.banded.dense(self.gaps) - left @ right.swapaxes(1, 2)
        total = np.tensordot(design[:, :, None] * design[:, None], own, (0, 0)).swapaxes(1, 2)
        left, right = (self.groups.cross(design, side[:, :, : self.n_top]) for side in sides)
        return (total - np.tensordot(left, right, ([0, 3], [0, 3]))).reshape(
            -1, len(design.T) * size
        )


def _lost_information(block: Projected, model: GaussianModel) -> Any:
    return _Imputation(block, model).total() if block.n_missing.any() else 0.0


def _run(
    block: Projected, residuals: np.ndarray, model: GaussianModel, task: Callable[[Equations], Any]
) -> Any:
    """Run a task on a block's equations; ``residuals`` holds B'r of its completed curves."""
    groups, design, whole = block.groups, block.design, model.banded.dense(model.complete[0])
    cross = groups.cross(design, design)[:, None]
    imputation = _Imputation(block, model) if block.n_missing.any() else None

    def information(vectors: np.ndarray) -> np.ndarray:
        by_term = vectors.reshape(*vectors.shape[:2], -1, len(whole))
        product = cross @ (by_term.reshape(-1, len(whole)) @ whole).reshape(by_term.shape)
        if imputation:
            product[imputation.subjects] -= imputation.times(by_term[imputation.subjects])
        return groups.weighed(product.reshape(vectors.shape))

    scores = groups.cross(design, residuals).reshape(len(groups), -1)
    return task(Equations(groups.weighed(scores), information))


def effect_errors(
    blocks: list[Any],
    residuals: list[np.ndarray],
    effects: Effects,
    unscaled: np.ndarray,
    model: GaussianModel,
    smoother: Smoother,
    contrasts: np.ndarray,
    workers: Workers,
    survey: SampleDesign | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squared error of the spline coefficients, and the contrasts' freedom.

    ``residuals`` holds each block's coordinates, ``unscaled`` is the inverse of X'WX, and ``model``
    is the one that imputed.
    """
    change, kept = smoother.to_coefficients, np.minimum(effects.kept, _MOST_KEPT)
    smoothing = linalg.block_diag(*(change * own @ change.T for own in kept))
    inverse = smoothing @ np.kron(unscaled, np.eye(len(change)))
    bias = linalg.block_diag(*(change @ bias_root(*term) for term in zip(*effects, strict=True)))
    lost = add_up(workers.map(_lost_information, blocks, model))
    if np.any(lost):
        feedback = linalg.lu_factor(np.eye(len(inverse)) - inverse @ lost)
        inverse, bias = linalg.lu_solve(feedback, inverse), linalg.lu_solve(feedback, bias)
    to_products = smoother.orthonormal.T @ smoother.design
    products = [part @ to_products for part in residuals]
    found = sandwich(
        lambda task: workers.map(_run, blocks, model, task, states=products),
        inverse,
        contrasts,
        survey,
    )
    return found.covariance + bias @ bias.T, found.freedom
