"""A level's remainder: a stationary process for all that its components leave out.

It holds components too weak to be told apart, and the shapes that only new groups will show. Its
spectrum, over the smooth basis, is a mixture of a few falling curves with weights of 0 or more.
"""

import numpy as np
from scipy import linalg, optimize, special

from gmfpca.numerics.splines import Smoother

# The frequencies, in half waves, at which the curves fall away. Below the first the spectrum is
# flat, so that the leading shapes stand out as components.
_FIRST_CUTOFF, _CUTOFF_RATIO = 3.0, 1.5
_STEEPNESS = 12
_RIDGE = 1e-3  # for curves that differ only where the components leave nothing to see


def _falling(smoother: Smoother, cutoffs: np.ndarray) -> np.ndarray:
    frequency = np.arange(smoother.splines.size)
    frequency += smoother.splines.periodic * (frequency % 2)  # a sine and its cosine vary alike
    return 1 / (1 + (frequency / cutoffs[:, None]) ** _STEEPNESS)


def spectra(smoothers: list[Smoother]) -> np.ndarray:
    """Return the curves to be mixed, a row each, for these sets of splines side by side."""
    blocks = []
    for own in smoothers:
        count = max(int(np.log(own.splines.size / _FIRST_CUTOFF) / np.log(_CUTOFF_RATIO)) + 2, 1)
        blocks.append(_falling(own, _FIRST_CUTOFF * _CUTOFF_RATIO ** np.arange(count)))
    return linalg.block_diag(*blocks)


def scoring_step(
    weights: np.ndarray, curves: np.ndarray, precision: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Return the mixture's weights after a step of Fisher's scoring.

    ``precision`` is that of what the components leave of a group's function, and ``excess`` the
    diagonal of its residuals' observed less expected products.
    """
    information = curves @ precision**2 @ curves.T
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    target = (information @ weights + curves @ excess) / scale
    root = np.linalg.cholesky(information / np.outer(scale, scale) + _RIDGE * np.eye(len(scale)))
    return optimize.nnls(root.T, linalg.solve_triangular(root, target, lower=True))[0] / scale


def plausible_spectrum(
    smoothers: list[Smoother], count: int, precision: np.ndarray, excess: np.ndarray, freedom: float
) -> np.ndarray:
    """Return the posterior mean of a further spectrum, which reaches past so many components.

    Its weight has a flat prior above zero. The other arguments are as in `scoring_step`.
    """
    cutoff = 2 * count + _FIRST_CUTOFF
    curve = np.concatenate([_falling(own, np.array([cutoff]))[0] for own in smoothers])
    error = (freedom / 2 * curve @ precision**2 @ curve + 1e-300) ** -0.5
    z = freedom / 2 * curve @ excess * error
    return curve * error * (z + np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2)))
