"""The moments of curves that arrive a few grid points at a time, as the local fits' do."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.multilevel import Moments, covariances, subject_weights
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.splines import Smoother, Splines


class _Part(NamedTuple):
    splines: np.ndarray  # the few B-splines that live on these points
    projection: np.ndarray  # those splines x curves
    squares: np.ndarray  # the traces of the total and within-subject covariances there


def _digest(
    splines: Splines, grid: np.ndarray, columns: np.ndarray, points: np.ndarray, groups: Groups
) -> _Part:
    design = splines.design(grid[points])
    alive = np.flatnonzero(design.any(axis=0))
    weights = subject_weights(groups.sizes, "curve")
    squares, of_sums = np.zeros(len(groups)), np.zeros(len(groups))
    projection = np.zeros((len(alive), columns.shape[1]))
    for start in range(0, len(points), 8):
        part = columns[start : start + 8].astype(float)
        projection += design[start : start + 8, alive].T @ part
        squares += groups.sum(np.einsum("pc,pc->c", part, part))
        of_sums += np.square(np.add.reduceat(part, groups.starts[:-1], axis=1)).sum(axis=0)
    traces = [weights[:, 0] @ squares, weights[:, 1] @ (squares - of_sums / groups.sizes)]
    return _Part(alive, projection, np.array(traces))


class StreamedMoments:
    """Adds up centred curves' spline projections; `digest` runs on the workers, `collect` here."""

    def __init__(self, smoother: Smoother, grid: np.ndarray, groups: Groups) -> None:
        self.digest = partial(_digest, smoother.splines, grid)
        self._smoother, self._groups = smoother, groups
        self._projection = np.zeros((smoother.splines.size, groups.starts[-1]))
        self._squares = np.zeros(2)

    def collect(self, part: _Part) -> None:
        """Add one digest."""
        self._projection[part.splines] += part.projection
        self._squares += part.squares

    def moments(self) -> Moments:
        """Return the moments once every point has been collected."""
        coordinates = self._projection.T @ self._smoother.to_coefficients
        weights = subject_weights(self._groups.sizes, "curve")
        total, within = covariances(coordinates, self._groups, weights)
        return Moments(total, within, *(self._squares - [np.trace(total), np.trace(within)]))
