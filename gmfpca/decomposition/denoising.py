"""Smoothing a level's covariance as much as its own sampling error asks for.

FACE picks the penalty that would best smooth one curve. A covariance averages hundreds of curves,
so that penalty takes a fixed share off every wiggly component, however large the study. Here the
white noise is subtracted instead, and the penalty fades as the study grows.
"""

import numpy as np

from gmfpca.decomposition.multilevel import Covariances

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


def denoise(covariances: Covariances) -> list[np.ndarray]:
    """Return each level's smooth covariance, in the smoother's coordinates."""
    roughness, n_groups = covariances.smoother.roughness, covariances.equations.n_groups
    size, unit = len(roughness), max(float(np.abs(covariances.raw).max()), 1e-300)
    noise = covariances.white_noise[:, None, None] * np.eye(size)
    # The unit keeps the squares within range.
    raw, signals = (covariances.by_level((covariances.raw - less) / unit) for less in (0, noise))
    of_curves = [
        np.einsum("titj->ij", own.reshape(-1, size, len(own) // size, size)) for own in raw
    ]
    smoothed = []
    for k, (signal, count) in enumerate(zip(signals, n_groups, strict=True)):
        # A group's mean curve also holds the finer levels, as far as they do not average out.
        finer = count / n_groups * (n_groups >= count) * (np.arange(len(raw)) != k)
        n_terms = len(signal) // size
        of_means = raw[k] + np.kron(np.eye(n_terms), np.tensordot(finer, of_curves, 1))
        # The signal's own sampling error lies among its eigenfunctions, and is no roughness.
        variance = np.maximum(_wishart(of_means) - _wishart(signal), 0) / count
        smoothed.append(unit * _denoised(signal, variance, np.tile(roughness, n_terms)))
    return smoothed
