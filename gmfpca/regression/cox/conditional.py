"""How the distribution of a curve's value depends on a subject's covariates, along the grid.

The chapter fits an additive quantile regression for each level. Here the conditional
distribution function is regressed directly, which needs no inversion and allows tied values.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gmfpca.numerics.splines import Splines

LEVELS = np.array([0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99])
_MAX_WINDOWS = 49  # half-hourly over a day; covariates' effects change no faster
_MAX_STEPS, _TOLERANCE = 200, 1e-4  # on the link scale, far below a quantile's sampling error
_SMOOTH_FROM = 10  # a covariate with more distinct values than this gets a smooth effect
_PRIOR_PRECISION = 0.05  # keeps an effect finite where a covariate separates the subjects


@dataclass(frozen=True)
class CovariateBasis:
    """A constant, then uncorrelated unit-variance functions that are additive in covariates."""

    splines: list[Splines | None]  # one for each column; None keeps it as it is
    centre: np.ndarray
    rotation: np.ndarray

    @classmethod
    def learn(cls, columns: np.ndarray, may_bend: np.ndarray) -> "CovariateBasis":
        """Give a cubic spline of five functions to each continuous column that ``may_bend``."""
        splines: list[Splines | None] = []
        for column, bends in zip(columns.T, may_bend, strict=True):
            distinct = np.unique(column)
            smooth = bends and len(distinct) > _SMOOTH_FROM
            splines.append(Splines(np.quantile(distinct, [0, 0.5, 1])) if smooth else None)
        expanded = _expand(columns, splines)
        centre, norms = expanded.mean(axis=0), np.linalg.norm(expanded, axis=0)
        norms[norms == 0] = 1
        _, sizes, directions = np.linalg.svd((expanded - centre) / norms, full_matrices=False)
        kept = sizes > 1e-10
        rotation = directions[kept].T / sizes[kept] / norms[:, None] * np.sqrt(len(columns))
        return cls(splines, centre, rotation)

    def design(self, columns: np.ndarray) -> np.ndarray:
        """Evaluate the basis, subjects x functions."""
        functions = (_expand(columns, self.splines) - self.centre) @ self.rotation
        return np.column_stack([np.ones(len(columns)), functions])


def _expand(columns: np.ndarray, splines: list[Splines | None]) -> np.ndarray:
    pairs = zip(columns.T, splines, strict=True)
    return np.column_stack([x if basis is None else basis.design(x) for x, basis in pairs])


def windows(n_points: int) -> np.ndarray:
    """Return overlapping triangular windows that sum to one at each point, points x windows."""
    centres = np.linspace(0, n_points - 1, min(n_points, _MAX_WINDOWS))
    distance = np.abs(np.arange(n_points)[:, None] - centres) / (centres[1] - centres[0])
    return np.maximum(1 - distance, 0)


def _regress(
    design: np.ndarray,
    responses: np.ndarray,
    intercept: float,
    inverse_link: Callable[[np.ndarray], np.ndarray],
    variance: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Fit a canonical-link regression to each column of responses, giving functions x columns."""
    size = design.shape[1]
    prior = np.append(1e-9, np.full(size - 1, _PRIOR_PRECISION))
    pairs = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    coefficients = np.zeros((size, responses.shape[1]))
    coefficients[0] = intercept
    for _ in range(_MAX_STEPS):
        mean = inverse_link(design @ coefficients)
        score = design.T @ (responses - mean) - prior[:, None] * coefficients
        information = (variance(mean).T @ pairs).reshape(-1, size, size) + np.diag(prior)
        step = np.linalg.solve(information, score.T[:, :, None])[:, :, 0].T
        reach = np.abs(design @ step).max(axis=0)
        coefficients += step / np.maximum(reach / 2, 1)  # Newton's step is safe only nearby
        if reach.max() < _TOLERANCE:
            break
    return coefficients


def fit_log_variance(design: np.ndarray, relative_squares: np.ndarray) -> np.ndarray:
    """Regress squared residuals of mean one, subjects x windows, through a log link."""
    return _regress(design, relative_squares, 0.0, np.exp, lambda mean: mean)


def fit_distribution(design: np.ndarray, shares: np.ndarray, level: float) -> np.ndarray:
    """Regress the share of each window spent below a level, subjects x windows, by logits."""
    return _regress(design, shares, special.logit(level), special.expit, lambda p: p * (1 - p))


def conditional_quantiles(
    quantiles: np.ndarray, design: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Turn quantiles among all subjects into quantiles among those with the same covariates.

    ``coefficients`` is functions x windows x levels. Between windows and between levels the
    distribution function is linear; sorting the levels keeps it increasing.
    """
    n_subjects, n_points = quantiles.shape
    inner = np.sort(special.expit(np.tensordot(design, coefficients, 1)), axis=2)
    table = np.pad(inner, ((0, 0), (0, 0), (1, 1)), constant_values=(0, 1))
    n_windows, n_levels = table.shape[1:]
    level = np.interp(quantiles, [0, *LEVELS, 1], np.arange(n_levels))
    window = np.linspace(0, n_windows - 1, n_points)
    below = np.minimum(level.astype(np.int64), n_levels - 2)
    before = np.minimum(window.astype(np.int64), n_windows - 2)
    subject = np.arange(n_subjects)[:, None]

    def in_window(at: np.ndarray) -> np.ndarray:
        low = table[subject, at, below]
        return low + (level - below) * (table[subject, at, below + 1] - low)

    first = in_window(before)
    return first + (window - before) * (in_window(before + 1) - first)
