"""Cubic P-splines, and the one smoother that every method shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.interpolate import BSpline

from gmfpca.limits import check_limit, check_memory

DEGREE = 3
MIN_POINTS = DEGREE + 1
_STRIDES_A_SPLINE = 4  # enough for a cubic to be nearly straight within one
DEFAULT_KNOTS = 35  # as in the fast MFPCA paper; 41 minutes of a day
_DESIGN_COPIES = 3  # matrices of points x splines that a method holds at once, at least


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines between increasing ``breaks``; periodic ones join the first and last."""

    breaks: np.ndarray
    periodic: bool = False

    @classmethod
    def even(cls, low: float, high: float, size: int, periodic: bool = False) -> "Splines":
        """Return ``size`` functions (4 or more) with evenly spaced knots on [low, high]."""
        return cls(np.linspace(low, high, size + 1 - (0 if periodic else DEGREE)), periodic)

    @classmethod
    def on_grid(
        cls, grid: np.ndarray, knots: int = DEFAULT_KNOTS, periodic: bool = False
    ) -> "Splines":
        """Return splines with up to ``knots`` intervals that hold equally many grid points.

        A short grid gets at most three functions for four points, which leaves room to tell
        noise from signal. A period is the grid's span plus its median step.
        """
        points = np.asarray(grid, dtype=float)
        extra = 0 if periodic else DEGREE
        size = max(MIN_POINTS, min(knots + extra, 3 * len(points) // 4))
        check_limit("knots", knots, room=size - extra)
        check_memory(
            _DESIGN_COPIES * 8 * len(points) * size,
            f"{size:,} splines on {len(points):,} grid points",
            "coarsen the grid, or use fewer knots",
        )
        if periodic:
            points = np.append(points, points[-1] + np.median(np.diff(points)))
        ranks = np.linspace(0, len(points) - 1, size - extra + 1)
        return cls(np.interp(ranks, np.arange(len(points)), points), periodic)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.breaks) - 1 + (0 if self.periodic else DEGREE)

    def _knots(self) -> np.ndarray:
        steps = np.diff(self.breaks)
        before = steps[::-1][:DEGREE] if self.periodic else np.full(DEGREE, steps[0])
        after = steps[:DEGREE] if self.periodic else np.full(DEGREE, steps[-1])
        low, high = self.breaks[[0, -1]]
        return np.concatenate([low - before.cumsum()[::-1], self.breaks, high + after.cumsum()])

    def sparse_design(self, x: np.ndarray) -> sparse.csr_array:
        """Evaluate the basis, len(x) x size. Beyond the breaks it wraps, or stays constant."""
        low, high = self.breaks[[0, -1]]
        x = np.asarray(x, dtype=float)
        x = np.clip(low + (x - low) % (high - low) if self.periodic else x, low, high)
        design = BSpline.design_matrix(x, self._knots(), DEGREE)
        wrapped = (design.data, design.indices % self.size, design.indptr)
        return sparse.csr_array(wrapped, shape=(len(x), self.size))

    def design(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the basis as a dense len(x) x size matrix."""
        return self.sparse_design(x).toarray()

    @property
    def penalty_rank(self) -> int:
        """The rank of `penalty`: constants are free, and lines too unless periodic."""
        return self.size - (1 if self.periodic else 2)

    def penalty(self) -> np.ndarray:
        """Return the second-difference penalty, with divided differences for uneven knots."""
        bends = self.bends()
        return bends.T @ bends

    def bends(self) -> np.ndarray:
        """Return the matrix that takes coefficients to the second differences in `penalty`."""
        centres = np.convolve(self._knots()[1:-1], np.full(DEGREE, 1 / DEGREE), mode="valid")
        centres = centres[: self.size + 2] if self.periodic else centres
        gaps = np.diff(centres) / np.diff(self.breaks).mean()
        coefficients = np.eye(self.size)[np.arange(len(centres)) % self.size]
        slopes = np.diff(coefficients, axis=0) / gaps[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]


def grid_weights(grid: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return the share of the domain that each point stands for: 1 / K on an even grid."""
    steps = np.diff(np.asarray(grid, dtype=float))
    ends = [np.median(steps)] * 2 if periodic else steps[[0, -1]]
    widths = np.append(ends[0], steps) + np.append(steps, ends[1])
    return widths / widths.sum()


@dataclass(frozen=True)
class Smoother:
    """A P-spline smoother on a grid, diagonalised: S = Q diag(shrinkage) Q'.

    A curve ``y`` has *coordinates* ``y @ orthonormal``; smoothing scales each coordinate.
    """

    splines: Splines
    design: np.ndarray  # points x size, the B-splines
    orthonormal: np.ndarray  # points x size, Q = design @ to_coefficients
    to_coefficients: np.ndarray  # size x size
    roughness: np.ndarray  # size, the penalty of each column of Q, increasing
    weights: np.ndarray  # points, quadrature weights that sum to one

    @classmethod
    def on_grid(
        cls, grid: np.ndarray, knots: int = DEFAULT_KNOTS, periodic: bool = False
    ) -> "Smoother":
        """Build the smoother for a grid of `MIN_POINTS` or more increasing points."""
        splines = Splines.on_grid(grid, knots, periodic)
        design = splines.design(grid)
        # Roots rather than their squares, which lose the smooth directions on a very uneven grid.
        orthonormal, triangle = linalg.qr(design, mode="economic")
        inverse = linalg.solve_triangular(triangle, np.eye(splines.size))
        _, singular, rotation = linalg.svd(splines.bends() @ inverse)
        roughness = np.zeros(splines.size)
        roughness[: splines.penalty_rank] = singular[: splines.penalty_rank] ** 2
        return cls(
            splines,
            design,
            orthonormal @ rotation[::-1].T,
            inverse @ rotation[::-1].T,
            roughness[::-1].copy(),
            grid_weights(grid, periodic),
        )

    @property
    def stride(self) -> int:
        """An odd number of neighbouring points over which the splines are nearly straight."""
        reach = (len(self.design) // (_STRIDES_A_SPLINE * self.splines.size) - 1) // 2
        return 2 * max(reach, 0) + 1

    @cached_property
    def metric(self) -> np.ndarray:
        """Takes a row of coefficients to coordinates whose length is the function's norm."""
        return np.linalg.cholesky(self.design.T @ (self.weights[:, None] * self.design))

    def shrinkage(self, energy: np.ndarray, outside: float) -> np.ndarray:
        """Return each coordinate's factor at the penalty that minimises pooled GCV.

        ``energy`` is each coordinate's sum of squares over the curves, and ``outside`` the sum
        of squares that the splines cannot represent.
        """
        n_points = len(self.design)
        energy, outside = np.maximum(energy, 0), max(outside, 0.0)
        scale = energy.sum() + outside
        if scale == 0 or n_points == self.splines.size:
            return np.ones_like(energy)

        def factors(log_penalty: float) -> np.ndarray:
            return 1 / (1 + np.exp(log_penalty) * self.roughness)

        def gcv(log_penalty: float) -> float:
            kept = factors(log_penalty)
            return (energy @ (1 - kept) ** 2 + outside) / scale / (1 - kept.sum() / n_points) ** 2

        rough = self.roughness[self.roughness > 0]
        candidates = np.linspace(-np.log(rough[-1]) - 12, -np.log(rough[0]) + 8, 60)
        best = int(np.argmin([gcv(candidate) for candidate in candidates]))
        bounds = candidates[[max(best - 1, 0), min(best + 1, len(candidates) - 1)]]
        return factors(optimize.minimize_scalar(gcv, bounds=bounds, method="bounded").x)

    def smooth(self, curve: np.ndarray) -> np.ndarray:
        """Return the coordinates of one complete curve, smoothed by GCV."""
        coordinates = curve @ self.orthonormal
        outside = np.sum((curve - self.orthonormal @ coordinates) ** 2)
        return coordinates * self.shrinkage(coordinates**2, outside)

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """Return the B-spline coefficients (functions x size) of rows that lie in the basis."""
        return functions @ self.orthonormal @ self.to_coefficients.T
