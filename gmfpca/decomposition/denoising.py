"""Smoothing a level's covariance as much as its own sampling error asks for.

FACE picks the penalty that would best smooth one curve. A covariance averages hundreds of curves,
so that penalty takes a fixed share off every wiggly component, however large the study. Here the
white noise is subtracted instead, and the penalty fades as the study grows.
"""

import numpy as np

from gmfpca.numerics.splines import Smoother

# Of the penalty with the least error, at which bias and standard error would be alike; bands that
# show sampling error need the bias well below that.
_UNDERSMOOTHING = 0.3
_CANDIDATES = 150  # penalties, evenly spaced in their logarithm


def _wishart(covariance: np.ndarray) -> np.ndarray:
    """Return the variance of each entry of the outer product of a normal vector."""
    spread = np.maximum(np.diag(covariance), 0)
    return np.outer(spread, spread) + covariance**2


def _denoised(signal: np.ndarray, variance: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Shrink a matrix whose entries have that variance, by Stein's unbiased estimate of risk."""
    rough = roughness[roughness > 0]
    penalties = np.geomspace(np.exp(-12) / rough[-1], np.exp(4) / rough[0], _CANDIDATES)
    kept, squares = 1 / (1 + np.outer(penalties, roughness)), signal**2
    risks = np.sum(kept**2 @ squares * kept**2 - 2 * kept @ (squares - variance) * kept, axis=1)
    best = 1 / (1 + _UNDERSMOOTHING * penalties[np.argmin(risks)] * roughness)
    return best[:, None] * signal * best


def denoise_levels(
    raw: np.ndarray, outside: np.ndarray, n_groups: np.ndarray, smoother: Smoother
) -> np.ndarray:
    """Return each level's smooth covariance, in the smoother's coordinates.

    ``raw`` is levels x size x size, ``outside`` the rest of each trace, and ``n_groups`` the number
    of independent functions at each level.
    """
    n_points, size = smoother.orthonormal.shape
    unit = max(float(np.abs(raw).max()), 1e-300)  # keeps the squares within range
    smoothed = []
    for own, rest, count in zip(raw / unit, outside / unit, n_groups, strict=True):
        signal = own - np.eye(size) * rest / max(n_points - size, 1)
        # A group's mean curve also holds the finer levels, as far as they do not average out.
        of_means = np.tensordot(count / n_groups * (n_groups >= count), raw / unit, 1)
        # The signal's own sampling error lies among its eigenfunctions, and is no roughness.
        variance = np.maximum(_wishart(of_means) - _wishart(signal), 0) / count
        smoothed.append(unit * _denoised(signal, variance, smoother.roughness))
    return np.array(smoothed)
