"""The change of variables of `sampling.whitened` for one cluster, compiled.

A *node* is one block of a stage. A cluster's scores stand node by node, each after those that it is
given, and every place counts from the cluster's first score.
"""

import math
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.compiled import inlined, leaf_kernel, span


class Nodes(NamedTuple):
    """Matrices are flat, with rows of zeros up to a multiple of four."""

    # Nodes x 5: the first score, size, start in `given`, width, and start in `matrices`.
    table: np.ndarray
    given: np.ndarray
    matrices: np.ndarray  # each node's gain, and then its root


@inlined
def _node(table: np.ndarray, n: int) -> tuple:
    own, size, first, width, gain = table[n, 0], table[n, 1], table[n, 2], table[n, 3], table[n, 4]
    rows = (size + np.uintp(3)) // np.uintp(4) * np.uintp(4)
    return own, size, first, width, gain, gain + rows * width


@inlined
def _times(
    matrices: np.ndarray,
    at: int,
    size: int,
    width: int,
    upper: bool,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply x by a matrix, four rows at a time; ``out`` has room for the rows of zeros."""
    for p in range(np.uintp(0), size, np.uintp(4)):
        a = b = c = d = 0.0
        e = at + p * width
        f, g, h = e + width, e + width + width, e + width + width + width
        for k in span(p if upper else np.uintp(0), width):
            a, b = a + matrices[e + k] * x[k], b + matrices[f + k] * x[k]
            c, d = c + matrices[g + k] * x[k], d + matrices[h + k] * x[k]
        out[p], out[p + np.uintp(1)], out[p + np.uintp(2)], out[p + np.uintp(3)] = a, b, c, d


@inlined
def _transposed_times(
    matrices: np.ndarray,
    at: int,
    size: int,
    width: int,
    upper: bool,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply x, which has zeros for the rows of zeros, by a matrix's transpose."""
    for k in span(0, width):
        out[k] = 0.0
    for p in range(np.uintp(0), size, np.uintp(4)):
        a, b, c, d = x[p], x[p + np.uintp(1)], x[p + np.uintp(2)], x[p + np.uintp(3)]
        e = at + p * width
        f, g, h = e + width, e + width + width, e + width + width + width
        for k in span(p if upper else np.uintp(0), width):
            out[k] += (
                a * matrices[e + k]
                + b * matrices[f + k]
                + c * matrices[g + k]
                + d * matrices[h + k]
            )


@leaf_kernel
def fill_shrink(share: np.ndarray, precision: np.ndarray, shrink: np.ndarray) -> float:
    """Fill in each score's shrink; return the log of their product, the Jacobian of z."""
    for k in range(len(share)):
        shrink[k] = 1 / math.sqrt(1 - share[k] + share[k] * precision[k])
    total, product = 0.0, 1.0
    for k in range(len(share)):
        product *= shrink[k]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@leaf_kernel
def colour(
    nodes: Nodes,
    centre: np.ndarray,
    shrink: np.ndarray,
    z: np.ndarray,
    scores: np.ndarray,
    spread: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill in the scores that z stands for, and their ``spread``: the term that holds z."""
    (table, given, matrices), x, out = nodes, work[0], work[1]
    for n in range(len(table)):
        own, size, first, width, gain, root = _node(table, n)
        for a in span(0, size):
            x[a] = z[own + a]
        _times(matrices, root, size, size, True, x, out)
        for a in span(0, size):
            spread[own + a] = out[a] * shrink[own + a]
        for k in span(0, width):
            x[k] = scores[given[first + k]]
        _times(matrices, gain, size, width, False, x, out)
        for a in span(0, size):
            scores[own + a] = (centre[own + a] - out[a]) * shrink[own + a] ** 2 + spread[own + a]


@leaf_kernel
def uncolour(
    nodes: Nodes,
    centre: np.ndarray,
    shrink: np.ndarray,
    z: np.ndarray,
    scores: np.ndarray,
    spread: np.ndarray,
    work: np.ndarray,
) -> None:
    """Invert `colour`: fill in z and the spread."""
    (table, given, matrices), x, out, one = nodes, work[0], work[1], np.uintp(1)
    for n in range(len(table)):
        own, size, first, width, gain, root = _node(table, n)
        for k in span(0, width):
            x[k] = scores[given[first + k]]
        _times(matrices, gain, size, width, False, x, out)
        for a in span(0, size):
            spread[own + a] = scores[own + a] - (centre[own + a] - out[a]) * shrink[own + a] ** 2
            out[a] = spread[own + a] / shrink[own + a]
        for back in span(0, size):
            a = size - one - back
            value = z[own + a] = out[a] * (1 / matrices[root + a * size + a])
            for k in span(0, a):
                out[k] -= matrices[root + k * size + a] * value


@leaf_kernel
def whiten(
    nodes: Nodes, shrink: np.ndarray, slope: np.ndarray, force: np.ndarray, work: np.ndarray
) -> None:
    """Fill ``force`` with the gradient in z, given the ``slope`` in the scores.

    The slope becomes that in each score with z fixed for the later nodes, which follow it.
    """
    (table, given, matrices), x, out = nodes, work[0], work[1]
    for n in range(len(table) - 1, -1, -1):
        own, size, first, width, gain, root = _node(table, n)
        for a in span(0, size):
            x[a] = slope[own + a] * shrink[own + a]
        x[size] = x[size + np.uintp(1)] = x[size + np.uintp(2)] = 0.0
        _transposed_times(matrices, root, size, size, True, x, out)
        for a in span(0, size):
            force[own + a], x[a] = out[a], x[a] * shrink[own + a]
        _transposed_times(matrices, gain, size, width, False, x, out)
        for k in span(0, width):
            slope[given[first + k]] -= out[k]
