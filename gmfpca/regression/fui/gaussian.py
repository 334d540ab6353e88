"""The restricted likelihood of Gaussian mixed models at a block of grid points.

With ``V = I + ZTT'Z'`` and ``H = I + T'Z'ZT``, eliminating the random effects from the columns
``C = [X, y]`` leaves ``C'V^-1 C``, which gives beta and the noise variance. Only theta, the free
entries of T, is searched for. Sums over each leaf's curves are all that it needs.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.regression.fui import gaussian_kernels as kernels
from gmfpca.regression.fui.elimination import factorise, invert, solve
from gmfpca.regression.fui.model import Model

# Beyond this ratio of a random effect's SD to the noise's, the elimination keeps too few digits.
_LARGEST_THETA = 1e5


def _products(model: Model, columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return each leaf's Z' diag(cells) columns: leaves x effects x columns x points."""
    pairs = (model.random[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
    sums = np.zeros((len(model.tree.leaf_nodes), pairs.shape[1], cells.shape[1]))
    pairs, cells = np.ascontiguousarray(pairs), np.ascontiguousarray(cells)
    kernels.add_leaf_sums(model.tree.leaf_rows, pairs, cells, sums)
    return sums.reshape(len(sums), model.random.shape[1], columns.shape[1], -1)


def cross_products(fixed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return X' diag(w) X for each column w of ``weights``: points x terms x terms."""
    return np.stack([weights.T @ (fixed * column[:, None]) for column in fixed.T], axis=1)


class Eliminated(NamedTuple):
    """What is left of the columns C once the random effects are eliminated."""

    factors: np.ndarray  # nodes x effects x points, of H
    loaded: np.ndarray  # leaves x effects x effects x points, Z'ZT
    right: np.ndarray  # nodes x columns x points, T'Z'C
    solved: np.ndarray  # nodes x columns x points, H^-1 T'Z'C


class LeafSums(NamedTuple):
    """Each leaf's sums over its observed curves."""

    random: np.ndarray  # leaves x effects x effects x points, Z'Z
    columns: np.ndarray  # leaves x effects x columns x points, Z'C

    @classmethod
    def of(cls, model: Model, y: np.ndarray, observed: np.ndarray) -> "LeafSums":
        """Add up rows x points of values and of 0/1 flags, both zero where missing."""
        parts = _products(model, model.fixed, observed), _products(model, np.ones((len(y), 1)), y)
        return cls(_products(model, model.random, observed), np.concatenate(parts, axis=2))

    def eliminate(self, model: Model, theta: np.ndarray) -> Eliminated:
        """Eliminate the random effects, given points x theta."""
        tree, factor = model.tree, model.factor(theta)
        loaded = np.ascontiguousarray(np.einsum("gabs,bcs->gacs", self.random, factor))
        factors, right = (np.zeros((len(tree.depth), *a.shape[2:])) for a in self)
        factors[np.arange(len(factors)), tree.depth] = 1
        kernels.add_loaded(tree.leaf_nodes, factor, loaded, factors)
        kernels.add_loaded(tree.leaf_nodes, factor, self.columns, right)
        factorise(factors, tree.depth, tree.paths)
        solved = right.copy()
        solve(factors, tree.depth, tree.paths, solved)
        return Eliminated(factors, loaded, right, solved)


class Profile(NamedTuple):
    """The estimates that go with given values of theta."""

    beta: np.ndarray  # points x terms
    noise: np.ndarray  # points, the variance
    unscaled: np.ndarray  # points x terms x terms, beta's covariance over the noise variance
    modes: np.ndarray  # nodes x points
    loss: np.ndarray  # points
    gradient: np.ndarray  # points x theta


class RestrictedLoss:
    """Minus the restricted log likelihood of theta, less a constant.

    ``y`` and the flags ``observed`` are rows x points, zero where missing.
    """

    def __init__(self, model: Model, y: np.ndarray, observed: np.ndarray) -> None:
        self.model, self._y, self._observed = model, y, observed
        self._sums = LeafSums.of(model, y, observed)
        self.resample(model.counts)

    def resample(self, counts: np.ndarray) -> None:
        """Take each subject that many times."""
        model, tree = self.model, self.model.tree
        self._node_counts = np.repeat(counts, np.diff(tree.subject_nodes))
        self._leaf_counts = np.repeat(counts, np.diff(tree.subject_leaves))
        rows = counts[model.subjects.codes]
        n_terms, weighted = model.fixed.shape[1], rows[:, None] * self._y
        self._totals = np.empty((self._y.shape[1], n_terms + 1, n_terms + 1))
        self._totals[:, :-1, :-1] = cross_products(model.fixed, rows[:, None] * self._observed)
        self._totals[:, -1, :-1] = self._totals[:, :-1, -1] = weighted.T @ model.fixed
        self._totals[:, -1, -1] = np.einsum("js,js->s", weighted, self._y)
        self._freedom = rows @ self._observed - n_terms

    def __call__(self, theta: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss and its gradient at some points, given a row of theta for each."""
        profile = self.profile(theta, points)
        return profile.loss, profile.gradient

    def profile(self, theta: np.ndarray, points: np.ndarray) -> Profile:
        """Estimate everything else, given theta."""
        model, tree, freedom = self.model, self.model.tree, self._freedom[points]
        sums = self._sums
        if len(points) < len(self._freedom):
            sums = LeafSums(*(array.take(points, axis=-1) for array in sums))
        parts = sums.eliminate(model, theta)
        explained = np.zeros((parts.right.shape[1], *parts.right.shape[1:]))
        kernels.add_explained(self._node_counts, parts.right, parts.solved, explained)
        reduced = self._totals[points] - explained.T
        sign, log_information = np.linalg.slogdet(reduced[:, :-1, :-1])
        # Rounding can ruin the reduction at a wild trial value, which the search then rejects.
        valid = (sign > 0) & np.isfinite(log_information)
        reduced[~valid] = np.eye(reduced.shape[1])
        valid &= np.abs(theta).max(axis=1) < _LARGEST_THETA
        unscaled = np.linalg.inv(reduced[:, :-1, :-1])
        beta = np.einsum("scd,sd->sc", unscaled, reduced[:, :-1, -1])
        to_residual = np.column_stack([-beta, np.ones(len(beta))])
        noise = np.einsum("sc,sc->s", to_residual, reduced[:, -1]) / freedom
        pivots = parts.factors[np.arange(len(tree.depth)), tree.depth]
        with np.errstate(all="ignore"):
            loss = log_information + freedom * np.log(noise) - self._node_counts @ np.log(pivots)
            by_reduced = to_residual[:, :, None] * to_residual[:, None, :] / noise[:, None, None]
            by_reduced[:, :-1, :-1] += unscaled
        loss = np.where(valid & np.isfinite(loss), loss / 2, np.inf)
        modes = np.einsum("ncs,sc->ns", parts.solved, to_residual)
        return Profile(beta, noise, unscaled, modes, loss, self._gradient(sums, parts, by_reduced))

    def _gradient(self, sums: LeafSums, parts: Eliminated, by_reduced: np.ndarray) -> np.ndarray:
        tree = self.model.tree
        inverse, by_factor = np.empty_like(parts.factors), np.zeros(parts.loaded.shape[1:])
        invert(parts.factors, tree.depth, tree.paths, inverse)
        kernels.add_gradient(
            self._leaf_counts,
            tree.leaf_nodes,
            sums.columns,
            parts.loaded,
            parts.solved,
            inverse,
            np.ascontiguousarray(by_reduced.T),
            by_factor,
        )
        return by_factor[tuple(self.model.free.T)].T
