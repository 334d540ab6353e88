"""Multipliers that turn standard errors into pointwise and joint confidence bands."""

import numpy as np
from scipy import special

from gmfpca.errors import InputError
from gmfpca.numerics.groups import row_slices

_DRAWS = 10_000  # puts a 95% multiplier within about half a percent


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R @ R.T the positive part of a symmetric matrix."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))


def band_multiplier(
    root: np.ndarray, level: float, joint: bool, degrees_of_freedom: float = np.inf
) -> float:
    """Return how many standard errors a band reaches to each side.

    ``root`` is points x rank, and ``root @ root.T`` the estimate's covariance. A joint band takes
    the quantile of the largest standardised error, from a fixed set of random draws. Finite
    ``degrees_of_freedom`` widen either kind as Student's t widens the normal.
    """
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level={level!r}: give a probability between 0 and 1, such as 0.95.")
    multiplier = special.ndtri((1 + level) / 2)
    se = np.linalg.norm(root, axis=1)
    if joint and se.any():
        standardised = root[se > 0] / se[se > 0, None]
        draws = np.random.default_rng(0).standard_normal((_DRAWS, root.shape[1]))
        largest = [
            np.abs(draws[rows] @ standardised.T).max(axis=1)
            for rows in row_slices(_DRAWS, len(standardised))
        ]
        multiplier = max(multiplier, np.quantile(np.concatenate(largest), level))
    if np.isfinite(degrees_of_freedom):
        multiplier = -special.stdtrit(degrees_of_freedom, special.ndtr(-multiplier))
    return float(multiplier)
