"""The compiled parts of `Arrow`, which work on tiles of curves.

Arrays come transposed, with the curves last: ``root[k, a]`` is the weight of z[k] in score a.
"""

import numpy as np

from gmfpca.numerics.compiled import leaf_kernel, span
from gmfpca.numerics.lanes import LANES, inverse_sqrt, load, repeated, store


@leaf_kernel
def _copy(source: np.ndarray, first: int, out: np.ndarray, start: int, count: int) -> None:
    for lane in span(0, count):
        out[np.uintp(start) + lane] = source[np.uintp(first) + lane]


@leaf_kernel
def _invert(tile: np.ndarray, precision: np.ndarray, low: int, high: int) -> None:
    """Replace a diagonal block's lower triangle, with the prior added, by its inverse root."""
    for j in range(low, high):
        prior = repeated(precision[j])
        scale = prior
        for i in range(j, high):
            entry = load(tile, i, j)
            for k in range(low, j):
                entry -= load(tile, i, k) * load(tile, j, k)
            if i == j:  # the likelihood only adds precision; anything less is rounding
                scale = inverse_sqrt(entry + prior, prior)
            store(tile, i, j, scale if i == j else entry * scale)
    for i in range(low, high):
        for j in range(low, i):
            entry = repeated(0.0)
            for k in range(j, i):
                entry -= load(tile, i, k) * load(tile, k, j)
            store(tile, i, j, entry * load(tile, i, i))


@leaf_kernel
def eliminate_visits(
    hessian: np.ndarray, precision: np.ndarray, n_top: int, tile: np.ndarray, root: np.ndarray
) -> None:
    """Fill in the visits' own roots, their answer to the subject's scores, and what is left.

    That is each curve's Schur complement, in the subject block's lower triangle.
    """
    size, n_curves = len(precision), hessian.shape[1]
    for start in range(0, n_curves, LANES):
        count, pair = min(LANES, n_curves - start), 0
        for a in range(size):
            for b in range(a, size):
                _copy(hessian[pair], start, tile[b, a], 0, count)
                pair += 1
        _invert(tile, precision, n_top, size)
        for a in range(n_top):
            for m in range(size - 1, n_top - 1, -1):
                entry = repeated(0.0)
                for k in range(n_top, m + 1):
                    entry += load(tile, m, k) * load(tile, k, a)
                store(tile, m, a, entry)
            for b in range(a + 1):
                entry = load(tile, a, b)
                for m in range(n_top, size):
                    entry -= load(tile, m, a) * load(tile, m, b)
                store(tile, a, b, entry)
            for m in range(n_top, size):
                entry = repeated(0.0)
                for k in range(m, size):
                    entry -= load(tile, k, m) * load(tile, k, a)
                store(tile, a, m, entry)
        for k in range(size):
            for a in range(0 if k < n_top else n_top, size):
                if a <= k or k < n_top <= a:
                    _copy(tile[k, a], 0, root[k, a], start, count)


@leaf_kernel
def eliminate_subjects(
    precision: np.ndarray, n_top: int, starts: np.ndarray, tile: np.ndarray, root: np.ndarray
) -> None:
    """Add up each subject's Schur complements, and finish its curves' roots."""
    size, n_curves = len(precision), root.shape[2]
    for k in range(n_top):
        for a in range(k + 1):
            entries = root[k, a]
            for i in range(len(starts) - 1):
                total = 0.0
                for j in span(starts[i], starts[i + 1]):
                    total += entries[j]
                for j in span(starts[i], starts[i + 1]):
                    entries[j] = total
    for start in range(0, n_curves, LANES):
        count = min(LANES, n_curves - start)
        for k in range(n_top):
            for a in range(size):
                if a <= k or a >= n_top:
                    _copy(root[k, a], start, tile[k, a], 0, count)
        _invert(tile, precision, 0, n_top)
        for k in range(n_top - 1, -1, -1):
            for m in range(n_top, size):
                entry = repeated(0.0)
                for b in range(k + 1):
                    entry += load(tile, k, b) * load(tile, b, m)
                store(tile, k, m, entry)
            for a in range(size):
                if a <= k or a >= n_top:
                    _copy(tile[k, a], 0, root[k, a], start, count)


@leaf_kernel
def square(root: np.ndarray, n_top: int, tile: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with the covariances' upper triangles; ``tile`` has a spare row."""
    size, n_curves = len(root), root.shape[2]
    for start in range(0, n_curves, LANES):
        count, pair = min(LANES, n_curves - start), 0
        for k in range(size):
            for a in range(0 if k < n_top else n_top, size):
                if a <= k or k < n_top <= a:
                    _copy(root[k, a], start, tile[k, a], 0, count)
        for a in range(size):
            for b in range(a, size):
                entry = repeated(0.0)
                for k in range(b if b < n_top else a if a < n_top else 0, n_top):
                    entry += load(tile, k, a) * load(tile, k, b)
                for k in range(b if a >= n_top else size, size):
                    entry += load(tile, k, a) * load(tile, k, b)
                store(tile, size, b, entry)
            for b in range(a, size):
                _copy(tile[size, b], 0, out[pair], start, count)
                pair += 1
