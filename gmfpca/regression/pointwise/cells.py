"""Each cell's likelihood terms, in float64 loops that vectorise.

Differences of gradients need more digits than the float32 functions of `numerics.compiled` have,
and its float64 ones are called a value at a time. These are accurate to about 1e-13.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import inlined, kernel

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_ARTANH_SERIES = tuple(2 / k for k in range(25, 0, -2))


@inlined
def _exp(x: float) -> float:
    """Return e**x as (e**(x / 256))**256, with x clipped to [-60, 60]."""
    x = x if x > -60.0 else -60.0
    x = (x if x < 60.0 else 60.0) / 256
    value = 0.0
    for k in range(len(_EXP_SERIES)):
        value = value * x + _EXP_SERIES[k]
    for _ in range(8):
        value *= value
    return value


@inlined
def _log1p_unit(x: float) -> float:
    """Return log(1 + x) for x in [0, 1]."""
    t = x / (2 + x)
    square, value = t * t, 0.0
    for k in range(len(_ARTANH_SERIES)):
        value = value * square + _ARTANH_SERIES[k]
    return t * value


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
        tail[k] = _exp(-abs(eta[k]) if binomial else eta[k])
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
            softplus = (eta[k] if eta[k] > 0 else 0.0) + _log1p_unit(tail[k])
            loss[k] = size[k] * softplus - y[k] * eta[k]
        for k in range(len(y)):
            slope = weight[k] * (1 - tail[k]) / (1 + tail[k])
            skew[k] = -slope if eta[k] > 0 else slope
    else:
        for k in range(len(y)):
            loss[k] = weight[k] - y[k] * eta[k]
            skew[k] = weight[k]
