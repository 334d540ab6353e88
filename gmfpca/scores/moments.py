"""What the posterior tells about each level's covariance.

A group's *residual* is the gradient of the log likelihood in its random functions. The log
likelihood's gradient in the level's covariance is half of the residuals' outer products, less their
expectation under the model.

A finer level's residuals also show whatever a level around it lacks. So, as in an analysis of
variance, each level is measured by its contrasts within the groups around it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import IN_CACHE, row_slices
from gmfpca.numerics.solver import spans
from gmfpca.numerics.workers import add_up
from gmfpca.scores.posterior import transposed
from gmfpca.scores.sites import Solved

_LEAST_CONTRASTS = 0.05  # of a level's groups; with fewer, part of the groups around it counts too


class LevelSums(NamedTuple):
    """Sums over a level's groups; a matrix has a row for each of its terms x splines."""

    gradient: np.ndarray  # the residuals' observed less expected products
    whole: np.ndarray  # the expected ones
    observed: np.ndarray  # of the contrasts
    expected: np.ndarray
    freedom: float  # the number of independent contrasts
    n_groups: float
    curvature: np.ndarray  # what would be expected if all scores were known
    information: np.ndarray  # about the diagonals of the groups' expected products
    information_squares: np.ndarray  # their outer products
    overlaps: np.ndarray  # levels: the number of nonempty intersections of their groups with these
    cross_terms: tuple[np.ndarray, ...]  # for each level: these terms times its terms, over curves


