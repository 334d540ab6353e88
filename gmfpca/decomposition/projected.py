"""Gaussian curves reduced to their spline projections, and what follows from those alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.multilevel import transformed
from gmfpca.numerics.arrow import Arrow, outer_sum
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother


@dataclass(frozen=True)
class Projected:
    """A block of subjects, less a pilot mean. Missing cells count as zero."""

    groups: Groups
    design: np.ndarray  # curves x terms
    weights: np.ndarray  # subjects x 2, from `subject_weights`
    projection: np.ndarray  # curves x splines: B'y
    squares: np.ndarray  # curves: y'y
    n_missing: np.ndarray  # curves
    gaps: np.ndarray  # incomplete curves x pairs: the band of B'B over the missing cells

    def gap_bands(self, rows: np.ndarray) -> np.ndarray:
        """Return the missing cells' band for any rows, zero for a complete curve."""
        incomplete = self.n_missing > 0
        padded = np.vstack([self.gaps, np.zeros((1, self.gaps.shape[1]))])
        return padded[np.where(incomplete, np.cumsum(incomplete) - 1, -1)[rows]]


@dataclass(frozen=True)
class GaussianModel:
    """The mixed model, in B-spline coefficients."""

    banded: Banded
    complete: np.ndarray  # the band of B'B
    fixed: np.ndarray  # terms x splines, less the pilot mean
    loadings: np.ndarray  # components x splines
    variances: np.ndarray
    n_top: int
    noise: float
    inflation: float = 1.0  # `noise` is this many times the variance of a cell


class Completed(NamedTuple):
    """A block's curves with the missing cells at their expectations, and what that leaves out."""

    projection: np.ndarray  # curves x splines
    squares: float  # the expected trace of the total covariance, before centring
    total: np.ndarray  # the missing cells' conditional covariance, weighted as each estimator does
    within: np.ndarray


def project(
    part: tuple[Observations, np.ndarray],
    _: None,
    pilot: np.ndarray,
    smoother: Smoother,
    banded: Banded,
) -> tuple[Projected, np.ndarray]:
    """Reduce a block; also measure what share of the roughness lies within subjects."""
    block, weights = part
    y = block.load(float)[0]
    y -= pilot
    missing = np.isnan(y)
    n_missing = missing.sum(axis=1)
    y[missing] = 0
    projection, squares = y @ smoother.design, np.einsum("ck,ck->c", y, y)
    gaps = banded.gram(missing[n_missing > 0].astype(float))
    projected = Projected(block.groups, block.design, weights, projection, squares, n_missing, gaps)

    whole = np.flatnonzero((block.groups.sum(n_missing) == 0) & (block.groups.sizes > 1))
    if not len(whole):
        return projected, np.zeros(2)
    groups, rows = block.groups.select(whole)
    coordinates = projection[rows] @ smoother.to_coefficients
    outside = groups.sum(squares[rows] - np.sum(coordinates**2, axis=1))
    sums = groups.sum(y if len(rows) == len(y) else y[rows])
    of_sums = np.einsum("sk,sk->s", sums, sums) - np.sum(groups.sum(coordinates) ** 2, axis=1)
    within = weights[whole, 1] @ (outside - of_sums / groups.sizes)
    return projected, np.array([within, weights[whole, 1] @ (outside * (1 - 1 / groups.sizes))])


def factorised(
    block: Projected, subjects: np.ndarray, model: GaussianModel
) -> tuple[Arrow, np.ndarray]:
    """Return the posterior precision of some subjects' scores, and their rows."""
    groups, rows = block.groups.select(subjects)
    observed = (model.complete - block.gap_bands(rows)) / model.noise
    hessian = observed @ model.banded.sandwich(model.loadings)
    return Arrow.factor(hessian, model.variances, model.n_top, groups), rows


def _gradient(block: Projected, rows: np.ndarray, model: GaussianModel) -> np.ndarray:
    fixed = (block.design[rows] @ model.fixed)[:, :, None]
    explained = model.banded.multiply(model.complete - block.gap_bands(rows), fixed)[:, :, 0]
    return (block.projection[rows] - explained) @ model.loadings.T / model.noise


def mixed_model_scores(
    block: Projected, model: GaussianModel
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the mixed model equations: the scores, their distinct covariances, each curve's one.

    Complete subjects with equally many visits share one factorisation.
    """
    groups = block.groups
    kind = np.where(groups.sum(block.n_missing) == 0, -groups.sizes, np.arange(len(groups)))
    _, examples, example_of = np.unique(kind, return_index=True, return_inverse=True)
    arrow = factorised(block, examples, model)[0]
    like = arrow.groups.select(example_of)[1]
    rows = np.arange(len(like))
    scores = Arrow(arrow.root.T.take(like, 2).T, groups, model.n_top).solve(
        _gradient(block, rows, model)
    )
    like = np.where(kind[groups.codes] < 0, like[groups.starts[groups.codes]], like)
    used, row_of_curve = np.unique(like, return_inverse=True)
    return scores, np.ascontiguousarray(arrow.covariance()[used]), row_of_curve


def complete(block: Projected, model: GaussianModel | None) -> Completed:
    """Fill the missing cells in by their conditional expectations: the E step."""
    size, curve_weight = block.projection.shape[1], block.weights[block.groups.codes, 0]
    subjects = np.flatnonzero(block.groups.sum(block.n_missing))
    squares = curve_weight @ block.squares
    if model is None or not len(subjects):
        return Completed(block.projection, squares, *np.zeros((2, size, size)))
    arrow, rows = factorised(block, subjects, model)
    groups, gaps, banded = arrow.groups, block.gap_bands(rows), model.banded
    scores = arrow.solve(_gradient(block, rows, model))
    predicted = block.design[rows] @ model.fixed + scores @ model.loadings
    roots, white = arrow.spline_roots(model.loadings), model.noise / model.inflation
    filled = banded.multiply(gaps, predicted[:, :, None])[:, :, 0]
    spread = banded.multiply(gaps, roots)
    projection = block.projection.copy()
    projection[rows] += filled
    added = np.sum(filled * predicted, axis=1) + np.sum(spread * roots, axis=(1, 2))
    squares += curve_weight[rows] @ (added + white * block.n_missing[rows])

    # The subject's part of the uncertainty is shared by its curves, like a curve; the rest is not.
    weights = block.weights[subjects]
    shared = spread[:, :, : model.n_top]
    parts = transformed(shared.reshape(len(rows), size * model.n_top), groups, weights)
    own_weights = (weights * np.column_stack([np.ones(len(groups)), 1 - 1 / groups.sizes])).T
    total, within = (
        outer_sum(part.reshape(shared.shape))
        + outer_sum(spread[:, :, model.n_top :] * np.sqrt(weight)[:, None, None])
        + white * banded.dense(weight @ gaps)
        for part, weight in zip(parts, own_weights[:, groups.codes], strict=True)
    )
    return Completed(projection, squares, total, within)
