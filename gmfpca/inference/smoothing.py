"""Smoothing an estimated function, with the size of the bias that it leaves."""

import numpy as np
from scipy import special

from gmfpca.numerics.splines import Smoother


def shrink(smoother: Smoother, energy: np.ndarray, outside: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each coordinate's factor, and the expected square of the bias that it causes.

    GCV often flattens a weak signal into a line, around which no band covers. So the penalty is
    also read as a prior, of variance ``noise / (penalty * roughness)`` on each coordinate, and
    averaged over its marginal likelihood with a flat prior on that SD. No coordinate is shrunk
    more than on that average, and the averaged prior gives the size of what shrinking removes.
    """
    kept, bias_variance = smoother.shrinkage(energy, outside), np.zeros_like(energy)
    rough = smoother.roughness > 0
    roughness, freedom = smoother.roughness[rough], len(smoother.design) - np.sum(~rough)
    penalties = np.geomspace(np.exp(-6) / roughness[-1], np.exp(3) / roughness[0], 120)
    removed = 1 - 1 / (1 + np.outer(penalties, roughness))
    noises = (outside + removed @ energy[rough]) / freedom
    if noises[0] == 0:
        return kept, bias_variance
    weights = special.softmax(
        (np.log(removed).sum(axis=1) - freedom * np.log(noises) - np.log(penalties)) / 2
    )
    kept[rough] = own = np.maximum(kept[rough], 1 - weights @ removed)
    prior = weights @ (noises / penalties) / roughness
    # On a short grid the prior is barely determined; never charge more than not smoothing costs.
    bias_variance[rough] = np.minimum((1 - own) ** 2 * prior, (1 - own**2) * (weights @ noises))
    return kept, bias_variance


def bias_root(smoothed: np.ndarray, kept: np.ndarray, bias_variance: np.ndarray) -> np.ndarray:
    """Return a root of one function's squared bias, coordinates x rank.

    The prior spreads the bias evenly over the grid, which is too little at a lone peak. What a
    second smoothing would take from the estimate shows where the first took most.
    """
    return np.column_stack([np.diag(np.sqrt(bias_variance)), (1 - kept) * smoothed])
