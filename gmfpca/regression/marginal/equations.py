"""The estimating equations of a block of subjects, through the structure of their covariance.

A subject's covariance is V = J (x) between + I (x) within + noise. Both functional parts lie in
the splines' span, so the Woodbury identity, once for visits and once for subjects, applies the
inverse of V with matrices no larger than the basis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmfpca.inference.sandwich import Equations
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother

_CURVES_A_BLOCK = 256  # each holds a size x size precision


class WorkingCovariance(NamedTuple):
    """Roots of the two covariances in the smoother's coordinates, and the noise variance."""

    between: np.ndarray  # size x rank
    within: np.ndarray  # size x rank
    noise: float

    @classmethod
    def independence(cls, size: int) -> "WorkingCovariance":
        """Return the identity."""
        return cls(np.zeros((size, 0)), np.zeros((size, 0)), 1.0)


class Projected(NamedTuple):
    """Curves reduced to sums over their observed cells."""

    groups: Groups
    design: np.ndarray  # curves x regressors
    projection: np.ndarray  # curves x splines: B'y
    squares: np.ndarray  # curves: y'y
    n_missing: np.ndarray  # curves
    gaps: np.ndarray  # incomplete curves x pairs: the band of B'B over the missing cells


class Block(NamedTuple):
    """Some subjects with a similar index, so that few of the regressors concern them."""

    curves: Projected  # its design holds the regressors that are not all zero here
    places: np.ndarray  # their coefficients' places in the flattened regressors x size matrix
    subjects: np.ndarray  # their numbers
    weight: np.ndarray  # subjects


def split(data: Observations, index: np.ndarray) -> list[Observations]:
    """Arrange the subjects in blocks by their mean index."""
    groups = data.groups
    by_index = np.argsort(groups.sum(index[data.rows]) / groups.sizes, kind="stable")
    parts = Groups.of_sizes(groups.sizes[by_index]).split(_CURVES_A_BLOCK)
    return [data.clusters(by_index[part]) for part in parts]


def reduce(
    data: Observations,
    subject: np.ndarray,
    weight: np.ndarray,
    offset: float,
    smoother: Smoother,
    banded: Banded,
) -> Block:
    """Take the one pass over a block's cells, less ``offset``; ``subject`` has the rows' codes."""
    used, size = np.flatnonzero(data.design.any(axis=0)), smoother.splines.size
    y = data.load(float)[0] - offset
    missing = np.isnan(y)
    y[missing], n_missing = 0, missing.sum(axis=1)
    sums = y @ smoother.design, np.einsum("ck,ck->c", y, y), n_missing
    gaps = banded.gram(missing[n_missing > 0].astype(float))
    curves = Projected(data.groups, data.design[:, used], *sums, gaps)
    subjects = subject[data.rows[data.groups.starts[:-1]]]
    return Block(
        curves, (used[:, None] * size + np.arange(size)).ravel(), subjects, weight[subjects]
    )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _woodbury_root(precision: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return R with R R' = root (I + root' precision root)^-1 root', for a stack of precisions."""
    inner = root.T @ precision @ root + np.eye(root.shape[1])
    return root @ np.linalg.inv(np.linalg.cholesky(inner)).swapaxes(1, 2)


class _Weighted:
    """A block's curves under the inverse of the working covariance, times a survey's weights."""

    def __init__(self, block: Block, smoother: Smoother, working: WorkingCovariance) -> None:
        curves, change = block.curves, smoother.to_coefficients
        self.block, self.subjects, self.regressors = block, curves.groups, curves.design
        # Complete curves share the first of the table of Q'Q.
        kind = np.cumsum(curves.n_missing > 0) * (curves.n_missing > 0)
        gaps = change.T @ Banded.of(smoother.design, float).dense(curves.gaps) @ change
        grams = (np.eye(len(change)) - np.concatenate([0 * change[None], gaps])) / working.noise
        data = curves.projection @ change / working.noise
        visit_root = _woodbury_root(grams, working.within)
        absorbed = grams @ visit_root
        by_visit = _times(visit_root.swapaxes(1, 2)[kind], data)
        # Each curve's precision and data, with its visit function integrated out.
        self.precision = (grams - absorbed @ absorbed.swapaxes(1, 2))[kind]
        self.data = (data - _times(absorbed[kind], by_visit))[:, :, None]
        self.subject_root = _woodbury_root(self.subjects.sum(self.precision), working.between)
        self.absorbed = self.precision @ self.subject_root[self.subjects.codes]
        squares = self.subjects.sum(curves.squares / working.noise - np.sum(by_visit**2, axis=1))
        self.squares = block.weight @ (
            squares - np.sum(self._by_subject(self.data) ** 2, axis=(1, 2))
        )

    def _by_subject(self, weighted: np.ndarray) -> np.ndarray:
        return self.subject_root.swapaxes(1, 2) @ self.subjects.sum(weighted)

    def scores(self, weighted: np.ndarray) -> np.ndarray:
        """Return subjects x any x places of X' V^-1 y, from curves x size x any, like `data`."""
        left = weighted - self.absorbed @ self._by_subject(weighted)[self.subjects.codes]
        products = self.subjects.cross(self.regressors, left).transpose(0, 3, 1, 2)
        return products.reshape(*products.shape[:2], -1) * self.block.weight[:, None, None]

    def information_times(self, coefficients: np.ndarray) -> np.ndarray:
        """Multiply subjects x any x places by each subject's X' V^-1 X."""
        own = coefficients.reshape(*coefficients.shape[:2], -1, self.data.shape[1])
        means = (self.regressors[:, None, None] @ own[self.subjects.codes])[:, :, 0]
        return self.scores(self.precision @ means.swapaxes(1, 2))

    def information(self) -> np.ndarray:
        """Return X' V^-1 X, summed over the subjects."""
        regressors, total = self.regressors, len(self.block.places)
        regressors = regressors * np.sqrt(self.block.weight)[self.subjects.codes, None]
        pairs = regressors[:, :, None] * regressors[:, None, :]
        direct = np.tensordot(pairs, self.precision, axes=(0, 0)).transpose(0, 2, 1, 3)
        shared = self.subjects.cross(regressors, self.absorbed)
        flat = np.moveaxis(shared, 0, 2).reshape(total, len(shared) * shared.shape[3])
        return direct.reshape(total, total) - flat @ flat.T


def normal_equations(
    block: Block, smoother: Smoother, working: WorkingCovariance
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the block's X' V^-1 X and X' V^-1 y, at its places, and y' V^-1 y."""
    weighted = _Weighted(block, smoother, working)
    return weighted.information(), weighted.scores(weighted.data).sum(axis=(0, 1)), weighted.squares


def run_on_equations(
    block: Block,
    smoother: Smoother,
    working: WorkingCovariance,
    coefficients: np.ndarray,
    task: Callable[[Equations], Any],
) -> Any:
    """Run a task of `sandwich` on the block's estimating equations, at some coefficients."""
    weighted = _Weighted(block, smoother, working)
    fitted = np.tile(coefficients[block.places], (len(block.curves.groups), 1, 1))
    scores = weighted.scores(weighted.data) - weighted.information_times(fitted)
    return task(Equations(scores[:, 0], weighted.information_times, block.places))
