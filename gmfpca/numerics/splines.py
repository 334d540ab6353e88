"""Cubic P-splines, and the one smoother that every method shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage, optimize, sparse
from scipy.interpolate import BSpline

from gmfpca.limits import check_limit, check_memory

DEGREE = 3
MIN_POINTS = DEGREE + 1
_STRIDES_A_SPLINE = 4  # enough for a cubic to be nearly straight within one
DEFAULT_KNOTS = 35  # as in the fast MFPCA paper; 41 minutes of a day
# A power of 1.5 would price a bend from knot to knot alike everywhere, but knots are added where
# the bends are largest.
_LIGHTENING = 2.5
_DESIGN_COPIES = 3  # matrices of points x splines that a method holds at once, at least


@dataclass(frozen=True)
class Splines:
    """Cubic B-splines between increasing ``breaks``; periodic ones join the first and last."""

    breaks: np.ndarray
    periodic: bool = False
    # Where breaks were added: each interval's share of the points that a default one holds.
    shares: np.ndarray | None = None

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
        count = interval_count(len(grid), knots, periodic)
        size = count + (0 if periodic else DEGREE)
        check_limit("knots", knots, room=count)
        check_memory(
            _DESIGN_COPIES * 8 * len(grid) * size,
            f"{size:,} splines on {len(grid):,} grid points",
            "coarsen the grid, or use fewer knots",
        )
        points = closed_grid(grid, periodic)
        ranks = np.linspace(0, len(points) - 1, count + 1)
        return cls(np.interp(ranks, np.arange(len(points)), points), periodic)

    @classmethod
    def between(cls, breaks: np.ndarray, grid: np.ndarray, periodic: bool = False) -> "Splines":
        """Return splines with breaks that were chosen from curves on this grid."""
        points, breaks = closed_grid(grid, periodic), np.asarray(breaks, dtype=float)
        widths = np.diff(np.interp(breaks, points, np.arange(len(points))))
        usual = (len(points) - 1) / interval_count(len(grid), DEFAULT_KNOTS, periodic)
        return cls(breaks, periodic, np.minimum(widths / usual, 1))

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
        """Return the matrix that takes coefficients to the second differences in `penalty`.

        Where breaks were added, a bend from knot to knot costs less than it does elsewhere.
        """
        centres = np.convolve(self._knots()[1:-1], np.full(DEGREE, 1 / DEGREE), mode="valid")
        centres = centres[: self.size + 2] if self.periodic else centres
        gaps = np.diff(centres) / np.diff(self.breaks).mean()
        coefficients = np.eye(self.size)[np.arange(len(centres)) % self.size]
        slopes = np.diff(coefficients, axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
        if self.shares is None:
            return bends
        around = (
            np.pad(self.shares, (1, 0), "wrap") if self.periodic else np.pad(self.shares, 1, "edge")
        )
        return bends * ((around[1:] + around[:-1]) / 2)[:, None] ** _LIGHTENING


def interval_count(n_points: int, knots: int, periodic: bool) -> int:
    """Return how many of ``knots`` intervals a grid has room for."""
    extra = 0 if periodic else DEGREE
    return max(MIN_POINTS, min(knots + extra, 3 * n_points // 4)) - extra


def closed_grid(grid: np.ndarray, periodic: bool) -> np.ndarray:
    """Return the grid, and after a periodic one the point at which it starts again."""
    points = np.asarray(grid, dtype=float)
    return np.append(points, points[-1] + np.median(np.diff(points))) if periodic else points


def grid_weights(grid: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return the share of the domain that each point stands for: 1 / K on an even grid."""
    steps = np.diff(np.asarray(grid, dtype=float))
    ends = [np.median(steps)] * 2 if periodic else steps[[0, -1]]
    widths = np.append(ends[0], steps) + np.append(steps, ends[1])
    return widths / widths.sum()


def _run_starts(splines: Splines, grid: np.ndarray) -> np.ndarray:
    """Cut the grid into runs of an odd number of points, shorter where the breaks are closer."""
    held = np.full(len(grid), len(grid) / splines.size)
    if splines.shares is not None:
        nearby = ndimage.minimum_filter1d(
            splines.shares, 3, mode="wrap" if splines.periodic else "nearest"
        )
        interval = np.searchsorted(splines.breaks[1:-1], grid, side="right")
        held = nearby[interval] * len(grid) / (DEFAULT_KNOTS + DEGREE)
    lengths = 2 * np.maximum((held // _STRIDES_A_SPLINE - 1) // 2, 0).astype(int) + 1
    starts = [0]
    while starts[-1] < len(grid):
        starts.append(starts[-1] + lengths[starts[-1]])
    return np.array(starts[:-1])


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
    starts: np.ndarray  # of runs of neighbouring points, over which the splines are nearly straight

    @classmethod
    def on_grid(
        cls, grid: np.ndarray, knots: int = DEFAULT_KNOTS, periodic: bool = False
    ) -> "Smoother":
        """Build the smoother for a grid of `MIN_POINTS` or more increasing points."""
        return cls.of(Splines.on_grid(grid, knots, periodic), grid)

    @classmethod
    def of(cls, splines: Splines, grid: np.ndarray) -> "Smoother":
        """Build the smoother of these splines."""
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
            grid_weights(grid, splines.periodic),
            _run_starts(splines, grid),
        )

    @property
    def stride(self) -> int:
        """An odd number of neighbouring points over which all the splines are nearly straight."""
        return int(np.diff(self.starts).min())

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
