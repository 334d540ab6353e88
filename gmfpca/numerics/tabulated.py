"""A binomial likelihood under any link, from a table of its two log probabilities.

One kernel then serves every link, and is compiled only when such a link is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from gmfpca.numerics.compiled import leaf_kernel

_LOW, _HIGH = -32.0, 12.0  # of the table; a log probability goes on as a parabola beyond them
_STEP = 2.0**-6  # the log likelihood and its slope are then good to 1e-7 of its curvature
_STENCIL = np.arange(-3, 4)
_N_ORDERS = 5  # a function and four derivatives


@cache
def _table(*functions: Callable[..., Any]) -> np.ndarray:
    """Return nodes x functions x orders, by central differences."""
    at = np.arange(_LOW, _HIGH + _STEP / 2, _STEP)[:, None] + _STENCIL * _STEP
    orders = np.arange(_N_ORDERS)
    to_powers = np.linalg.inv(np.vander(_STENCIL, increasing=True))[orders]
    to_derivatives = to_powers.T * special.factorial(orders) / _STEP**orders
    table = np.stack([own(at) @ to_derivatives for own in functions], axis=1)
    table[:, :, 2] = np.minimum(table[:, :, 2], 0)  # rounding, where a tail is straight
    table[[0, -1], :, 3:] = 0
    return table


@leaf_kernel
def _expect(
    table: np.ndarray,
    rule: np.ndarray,
    y: np.ndarray,
    size: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    out: np.ndarray,
) -> None:
    for j in range(len(y)):
        value = slope = second = third = fourth = 0.0
        for kind in range(2):
            count = y[j] if kind == 0 else size[j] - y[j]
            if not count > 0:  # or the cell is missing
                continue
            for node in range(rule.shape[1]):
                at, share = mean[j] + rule[0, node] * sd[j], count * rule[1, node]
                inside = min(at, _HIGH) if at > _LOW else _LOW
                k = np.uintp((inside - _LOW) * (1 / _STEP) + 0.5)
                d = at - (_LOW + k * _STEP)
                c1, c2, c3 = table[k, kind, 1], table[k, kind, 2], table[k, kind, 3]
                c4 = table[k, kind, 4]
                value += share * (table[k, kind, 0] + d * (c1 + d * 0.5 * c2))
                slope += share * (c1 + d * (c2 + d * 0.5 * c3))
                second += share * (c2 + d * c3)
                third += share * (c3 + d * c4)
                fourth += share * c4
        out[0, j], out[1, j], out[2, j], out[3, j] = slope, max(-second, 0.0), -third, -fourth
        out[4, j] = value


@dataclass(frozen=True)
class Tabulated:
    """The form ``y * log_success(at) + (size - y) * log_failure(at)``; both must be concave."""

    log_success: Callable[..., Any]
    log_failure: Callable[..., Any]
    link: Callable[..., Any]  # (probability)

    def expect(self, rule: np.ndarray, *cells: np.ndarray, out: np.ndarray) -> None:
        """Take expectations by a quadrature rule, for vectors of y, size, mean and SD.

        The first five rows of ``out`` get the residual, the weight, the weight's first two
        derivatives, and the log likelihood.
        """
        y, size, mean, sd = cells
        _expect(_table(self.log_success, self.log_failure), rule, y, size, mean, sd, out)

    def cubics(self) -> np.ndarray:
        """Return nodes x (success, failure) x 5: the node's place, and four Taylor coefficients."""
        table = _table(self.log_success, self.log_failure)[:, :, :4] / [1, 1, 2, 6]
        return np.insert(table, 0, _LOW + _STEP * np.arange(len(table))[:, None], axis=2)

    def estimate(self, total: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the link of a share of successes, kept off 0 and 1, and its standard error."""
        share = (np.minimum(total, size) + 0.5) / (size + 1)
        at = self.link(share)
        slope = (self.log_success(at + _STEP) - self.log_success(at - _STEP)) / (2 * _STEP)
        return at, np.sqrt((1 - share) / share / (size + 1)) / slope
