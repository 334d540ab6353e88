"""Gaussian posteriors with an arrow-shaped precision: a subject block and a block for each visit.

Scores are held a row a curve, the subject's L scores (repeated) before the visit's M. A subject's
precision is its prior's plus each curve's P x P Hessian, P = L + M. Eliminating the visits gives
each curve a *root*: its scores are ``mean + root @ z``, where z is standard normal and its first
L entries are shared within the subject.

A symmetric matrix is held as its upper triangle, row by row. Arrays are in Fortran's order, so that
one entry of neighbouring curves is contiguous.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gmfpca.numerics.arrow_kernels import eliminate_subjects, eliminate_visits, square
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.lanes import LANES


@cache
def triangle_places(size: int) -> np.ndarray:
    """Return size x size: where each entry of a symmetric matrix stands in its triangle."""
    (first, second), places = np.triu_indices(size), np.empty((size, size), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    places.flags.writeable = False
    return places


def outer_sum(columns: np.ndarray) -> np.ndarray:
    """Add up A A' over the curves, given curves x rows x k."""
    slabs = columns.T if columns.strides[0] == columns.itemsize else columns.T.copy()
    return np.sum(slabs @ slabs.swapaxes(1, 2), axis=0)


def _tile(size: int) -> np.ndarray:
    return np.zeros((size + 1, size, LANES))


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
        """Factor the curves' Hessians (curves x triangle) under independent normal priors."""
        size, precision = len(variances), 1 / variances
        root, tile = np.zeros((size, size, len(hessian))), _tile(size)
        eliminate_visits(np.ascontiguousarray(hessian.T, float), precision, n_top, tile, root)
        eliminate_subjects(precision, n_top, groups.starts, tile, root)
        return cls(root.T, groups, n_top)

    def whiten(self, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in z, given each curve's part of the gradient in the scores."""
        white = np.einsum("kac,ac->kc", self.root.T, np.ascontiguousarray(gradient.T)).T
        white[:, : self.n_top] = self.groups.sum(white[:, : self.n_top])[self.groups.codes]
        return white

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the scores' deviations that z stands for."""
        scores = np.einsum("kac,kc->ac", self.root.T, np.ascontiguousarray(white.T))
        return np.ascontiguousarray(scores.T)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply by the inverse precision."""
        return self.colour(self.whiten(gradient))

    def spline_roots(self, loadings: np.ndarray) -> np.ndarray:
        """Return curves x splines x P: how z moves each curve's spline coefficients."""
        return (loadings.T @ self.root.T).T

    def covariance(self) -> np.ndarray:
        """Return the covariance of each curve's scores, curves x triangle."""
        n_curves, size, _ = self.root.shape
        out = np.empty((size * (size + 1) // 2, n_curves))
        square(np.ascontiguousarray(self.root.T), self.n_top, _tile(size), out)
        return out.T

    def log_scale(self) -> np.ndarray:
        """Return the log of the roots' diagonals, whose sum is half the log determinant."""
        return np.log(np.diagonal(self.root, axis1=1, axis2=2))
