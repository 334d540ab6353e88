"""The moments of each cell's linear predictor when its likelihood replaces its Gaussian site.

The predictor is ``eta + sd * x`` for standard normal x, and the site's logarithm is
``slope * d - weight * d**2 / 2`` at a distance d from eta. The sums over x are trapezoidal: that
suits a likelihood with an edge, and even steps turn exponentials into products.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import exp, inlined, kernel, logistic

_REACH = 5  # nodes on each side, one SD apart: the moments are good to 1e-3 up to an SD of 3
_NODES = np.arange(-_REACH, _REACH + 1.0)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_CENTRE, _UNIT = float(_MASSES[_REACH]), float(_MASSES @ _NODES**2)
_WIDEST = 10.0  # a larger SD would overflow the products

# The layers of `moments`: the log likelihood at eta, then sums over x relative to it.
N_MOMENTS = 6
LEVEL, MASS, FIRST, SECOND, CUMULANT, RATE = range(N_MOMENTS)


@kernel
def tilt_binary(
    y: np.ndarray,
    size: np.ndarray,
    eta: np.ndarray,
    sd: np.ndarray,
    slope: np.ndarray,
    weight: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Fill in the moments of cells with one trial or none; MASS includes the level."""
    level, mass, first, second = moments[LEVEL], moments[MASS], moments[FIRST], moments[SECOND]
    for k in range(len(y)):
        sign, width = 1 - 2 * y[k], sd[k] if sd[k] < _WIDEST else _WIDEST
        # Mirrored so that the outcome's probability is 1 / (1 + odds).
        odds, growth = size[k] * exp(sign * eta[k]), exp(sign * width)
        lean, bend = exp(-slope[k] * width), exp((weight[k] * width * width - 1) / 2)
        both = 1 / (growth * lean)
        decay, back = both * lean, both * growth
        above, below, up, down, factor = odds, odds, _CENTRE, _CENTRE, bend
        total, odd, even = _CENTRE / (1 + odds), 0.0, 0.0
        for x in range(1, _REACH + 1):
            above, below = above * growth, below * decay
            up, down = up * factor * lean, down * factor * back
            factor *= bend * bend
            shared = 1 / ((1 + above) * (1 + below))
            right, left = up * (1 + below) * shared, down * (1 + above) * shared
            total += right + left
            odd += x * (right - left)
            even += x * x * (right + left)
        mass[k], first[k], second[k] = total, odd, even
    for k in range(len(y)):
        level[k] = 0.0


@inlined
def _cumulant(binomial: bool, eta: float) -> tuple[float, float]:
    if binomial:
        return logistic(eta, 1.0)[:2]
    rate = exp(eta)
    return rate, rate


@kernel
def tilt(
    binomial: bool,
    y: np.ndarray,
    size: np.ndarray,
    eta: np.ndarray,
    sd: np.ndarray,
    slope: np.ndarray,
    weight: np.ndarray,
    moments: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill in the moments of any counts, with those of the cumulant function and of its slope."""
    level, mass, first, second = moments[LEVEL], moments[MASS], moments[FIRST], moments[SECOND]
    cumulants, rates = moments[CUMULANT], moments[RATE]
    cumulant, rate, ratio = scratch[0], scratch[1], scratch[2]
    for k in range(len(y)):
        level[k] = _cumulant(binomial, eta[k])[0]
    moments[MASS:, : len(y)] = 0.0
    for node in range(len(_NODES)):
        x, share = _NODES[node], _MASSES[node]
        if binomial:
            for k in range(len(y)):
                cumulant[k], rate[k] = _cumulant(True, eta[k] + sd[k] * x)
        else:
            for k in range(len(y)):
                cumulant[k] = rate[k] = exp(eta[k] + sd[k] * x)
        for k in range(len(y)):
            d = sd[k] * x
            linear = (y[k] - slope[k] + weight[k] * d / 2) * d
            ratio[k] = share * exp(linear - size[k] * (cumulant[k] - level[k]))
        for k in range(len(y)):
            mass[k] += ratio[k]
            first[k] += ratio[k] * x
            second[k] += ratio[k] * x * x
        for k in range(len(y)):
            cumulants[k] += ratio[k] * cumulant[k]
            rates[k] += ratio[k] * rate[k]
    for k in range(len(y)):
        level[k] = y[k] * eta[k] - size[k] * level[k]


@kernel
def match(
    share: float,
    eta: np.ndarray,
    sd: np.ndarray,
    moments: np.ndarray,
    pull: np.ndarray,
    weight: np.ndarray,
    misfit: np.ndarray,
) -> None:
    """Move each site by ``share`` of the way to the one that has these moments.

    A site's ``pull`` is its slope at zero. The limits act only far from the solution: a
    log-concave likelihood has a site of positive weight.
    """
    mass, first, second = moments[MASS], moments[FIRST], moments[SECOND]
    for k in range(len(misfit)):
        scale, per_sd = 1 / (mass[k] * _UNIT), 1 / sd[k]
        mean = first[k] * scale
        variance = second[k] * scale - mean * mean
        precision = 1 / (variance if variance > 0.25 else 0.25)
        gain = (precision - 1) * per_sd * per_sd
        gain = gain if gain > -weight[k] else -weight[k]
        push = mean * (per_sd + gain * sd[k])
        misfit[k] = (math.fabs(push) + math.fabs(gain)) / (1 + weight[k])
        weight[k] += share * gain
        pull[k] += share * (push + gain * eta[k])
