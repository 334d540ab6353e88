"""Step 2: smoothing along the grid, across points that have no estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gmfpca.inference.bands import covariance_root
from gmfpca.inference.smoothing import bias_root, shrink
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import Smoother


class Smoothed(NamedTuple):
    """Coefficient functions in the smoother's coordinates; each array is terms x size."""

    coordinates: np.ndarray
    shrinkage: np.ndarray
    bias_variance: np.ndarray  # what shrinking may have removed from each coordinate

    def roots(self, covariance: np.ndarray) -> np.ndarray:
        """Return roots of each term's mean squared error, given its raw coordinates' covariance."""
        shrunk = covariance * self.shrinkage[:, :, None] * self.shrinkage[:, None, :]
        bias = np.array([bias_root(*term) for term in zip(*self, strict=True)])
        errors = shrunk + bias @ bias.swapaxes(1, 2)
        return np.array([covariance_root(error) for error in errors])


@dataclass(frozen=True)
class GapSmoother:
    """The shared smoother, after drawing straight lines across the unusable points.

    Both steps are linear, so covariances pass through them exactly.
    """

    smoother: Smoother
    grid: np.ndarray
    usable: np.ndarray  # points, at least one of them true

    @cached_property
    def _interpolation(self) -> sparse.csr_array:
        known = np.flatnonzero(self.usable)
        positions, splines = self.grid[known], self.smoother.splines
        if splines.periodic:
            period = np.ptp(splines.breaks)
            positions = np.concatenate(
                [[positions[-1] - period], positions, [positions[0] + period]]
            )
            known = np.concatenate([known[-1:], known, known[:1]])
        rank = np.interp(self.grid, positions, np.arange(len(known)))
        below, above = np.floor(rank).astype(int), np.ceil(rank).astype(int)
        weights = np.concatenate([1 - (rank - below), rank - below])
        entries = np.tile(np.arange(len(rank)), 2), known[np.concatenate([below, above])]
        return sparse.csr_array((weights, entries), shape=(len(rank), len(rank)))

    @cached_property
    def to_splines(self) -> sparse.csc_array:
        """The map from a curve to its products with the B-splines, points x size."""
        return sparse.csc_array(self._interpolation.T @ sparse.csr_array(self.smoother.design))

    def project(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' coordinates, and each one's sum of squares outside the splines."""
        filled = (self._interpolation @ curves.T).T
        coordinates = filled @ self.smoother.orthonormal
        outside = filled - coordinates @ self.smoother.orthonormal.T
        return coordinates, np.einsum("js,js->j", outside, outside)

    def smooth_each(self, curves: np.ndarray) -> Smoothed:
        """Smooth each row with its own penalty."""
        coordinates, outside = self.project(curves)
        pairs = [shrink(self.smoother, *row) for row in zip(coordinates**2, outside, strict=True)]
        kept, bias_variance = map(np.array, zip(*pairs, strict=True))
        return Smoothed(coordinates * kept, kept, bias_variance)

    def smooth_together(self, curves: np.ndarray) -> np.ndarray:
        """Return the coordinates of many rows, smoothed by their pooled GCV."""
        parts = [self.project(curves[rows]) for rows in row_slices(*curves.shape)]
        coordinates, outside = map(np.concatenate, zip(*parts, strict=True))
        return coordinates * self.smoother.shrinkage(np.sum(coordinates**2, axis=0), outside.sum())
