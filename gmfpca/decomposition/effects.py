"""The mean and the covariate effects of Gaussian curves, and their errors.

The estimate regresses the completed curves on the design. An imputed cell follows the estimate,
and so adds nothing to its precision: the equations' derivative is that of complete curves, less
what the imputation takes from the estimate itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.decomposition.projected import GaussianModel, Projected
from gmfpca.inference.sandwich import Equations, sandwich
from gmfpca.inference.smoothing import bias_root, shrink
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.solver import spans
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
    """How the missing cells of a block's clusters follow a change in their fixed effects."""

    def __init__(self, whole: Projected, model: GaussianModel) -> None:
        self.block, self.clusters, _ = whole.with_gaps
        (kind, gaps), curves = self.block.kinds, np.arange(len(self.block.design))
        roots = np.hstack(self.block.predict(model)[0].errors(curves, model.loadings))
        self.gaps = model.banded.dense(gaps)[kind]
        # The observed cells move the whitened scores, and those move the missing cells.
        self.to_gaps = roots @ self.gaps
        self.to_scores = (roots @ model.banded.dense(model.complete) - self.to_gaps) / model.noise
        *self.upper, (_, self.own) = zip(
            self.block.sums.design.groupings, spans(model.sizes), strict=True
        )

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply its clusters' vectors, clusters x any x terms x splines, by what they lose."""
        groups, design = self.block.groups, self.block.design
        means = (design[:, None, None] @ vectors[groups.codes])[:, :, 0].swapaxes(1, 2)
        scores = self.to_scores @ means
        for grouping, at in self.upper:
            scores[:, at] = grouping.spread(grouping.sum(scores[:, at]))
        lost = self.gaps @ means - self.to_gaps.swapaxes(1, 2) @ scores
        return groups.cross(design, lost).transpose(0, 3, 1, 2)

    def total(self) -> np.ndarray:
        """Return the information lost by all clusters together."""
        design, sides = (
            self.block.groups.weighed(self.block.design, 0.5),
            (self.to_gaps, self.to_scores),
        )
        own = self.gaps - self.to_gaps[:, self.own].swapaxes(1, 2) @ self.to_scores[:, self.own]
        total = np.tensordot(design[:, :, None] * design[:, None], own, (0, 0)).swapaxes(1, 2)
        for grouping, at in self.upper:
            groups, order = Groups.sorting(grouping.codes)
            left, right = (groups.cross(design[order], side[order, at]) for side in sides)
            total -= np.tensordot(left, right, ([0, 2], [0, 2]))
        return total.reshape(-1, design.shape[1] * own.shape[1])


def _lost_information(block: Projected, model: GaussianModel) -> Any:
    return _Imputation(block, model).total() if block.n_missing.any() else 0.0


def _run(
    block: Projected, residuals: np.ndarray, model: GaussianModel, task: Callable[[Equations], Any]
) -> Any:
    """Run a task on a block's equations; ``residuals`` holds B'r of its completed curves."""
    groups, design, whole = block.groups, block.design, model.banded.dense(model.complete)
    cross = groups.cross(design, design)[:, None]
    imputation = _Imputation(block, model) if block.n_missing.any() else None

    def information(vectors: np.ndarray) -> np.ndarray:
        by_term = vectors.reshape(*vectors.shape[:2], -1, len(whole))
        product = cross @ (by_term.reshape(-1, len(whole)) @ whole).reshape(by_term.shape)
        if imputation:
            product[imputation.clusters] -= imputation.times(by_term[imputation.clusters])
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
