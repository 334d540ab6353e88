"""Each cell's likelihood terms, in float64: differences of gradients need the digits."""

import numpy as np

from gmfpca.numerics.compiled import exp, kernel, log1p_unit


@kernel
def derivatives(
    binomial: bool,
    eta: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    tail: np.ndarray,
) -> None:
    """Fill in y - mean, the variance, and the rarer outcome's odds (for counts, the rate)."""
    for k in range(len(y)):
        tail[k] = exp(-abs(eta[k]) if binomial else eta[k])
    if binomial:
        for k in range(len(y)):
            common = 1 / (1 + tail[k])
            rare = tail[k] * common
            residual[k] = y[k] - size[k] * (common if eta[k] > 0 else rare)
            weight[k] = size[k] * common * rare
    else:
        for k in range(len(y)):
            weight[k] = size[k] * tail[k]
            residual[k] = y[k] - weight[k]


@kernel
def loss_and_skew(
    binomial: bool,
    eta: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    weight: np.ndarray,
    tail: np.ndarray,
    loss: np.ndarray,
    skew: np.ndarray,
) -> None:
    """Fill in minus the log likelihood, less its constant, and the variance's slope in eta."""
    if binomial:
        for k in range(len(y)):
            softplus = (eta[k] if eta[k] > 0 else 0.0) + log1p_unit(tail[k])
            loss[k] = size[k] * softplus - y[k] * eta[k]
        for k in range(len(y)):
            slope = weight[k] * (1 - tail[k]) / (1 + tail[k])
            skew[k] = -slope if eta[k] > 0 else slope
    else:
        for k in range(len(y)):
            loss[k] = weight[k] - y[k] * eta[k]
            skew[k] = weight[k]
