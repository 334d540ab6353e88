"""Transformations of subjects' curves, learnt from one sample and reusable on another.

Each is called with curves (subjects x points) and the subjects' covariate functions, which only
the conditional ones read.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.groups import row_slices
from gmfpca.regression.cox import conditional

Transform = Callable[[np.ndarray, np.ndarray], np.ndarray]

NAMES = ("identity", "quantile", "standardised", "cumulative")
CONDITIONAL = ("quantile", "standardised")

# Averages of the same numbers in another order differ by rounding, and must still be tied.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Cumulative:
    """The integral of a curve up to each point, on the domain rescaled to [0, 1]."""

    weights: np.ndarray

    def __call__(self, curves: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Transform the curves."""
        return np.cumsum(curves * self.weights, axis=1)


@dataclass(frozen=True)
class Quantile:
    """The share of the training subjects at or below a value, point by point."""

    ordered: np.ndarray  # points x subjects, each row increasing
    effects: np.ndarray | None = None  # functions x windows x levels, given covariates

    @classmethod
    def learn(cls, curves: np.ndarray, given: np.ndarray) -> "Quantile":
        """Learn the pointwise distributions, and how covariates shift them."""
        ordered = np.array(curves.T, order="C")
        ordered.sort(axis=1)
        marginal = cls(ordered)
        if given.shape[1] == 1:
            return marginal
        windows = conditional.windows(curves.shape[1])
        windows /= windows.sum(axis=0)
        shares = np.empty((len(conditional.LEVELS), len(curves), windows.shape[1]), np.float32)
        for rows in row_slices(*curves.shape):
            low, high = marginal._share(curves[rows], -1), marginal._share(curves[rows], 1)
            slope = 1 / (high - low)
            for share, level in zip(shares, conditional.LEVELS, strict=True):
                # Tied subjects straddle a level together, so the mean share is exactly the level.
                share[rows] = np.clip((level - low) * slope, 0, 1) @ windows
        pairs = zip(shares, conditional.LEVELS, strict=True)
        effects = [conditional.fit_distribution(given, share, level) for share, level in pairs]
        return cls(ordered, np.stack(effects, axis=2))

    def _share(self, curves: np.ndarray, direction: int) -> np.ndarray:
        """Return the share at or below (direction 1), or strictly below (-1), each value."""
        counts = np.empty(curves.shape[::-1])
        for point, ordered in enumerate(self.ordered):
            values = curves[:, point].astype(ordered.dtype)
            values += direction * _ROUNDING * np.abs(values)
            counts[point] = np.searchsorted(ordered, values, "right" if direction > 0 else "left")
        return counts.T / self.ordered.shape[1]

    def __call__(self, curves: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Transform the curves."""
        quantiles = self._share(curves, 1)
        if self.effects is None:
            return quantiles
        for rows in row_slices(len(curves), self.effects[0].size):
            quantiles[rows] = conditional.conditional_quantiles(
                quantiles[rows], given[rows], self.effects
            )
        return quantiles


@dataclass(frozen=True)
class Standardised:
    """A value's distance from its mean, in standard deviations; zero where nobody differs."""

    mean: np.ndarray  # functions x points
    inverse_sd: np.ndarray  # points
    log_variance: np.ndarray  # functions x points, relative to the overall variance

    @classmethod
    def learn(cls, curves: np.ndarray, given: np.ndarray) -> "Standardised":
        """Regress the mean, then the squared residuals, on orthonormal covariate functions."""
        n_subjects, size = given.shape
        blocks = row_slices(*curves.shape)
        mean = np.sum([given[rows].T @ curves[rows] for rows in blocks], axis=0) / n_subjects
        squares = np.sum([((curves[r] - given[r] @ mean) ** 2).sum(axis=0) for r in blocks], axis=0)
        sd = np.sqrt(squares / (n_subjects - size))
        varies = sd > 1e3 * _ROUNDING * np.abs(mean).max(axis=0)
        overall = cls(mean, varies / np.where(varies, sd, 1), np.zeros_like(mean))
        if size == 1:
            return overall
        windows = conditional.windows(curves.shape[1])
        pooled = np.vstack([overall(curves[rows], given[rows]) ** 2 @ windows for rows in blocks])
        pooled[:, ~pooled.any(axis=0)] = 1
        effects = conditional.fit_log_variance(given, pooled / pooled.mean(axis=0))
        return cls(mean, overall.inverse_sd, effects @ windows.T)

    def __call__(self, curves: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Transform the curves."""
        relative = np.exp(-given @ self.log_variance / 2)
        return (curves - given @ self.mean) * self.inverse_sd * relative


@dataclass(frozen=True)
class Transformation:
    """A named transformation with what it learnt, given covariates or not."""

    transform: Transform | None  # None is the identity
    covariates: conditional.CovariateBasis | None

    @classmethod
    def learn(
        cls,
        name: str,
        curves: np.ndarray,
        weights: np.ndarray,
        given: np.ndarray,
        may_bend: np.ndarray,
    ) -> "Transformation":
        """Learn from curves and the columns they are conditioned on, of which there may be none."""
        if name not in CONDITIONAL:
            return cls(Cumulative(weights) if name == "cumulative" else None, None)
        basis = conditional.CovariateBasis.learn(given, may_bend) if given.shape[1] else None
        learn = Quantile.learn if name == "quantile" else Standardised.learn
        return cls(learn(curves, _functions(basis, given)), basis)

    def apply(self, curves: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Return the transformed curves, in the precision that they came in."""
        if self.transform is None:
            return curves
        functions = _functions(self.covariates, given)
        transformed = np.empty_like(curves)
        for rows in row_slices(*curves.shape):
            transformed[rows] = self.transform(curves[rows], functions[rows])
        return transformed


def _functions(basis: conditional.CovariateBasis | None, given: np.ndarray) -> np.ndarray:
    return np.ones((len(given), 1)) if basis is None else basis.design(given)