def outer_sum(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Add up the outer products of the rows of groups x any x size, with the groups' weights."""
    if weights is None or np.all(weights == 1):
        flat = rows.reshape(-1, rows.shape[2])
        return flat.T @ flat
    roots, slices = np.sqrt(weights)[:, None, None], row_slices(len(rows), rows[0].size, IN_CACHE)
    return add_up(outer_sum(rows[at] * roots[at]) for at in slices)


def _totals(groups: Grouping, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return groups x any x (terms x splines): the sums of curves' rows times each term."""
    if np.all(terms == 1) and terms.shape[1] == 1:
        return groups.sum(rows)
    return np.concatenate([groups.sum(rows, column) for column in terms.T], axis=2)


class Residuals:
    """A block's residuals, and how they vary under the model."""

    def __init__(self, solved: Solved, weights: np.ndarray) -> None:
        self.solved, self.weights = solved, weights
        self.design, self.banded = solved.posterior.design, solved.posterior.model.banded
        self._passed: dict[tuple[int, ...], list[np.ndarray]] = {}

    def _first(self, level: int) -> tuple[int, ...]:
        """Return the crossed levels that must come first, for a level's errors to be its own."""
        if self.design.is_nested:
            return ()
        around = np.flatnonzero(self.design.contains[:-1, level]).tolist()
        coarse = np.argsort(list(map(len, self.design.groupings[:-1])), kind="stable")
        return () if set(around) == set(coarse[: len(around)]) else tuple(around)

    @cached_property
    def pulls(self) -> tuple[np.ndarray, np.ndarray]:
        """How the upper levels' errors, and a curve's own, move each curve's residuals."""
        return self.solved.posterior.upper_pulls(), self.solved.posterior.own_pull

    def _upper_totals(self, level: int, terms: np.ndarray, other: int) -> np.ndarray:
        """Add up the pulls of an upper level's errors where its groups meet those of ``level``.

        The errors are those that come after the levels around ``level``.
        """
        posterior, first, like = self.solved.posterior, self._first(level), self.design.alike.first
        if first not in self._passed:
            self._passed.clear()
            pulls = transposed(posterior.upper_root(first)) @ posterior.passed
            self._passed[first] = [pulls[:, own] for own in spans(posterior.sizes[:-1])]
        shared = self.design.among_alike(level, other)
        return _totals(shared, terms[like], self._passed[first][other])

    def _absorbed(self, level: int, terms: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the totals of the pulls of independent errors, and the groups that they lie in."""
        design, codes = self.design, self.design.groupings[level].codes
        if level == len(design) - 1:
            yield from ((_totals(design.groupings[-1], terms, own), codes) for own in self.pulls)
            return
        yield _totals(design.groupings[-1], terms, self.solved.posterior.own_pull), codes
        for other in range(len(design) - 1):
            owner = codes[design.alike.first[design.among_alike(level, other).first]]
            yield self._upper_totals(level, terms, other), owner

    def products(self, level: int, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `LevelSums`' observed, expected and curvature, and each group's information."""
        groups, bands = self.design.groupings[level], self.solved.posterior.bands
        weights, size = groups.mean(self.weights), terms.shape[1] * self.banded.size
        observed = outer_sum(_totals(groups, terms, self.solved.residuals[:, None]), weights)
        squares = terms[:, :, None] * (terms * groups.spread(weights)[:, None])[:, None]
        curvature = self.banded.dense(np.tensordot(squares, bands, (0, 0)))
        curvature = curvature.swapaxes(1, 2).reshape(size, size)
        diagonals = _totals(groups, terms**2, bands[:, None, self.banded.diagonal])[:, 0]
        expected, absorbed = curvature.copy(), np.zeros(len(groups))
        for totals, owner in self._absorbed(level, terms):
            expected -= outer_sum(totals, weights[owner])
            absorbed += np.bincount(owner, np.einsum("gks,gks->g", totals, totals))
        left = np.maximum(1 - absorbed / np.maximum(diagonals.sum(axis=1), 1e-300), 0)
        return observed, expected, curvature, diagonals * left[:, None]

    def _exact_along_loadings(self, level: int, expected: np.ndarray) -> np.ndarray:
        """Mend the expectation of a crossed level, whose groups' errors are not independent.

        Its product with the loadings needs only each curve's own covariance, and so is exact. A
        block BFGS update puts that in, and leaves the other directions as they are.
        """
        posterior, groups = self.solved.posterior, self.design.groupings[level]
        loadings, terms = posterior.model.loadings[level], self.design.terms[level]
        if not len(loadings):
            return expected
        around = np.flatnonzero(self.design.contains[:-1, level]).tolist()
        root, starts = posterior.upper_root(self._first(level)), np.cumsum([0, *posterior.sizes])
        root = root[self.design.alike.codes[groups.first], starts[level] : starts[level + 1]]
        exact, weights = np.zeros(loadings.shape), groups.mean(self.weights)
        for other in around:
            totals = self._upper_totals(level, terms, other)
            own = root[:, :, starts[other] : starts[other + 1]] * weights[:, None, None]
            exact += np.tensordot(own, totals, ([0, 2], [0, 1]))
            expected = expected + outer_sum(totals, weights) * (other == level)
        for sign, along in ((-1, loadings @ expected), (1, exact)):
            expected = expected + sign * along.T @ np.linalg.pinv(along @ loadings.T) @ along
        return (expected + expected.T) / 2

    def sums(self, within: bool) -> tuple[LevelSums, ...]:
        """Add up each level's groups, or their contrasts ``within`` those around them."""
        design, levels = self.design, range(len(self.design))
        means = [_group_means(design, k, self.weights) if within else [] for k in levels]
        whole, between = dict[int, list](), [list[tuple]() for _ in levels]
        for k in sorted(levels, key=self._first):  # so that each order's pulls are found once
            whole[k] = list(self.products(k, design.terms[k]))
            if k < len(design) - 1 and not design.is_nested:
                whole[k][1] = self._exact_along_loadings(k, whole[k][1])
            for inner, own in enumerate(means):
                between[inner] += [(*self.products(k, z)[:2], n) for at, z, n in own if at == k]
        return tuple(self._level_sums(k, whole[k], between[k]) for k in levels)

    def _level_sums(self, level: int, whole: list[np.ndarray], between: list[tuple]) -> LevelSums:
        design, weights = self.design, self.design.groupings[level].mean(self.weights)
        observed, expected, curvature, information = whole
        taken = add_up([(0.0, 0.0, 0.0), *between])
        share = min((1 - _LEAST_CONTRASTS) * weights.sum() / max(taken[2], 1e-300), 1)
        shared = (design.intersection(level, k) for k in range(len(design)))
        return LevelSums(
            observed - expected,
            expected,
            observed - share * taken[0],
            expected - share * taken[1],
            weights.sum() - share * taken[2],
            weights.sum(),
            curvature,
            weights @ information,
            information.T * weights @ information,
            np.array([own.mean(self.weights).sum() for own in shared]),
            tuple(design.terms[level].T * self.weights @ other for other in design.terms),
        )


def _group_means(
    design: Design, level: int, weights: np.ndarray
) -> list[tuple[int, np.ndarray, float]]:
    """Return what to take from a level's products to leave its contrasts.

    Each entry is a level just around it, terms whose totals there are standardised means of this
    level's totals, and how many such means there are.
    """
    groups, own, found = design.groupings[level], design.terms[level], []
    for twins in design.parents(level):
        outer, parents = twins[0], design.groupings[twins[0]]
        theirs = np.hstack([design.terms[k] for k in twins])
        members, counted = Grouping(parents.codes[groups.first]), parents.mean(weights)
        if own.shape[1] > 1 or np.any(own != 1):
            shared = np.allclose(theirs @ np.linalg.lstsq(theirs, own, rcond=None)[0], own)
            terms = own * (shared | np.all(own == 1, axis=0))
            found.append(
                (outer, terms / np.sqrt(parents.spread(members.sizes))[:, None], counted.sum())
            )
            continue
        means = groups.sum(theirs) / groups.sizes[:, None]
        values, axes = np.linalg.eigh(members.sum(means[:, :, None] * means[:, None]))
        kept = values > 1e-9 * values[:, -1:]
        roots = axes * (kept / np.sqrt(np.where(kept, values, 1)))[:, None]
        columns = (transposed(parents.spread(roots)) @ theirs[:, :, None])[:, :, 0]
        found += [(outer, columns[:, [k]], counted @ kept[:, k]) for k in range(theirs.shape[1])]
    return found
