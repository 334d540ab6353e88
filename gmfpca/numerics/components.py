"""From a covariance in any basis to orthonormal eigenfunctions, and how many to keep."""

from dataclasses import dataclass

import numpy as np

# Eigenvalues below this share of the data's variance are rounding error.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Components:
    """The eigenfunctions of one level."""

    functions: np.ndarray  # components x points, orthonormal under the grid's weights
    eigenvalues: np.ndarray  # components, decreasing
    total: float  # the level's variance, dropped components included

    def __len__(self) -> int:
        return len(self.eigenvalues)

    @property
    def retained(self) -> float:
        """The share of the level's variance that they hold."""
        return float(self.eigenvalues.sum() / self.total) if self.total else 1.0

    def leading(self, count: int | None, explained: float) -> "Components":
        """Keep ``count`` components or, if None, the fewest that explain that share."""
        if count is None:
            cumulative = np.cumsum(self.eigenvalues)
            count = int(np.searchsorted(cumulative, explained * self.total * (1 - 1e-12))) + 1
        return Components(self.functions[:count], self.eigenvalues[:count], self.total)

    def along(self, functions: np.ndarray, weights: np.ndarray) -> "Components":
        """Return other orthonormal functions, with this level's variance along each."""
        cosines = functions * weights @ self.functions.T
        return Components(functions, cosines**2 @ self.eigenvalues, self.total)

    def within_rank(self, rank: int) -> "Components":
        """Drop components beyond the groups less one: they come from levels' unequal smoothing."""
        eigenvalues = self.eigenvalues[:rank]
        return Components(self.functions[:rank], eigenvalues, float(eigenvalues.sum()))


def principal_components(
    covariance: np.ndarray, basis: np.ndarray, weights: np.ndarray, scale: float | None = None
) -> Components:
    """Decompose ``basis @ covariance @ basis.T`` without forming it; keep its positive part.

    ``basis`` is points x size. Eigenvalues negligible beside ``scale`` (by default the largest)
    are left out.
    """
    root = np.sqrt(weights)[:, None]
    orthonormal, triangle = np.linalg.qr(root * basis)
    eigenvalues, vectors = np.linalg.eigh(triangle @ covariance @ triangle.T)
    scale = np.abs(eigenvalues).max(initial=0) if scale is None else scale
    keep = np.flatnonzero(eigenvalues > _NEGLIGIBLE * scale)[::-1]
    functions = (orthonormal @ vectors[:, keep] / root).T
    functions *= signs(functions, weights)[:, None]
    return Components(functions, eigenvalues[keep], float(eigenvalues[keep].sum()))


def signs(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the sign that makes each row's integral, weighted to its start, positive.

    The weight falls from 1 to 1/e over the domain, which settles the sign of sines and other
    functions whose plain integral is zero.
    """
    position = np.cumsum(weights) - weights / 2
    return np.where(functions @ (weights * np.exp(-position)) < 0, -1.0, 1.0)


def sssod(functions: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return each row's sum of squared second-order differences, times the squared grid size.

    On an uneven grid the differences are divided ones, scaled to the mean step.
    """
    steps = np.diff(np.asarray(grid, dtype=float))
    steps = steps / steps.mean()
    bends = np.diff(np.diff(functions, axis=1) / steps, axis=1)
    return len(grid) ** 2 * (bends**2 / ((steps[1:] + steps[:-1]) / 2)).sum(axis=1)
