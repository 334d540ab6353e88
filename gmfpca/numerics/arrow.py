"""Gaussian posteriors with an arrow-shaped precision: a subject block and a block for each visit.

Scores are held a row a curve, the subject's L scores (repeated) before the visit's M. A subject's
precision is its prior's plus each curve's P x P Hessian, P = L + M. Eliminating the visits gives
each curve a *root*: its scores are ``mean + root @ z``, where z is standard normal and its first
L entries are shared within the subject.
"""

import math
from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.compiled import inlined, kernel, span
from gmfpca.numerics.groups import Groups

_ONE = np.uintp(1)


@inlined
def _inverse_root(work: np.ndarray, precision: np.ndarray, low: int, high: int) -> None:
    """Replace a diagonal block A, with the prior added, by upper triangular T: T T' = 1 / A."""
    for j in span(low, high):
        pivot = work[j, j] + precision[j]
        for k in span(low, j):
            pivot -= work[j, k] * work[j, k]
        # The likelihood only adds precision; anything less is rounding.
        scale = 1 / math.sqrt(max(pivot, precision[j]))
        work[j, j] = scale
        for i in span(j + _ONE, high):
            entry = work[i, j]
            for k in span(low, j):
                entry -= work[i, k] * work[j, k]
            work[i, j] = entry * scale
    for j in span(low, high):
        for i in span(low, j):
            entry = 0.0
            for k in span(i, j):
                entry -= work[i, k] * work[j, k]
            work[i, j] = entry * work[j, j]
        for k in span(low, j):
            work[j, k] = 0.0


@kernel
def factor_subject(
    hessian: np.ndarray, precision: np.ndarray, n_top: int, root: np.ndarray
) -> None:
    """Fill the roots (visits x P x P) of one subject from its curves' Hessians."""
    n_visits, size = len(hessian), len(precision)
    top = np.zeros((n_top, n_top))
    for j in range(n_visits):
        own, given = root[j], hessian[j]
        for m in span(n_top, size):
            for k in span(n_top, m + _ONE):
                own[m, k] = given[m, k]
        _inverse_root(own, precision, n_top, size)
        for a in span(0, n_top):
            # T' H, parked in the corner that ends up zero, gives the Schur complement.
            for m in span(n_top, size):
                entry = 0.0
                for k in span(n_top, m + _ONE):
                    entry += own[k, m] * given[a, k]
                own[a, m] = entry
            for b in span(0, a + _ONE):
                entry = given[a, b]
                for m in span(n_top, size):
                    entry -= own[a, m] * own[b, m]
                top[a, b] += entry
            for m in span(n_top, size):
                entry = 0.0
                for k in span(m, size):
                    entry -= own[m, k] * own[a, k]
                own[m, a] = entry
    _inverse_root(top, precision, 0, n_top)
    for j in range(n_visits):
        own = root[j]
        for m in span(n_top, size):
            for a in range(n_top - 1, -1, -1):
                entry = 0.0
                for b in span(0, a + _ONE):
                    entry += own[m, b] * top[b, a]
                own[m, a] = entry
        for a in span(0, n_top):
            for b in span(0, size):
                own[a, b] = top[a, b] if b < n_top else 0.0


@kernel
def _factor(
    hessian: np.ndarray, precision: np.ndarray, n_top: int, starts: np.ndarray, root: np.ndarray
) -> None:
    for i in range(len(starts) - 1):
        rows = slice(starts[i], starts[i + 1])
        factor_subject(hessian[rows], precision, n_top, root[rows])


def counted_once(groups: Groups, n_top: int, size: int) -> np.ndarray:
    """Return curves x P weights under which sums over curves count a subject's scores once."""
    weights = np.ones((groups.starts[-1], size))
    weights[:, :n_top] = 1 / groups.sizes[groups.codes, None]
    return weights


@dataclass(frozen=True)
class Arrow:
    """The factored posterior precision of a block of subjects."""

    root: np.ndarray  # curves x P x P
    groups: Groups
    n_top: int  # L

    @classmethod
    def factor(
        cls, hessian: np.ndarray, variances: np.ndarray, n_top: int, groups: Groups
    ) -> "Arrow":
        """Factor the curves' Hessians (curves x P**2) under independent normal priors."""
        shape = (len(hessian), len(variances), len(variances))
        root = np.empty(shape)
        _factor(
            np.ascontiguousarray(hessian).reshape(shape), 1 / variances, n_top, groups.starts, root
        )
        return cls(root, groups, n_top)

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in z, given each curve's part of the gradient in the scores."""
        white = (gradient[:, None, :] @ self.root)[:, 0]
        white[:, : self.n_top] = self.groups.sum(white[:, : self.n_top])[self.groups.codes]
        return white

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the scores' deviations that z stands for."""
        return (self.root @ white[:, :, None])[:, :, 0]

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply by the inverse precision."""
        return self.colour(self.whiten(gradient))

    def covariance(self) -> np.ndarray:
        """Return the P x P covariance of each curve's scores."""
        return self.root @ np.ascontiguousarray(self.root.transpose(0, 2, 1))

    def log_scale(self) -> np.ndarray:
        """Return the log of the roots' diagonals, whose sum is half the log determinant."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2))


def packed(covariance: np.ndarray) -> np.ndarray:
    """Return the upper triangle of each curve's covariance."""
    first, second = np.triu_indices(covariance.shape[1])
    return covariance[:, first, second]
