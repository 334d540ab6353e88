"""Gaussian curves reduced to their spline projections, and the prediction of missing cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.moments import PairSums
from gmfpca.decomposition.prediction import Prediction, identical_rows
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.solver import spans


@dataclass(frozen=True)
class GaussianModel:
    """The mixed model, in B-spline coefficients."""

    banded: Banded
    complete: np.ndarray  # the band of B'B
    fixed: np.ndarray  # terms x splines, less the pilot mean
    loadings: np.ndarray  # the functions of `Prediction` x splines
    sizes: list[int]  # the number of scores at each level
    noise: float
    inflation: float = 1.0  # `noise` is this many times the variance of a cell


@dataclass(frozen=True)
class Projected:
    """A block of clusters, less a pilot mean. Missing cells count as zero."""

    groups: Groups
    sums: PairSums  # with the levels
    design: np.ndarray  # curves x terms
    projection: np.ndarray  # curves x splines: B'y
    n_missing: np.ndarray  # curves
    gaps: np.ndarray  # incomplete curves x pairs: the band of B'B over the missing cells

    @cached_property
    def incomplete(self) -> np.ndarray:
        """The curves with gaps."""
        return np.flatnonzero(self.n_missing)

    @cached_property
    def of_incomplete(self) -> PairSums:
        """What those add to the moments."""
        return self.sums.select(self.incomplete)

    @cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each curve's kind, and each kind's band of missing cells; the first is complete."""
        kind, alike = np.zeros(len(self.n_missing), int), identical_rows(self.gaps)
        kind[self.incomplete] = 1 + alike.codes
        return kind, np.vstack([np.zeros(self.gaps.shape[1]), self.gaps[alike.first]])

    @cached_property
    def with_gaps(self) -> tuple["Projected", np.ndarray, np.ndarray]:
        """The clusters that have a gap, their numbers and their rows."""
        clusters = np.flatnonzero(self.groups.sum(self.n_missing))
        groups, rows = self.groups.select(clusters)
        own = self.design[rows], self.projection[rows], self.n_missing[rows]
        return Projected(groups, self.sums.select(rows), *own, self.gaps), clusters, rows

    def predict(self, model: GaussianModel) -> tuple[Prediction, np.ndarray]:
        """Return the scores' posterior, and each curve's weight of each loading."""
        (kind, gaps), banded, loadings = self.kinds, model.banded, model.loadings
        observed, grams = (model.complete - gaps) / model.noise, []
        for some in row_slices(len(gaps), banded.size**2):
            grams.append(loadings @ (banded.dense(observed[some]) @ loadings.T))
        prediction = Prediction(self.sums.design, model.sizes, kind, np.concatenate(grams))
        fixed = self.design @ model.fixed
        residual = self.projection - fixed @ banded.dense(model.complete)
        residual[self.incomplete] += self.in_gaps(fixed[self.incomplete], banded)
        return prediction, prediction.means(residual @ loadings.T / model.noise)

    def in_gaps(self, coefficients: np.ndarray, banded: Banded) -> np.ndarray:
        """Project a spline for each incomplete curve, over its missing cells alone."""
        return banded.times(self.gaps, coefficients[:, None])[:, 0]


def mixed_model_scores(
    block: Projected, model: GaussianModel, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the scores, their distinct covariances (upper triangles), and each curve's one.

    The design has no slopes, and ``sds`` are the scores' prior SDs.
    """
    prediction, scores = block.predict(model)
    distinct, (first, second) = prediction.distinct(), np.triu_indices(len(sds))
    roots = np.hstack(prediction.errors(distinct.first, np.diag(sds)))
    return scores * sds, (roots.swapaxes(1, 2) @ roots)[:, first, second], distinct.codes


class Completed(NamedTuple):
    """A block's missing cells at their expectations, and what that leaves out."""

    predicted: np.ndarray  # incomplete curves x splines: the coefficients that fill the gaps
    filled: np.ndarray  # the same: what that adds to their projections
    rough: np.ndarray  # incomplete curves: the errors' expected squares outside the splines
    sums: np.ndarray  # blocks x size x size: what the errors add to the `PairSums`, in coordinates


def complete(whole: Projected, model: GaussianModel, change: np.ndarray) -> Completed:
    """Fill the missing cells in by their conditional expectations: the E step.

    ``change`` takes projections to coordinates. The moments take a level's errors for independent
    between its groups. That is exact for a nested design, and in a crossed one neglects only the
    correlation of different groups.
    """
    block, banded, white = whole.with_gaps[0], model.banded, model.noise / model.inflation
    (prediction, weights), curves, sums = (
        block.predict(model),
        block.incomplete,
        block.of_incomplete,
    )
    predicted = block.design[curves] @ model.fixed + weights[curves] @ model.loadings
    errors = [np.empty((len(curves), size, banded.size)) for size in model.sizes]
    inside = (change @ change.T)[banded.first, banded.second] * (
        2 - (banded.first == banded.second)
    )
    rough = white * (block.n_missing[curves] - block.gaps @ inside)
    for some in row_slices(len(curves), max(banded.size, len(model.loadings)) ** 2, 1 << 17):
        upper, own = prediction.errors(curves[some], model.loadings)
        gaps, by_level = banded.dense(block.gaps[some]), [upper[:, at] for at in spans(model.sizes)]
        for roots, out in zip([*by_level[:-1], own], errors, strict=True):
            projected = roots @ gaps
            out[some] = (projected.reshape(-1, banded.size) @ change).reshape(roots.shape)
            rough[some] += np.einsum("cks,cks->c", projected, roots)
            rough[some] -= np.einsum("cks,cks->c", out[some], out[some])
    added = white * change.T @ banded.dense(sums.independent @ block.gaps) @ change
    added += sum(sums.of(own, k) for k, own in enumerate(errors) if own.size)
    return Completed(predicted, block.in_gaps(predicted, banded), rough, added)
