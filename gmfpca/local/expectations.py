"""What a bin's totals are expected to say of each curve, under a normal posterior."""

import numpy as np

from gmfpca.numerics.compiled import exp, f32, leaf_kernel, span
from gmfpca.numerics.forms import Form, is_logistic, normal_quadrature
from gmfpca.numerics.tabulated import Tabulated

_RULE = np.array(normal_quadrature(12))
_NODES, _WEIGHTS = _RULE.astype(f32)
_STRIP = 1024  # cells that stay in the first-level cache across the nodes

# The rows of the result: the residual, the weight, and the weight's first two derivatives.
RESIDUAL, WEIGHT, SECOND, THIRD = range(4)


@leaf_kernel
def _logistic(data: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    total, size, offset = data[0], data[1], data[2]
    mean, first, second, third = out[RESIDUAL], out[WEIGHT], out[SECOND], out[THIRD]
    n = len(total)
    sd, odds = state[n:], out[4]
    for start in range(0, n, _STRIP):
        stop = min(start + _STRIP, n)
        # Counting the rarer outcome keeps single precision exact where the other is near certain.
        for j in span(start, stop):
            mean[j] = first[j] = second[j] = third[j] = 0
            odds[j] = exp(-abs(state[j] + offset[j]))
        for node in range(len(_NODES) // 2):  # with its mirror image, which shares the exponential
            z, share = _NODES[node], _WEIGHTS[node]
            for j in span(start, stop):
                ratio, at = exp(z * sd[j]), odds[j]
                left, right = f32(1) / (f32(1) + at * ratio), f32(1) / (ratio + at)
                p, q = at * ratio * left, at * right
                v, w = p * left, q * ratio * right
                mean[j] += share * (p + q)
                first[j] += share * (v + w)
                second[j] += share * (v * p + w * q)
                third[j] += share * (v * v + w * w)
        for j in span(start, stop):
            flipped, events, trials = state[j] + offset[j] > 0, total[j], size[j]
            side = f32(-1) if flipped else f32(1)
            mean[j] = side * ((trials - events if flipped else events) - trials * mean[j])
            second[j] = trials * side * (first[j] - f32(2) * second[j])
            third[j] = trials * (first[j] - f32(6) * third[j])
            first[j] *= trials


@leaf_kernel
def _exponential(data: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    total, size, sd = data[0], data[1], state[data.shape[1] :]
    residual, first, second, third = out[RESIDUAL], out[WEIGHT], out[SECOND], out[THIRD]
    for j in range(len(total)):
        first[j] = second[j] = third[j] = size[j] * exp(state[j] + f32(0.5) * sd[j] * sd[j])
        residual[j] = total[j] - first[j]


def expectations(form: Form, data: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    """Fill the first four rows of ``out``, and use the next five up.

    ``data`` is layers x (total, size, offset) x curves, and ``state`` starts with the curves'
    posterior means and then their SDs.
    """
    if isinstance(form, Tabulated):
        (total, size, offset), n = data[0], data.shape[2]
        form.expect(_RULE, total, size, state[:n] + offset, state[n : 2 * n], out=out)
        return
    of_layer = _logistic if is_logistic(form) else _exponential
    of_layer(data[0], state, out)
    for layer in range(1, len(data)):
        of_layer(data[layer], state, out[4:])
        out[:4] += out[4:8]
