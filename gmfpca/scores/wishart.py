"""A level's log likelihood near the present model, as that of one sample covariance matrix.

If all groups were alike, each would be its random function plus noise of one covariance, and the
likelihood would be Wishart's. The sample here is the one that a step of Fisher's scoring points to.
It is cheap to fit, whatever the size of the study.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gmfpca.scores.moments import LevelSums

_ROUNDING = 1e-9  # keeps the directions without data solvable
_LEAST_NOISE = 1e-7  # beside a group's whole variance
_LEAST_SAMPLE = 1e-3  # beside the model's: a step cannot take a variance below zero
_FEW_EVENTS = 3.0  # added under each spline, so that one stray event is no finding
_RARE_CURVATURE = 0.2  # over the events; it is a half for a fixed mean, but the mean moves too
_WITHIN_A_SPLINE = 0.5  # what the cells' information varies there, beside that between splines


@dataclass(frozen=True)
class Wishart:
    """In whitened coordinates the present covariance plus the noise is the identity."""

    whitening: np.ndarray  # takes a function's coordinates to those
    noise: np.ndarray  # its variance along each
    excess: np.ndarray  # the sample covariance, less the identity
    freedom: float
    unevenness: float  # of the groups' information: its mean square over its squared mean

    @classmethod
    def of(
        cls,
        sums: LevelSums,
        basis: np.ndarray,
        loadings: np.ndarray,
        rank: int,
        counted: np.ndarray,
        bends: np.ndarray,
    ) -> "Wishart":
        """Build it at a root of the covariance in the coordinates of ``basis``.

        The first ``rank`` columns of that are the components.

        ``counted`` flags the splines whose cells count events, rather than being normal, and
        ``bends`` is near 1 in size where those are rare.
        """
        least = np.diag(_FEW_EVENTS * counted + _ROUNDING * np.diag(sums.curvature).mean())
        known = basis.T @ sums.expected @ basis / sums.freedom
        # Added events reach a group's residuals only as far as its scores leave them.
        left = basis - basis @ loadings @ loadings.T @ known
        values, axes = np.linalg.eigh(known + left.T @ least @ left / sums.freedom)
        root = axes * np.sqrt(np.maximum(values, _ROUNDING * max(values[-1], _ROUNDING)))
        learnt, turn = np.linalg.eigh(root.T @ loadings @ loadings.T @ root)
        # No group can tell more than its function; a direction that seems to is scaled back.
        scale = np.sqrt(np.maximum(learnt / (1 - _LEAST_NOISE), 1))
        whitening, noise = (root @ turn / scale).T, 1 - np.maximum(learnt, 0) / scale**2
        white = basis @ np.linalg.inv(whitening)
        gradient = white.T @ (sums.observed - sums.expected) @ white / sums.freedom
        cells = (sums.curvature + least) / sums.n_groups
        values, axes = np.linalg.eigh(cells)
        local = axes / np.sqrt(values) @ axes.T @ np.linalg.solve(basis.T, whitening.T)

        mean = sums.information / sums.n_groups + np.diag(least) / sums.n_groups
        spread = (
            sums.information_squares - np.outer(*[sums.information] * 2) / sums.n_groups
        ) / sums.n_groups
        unevenness = 1 + max(spread.sum(), 0) / mean.sum() ** 2
        spread = spread / np.outer(mean, mean)
        spread += np.diag(
            _WITHIN_A_SPLINE * np.diag(spread)
            + _RARE_CURVATURE * bends**2 / cells.sum(axis=1).clip(np.diag(cells))
        )
        excess = _scored(gradient, local, spread)

        # Among the components nothing is lacking, so their variances can use all of the likelihood.
        span = np.linalg.qr(whitening @ loadings[:, :rank])[0]
        along = white @ span
        values, axes = np.linalg.eigh(along.T @ sums.whole @ along / sums.freedom)
        along = along @ (axes / np.sqrt(np.maximum(values, 1))) @ axes.T
        own = span @ (along.T @ sums.gradient @ along / sums.freedom) @ span.T
        excess += span @ (span.T @ (_scored(own, local, spread) - excess) @ span) @ span.T
        return cls(whitening, noise, excess, sums.freedom, unevenness)

    def sample(self, explained: np.ndarray | None = None, pace: float = 1.0) -> np.ndarray:
        """Return the whitened sample covariance, less what other levels' changes have explained."""
        excess = self.excess
        if explained is not None:
            excess = excess - self.whitening @ explained @ self.whitening.T
        values, axes = np.linalg.eigh(pace * excess)
        return axes * np.maximum(1 + values, _LEAST_SAMPLE) @ axes.T

    def unlearnt(self, change: np.ndarray) -> np.ndarray:
        """Return what a change of the covariance adds to that of a group's posterior."""
        left = np.linalg.solve(self.whitening, self.noise[:, None] * self.whitening)
        return left @ change @ left.T

    def count(self, noise_share: np.ndarray | float) -> np.ndarray | float:
        """Return the number of equal groups that would curve the likelihood as much."""
        return self.freedom * (1 + (self.unevenness - 1) * noise_share)

    def gain(self, change: np.ndarray) -> float:
        """Return the log likelihood that a change of the covariance stands for."""
        return self.freedom / 4 * float(np.sum((self.whitening @ change @ self.whitening.T) ** 2))


def _scored(gradient: np.ndarray, local: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Divide a whitened gradient by the likelihood's curvature, which is one for equal groups.

    It is more where the groups' information differs, spline by spline, by the relative covariance
    ``spread``; and where events are rare, since a variance then also sets their rate. ``local``
    takes whitened coordinates to the splines, as far as the cells' noise holds them.
    """

    def curved(flat: np.ndarray) -> np.ndarray:
        change = flat.reshape(gradient.shape)
        return (change + local.T @ (spread * (local @ change @ local.T)) @ local).ravel()

    operator = LinearOperator((gradient.size,) * 2, curved, dtype=float)
    return cg(operator, gradient.ravel(), rtol=1e-5, maxiter=200)[0].reshape(gradient.shape)
