"""Factors of many small matrices, for which LAPACK's overhead outweighs the work."""

import numpy as np

from gmfpca.numerics.compiled import leaf_kernel, span


@leaf_kernel
def _inverse_roots(matrices: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    size = len(work)
    for n in range(len(matrices)):
        matrix, inverse = matrices[n], out[n]
        for i in span(0, size):
            for j in span(0, i + np.uintp(1)):
                entry = matrix[i, j]
                for k in span(0, j):
                    entry -= work[i, k] * work[j, k]
                # The likelihood only adds precision; anything less is rounding.
                work[i, j] = entry * work[j, j] if j < i else (1 + max(entry, 0.0)) ** -0.5
            for j in span(0, i):
                share = work[i, j] * work[i, i]
                for k in span(0, j + np.uintp(1)):
                    inverse[i, k] -= share * inverse[j, k]
            inverse[i, i] = work[i, i]


def inverse_roots(precision: np.ndarray) -> np.ndarray:
    """Return the lower triangular K for which K'K is the inverse of ``I + precision``."""
    out = np.zeros(precision.shape)
    _inverse_roots(np.ascontiguousarray(precision, float), np.empty(precision.shape[1:]), out)
    return out


@leaf_kernel
def _ordered_roots(
    matrices: np.ndarray, order: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the transposed factors; row by row, so that the inner loops vectorise."""
    size = len(work)
    for n in range(len(matrices)):
        matrix, root = matrices[n], out[n]
        for i in span(0, size):
            row = work[i]
            for j in span(i, size):
                row[j] = matrix[order[i], order[j]]
            least = 1e-9 * row[i]  # keeps it positive definite through rounding
            for k in span(0, i):
                share = work[k, i]
                for j in span(i, size):
                    row[j] -= share * work[k, j]
            row[i] = max(row[i], least)
            scale = row[i] ** -0.5
            for j in span(i, size):
                row[j] *= scale
                root[order[i], order[j]] = row[j]


def ordered_root(covariance: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return Cholesky's factors with the places ``first`` taken before the others."""
    order = np.append(first, np.setdiff1d(np.arange(covariance.shape[1]), first)).astype(np.uintp)
    out = np.zeros(covariance.shape)
    _ordered_roots(np.ascontiguousarray(covariance), order, np.empty(covariance.shape[1:]), out)
    return out.swapaxes(1, 2)
