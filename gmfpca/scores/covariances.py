"""The two ways to update the levels' covariances: their eigenvalues alone, or all of them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gmfpca.scores.components import LevelCovariance, Rules
from gmfpca.scores.fixed_effects import FixedStep
from gmfpca.scores.functions import Part, joint_step
from gmfpca.scores.model import LEAST_EIGENVALUE, GlobalModel
from gmfpca.scores.moments import LevelSums
from gmfpca.scores.wishart import Wishart

LARGEST_EIGENVALUE = 25.0  # an SD of 5 on the link scale spans never to always
_RATIO_RANGE = (0.05, 10.0)  # of an eigenvalue's update: MacKay's overshoots from a poor start
_GROWTH = 2.0, 1.0  # a round may take a variance v to 2 v + 1, or the exponential overflows
_SLOWEST_PACE = 0.2
_LONGEST_STEP = 1.5  # of the functions on the link scale, where Newton's can be trusted
# Bouts are not equally strong at every frequency, and a weak component cannot be told from that.
_LEAST_SIGNAL_IN_BOUTS = 0.3
# Of the splines: more components for each curve would trace its bouts, and hide the inflation.
_ROOM_IN_BOUTS = 0.25


class Update(NamedTuple):
    """The next functions, and the size of the covariances' step."""

    fixed: np.ndarray
    loadings: tuple[np.ndarray, ...]
    gain: float  # of log likelihood
    freedom: float


class Eigenvalues:
    """The paper's step 4: MacKay's fixed point gives the variances of fixed eigenfunctions."""

    def __init__(self, first: GlobalModel) -> None:
        self.ranks = [len(own) for own in first.loadings]
        largest = max(first.variances(k).max(initial=0) for k in range(len(self.ranks)))
        self.ceiling = max(LARGEST_EIGENVALUE, 2 * largest)

    def update(self, model: GlobalModel, step: FixedStep, sums: Sequence[LevelSums]) -> Update:
        """Scale each component by its observed over its expected squares."""
        found, gain = [], 0.0
        for k, (loadings, own) in enumerate(zip(model.loadings, sums, strict=True)):
            excess, learnt = (np.sum(loadings @ m * loadings, 1) for m in (own.gradient, own.whole))
            old = model.variances(k)
            new = old * np.clip(1 + excess / np.maximum(learnt, 1e-9), *_RATIO_RANGE)
            new = np.clip(
                np.minimum(new, _GROWTH[0] * old + _GROWTH[1]), LEAST_EIGENVALUE, self.ceiling
            )
            found.append(loadings * np.sqrt(new / old)[:, None])
            gain += np.sum((learnt * (new / old - 1)) ** 2) / own.n_groups / 4
        return Update(step.coefficients, tuple(found), gain, sum(self.ranks))


class Covariances:
    """Refinement: each level gets the components and the remainder that its data support."""

    def __init__(self, first: GlobalModel, counts: Sequence[int | None], calibrate: bool) -> None:
        """Start from a model's components; a level has at least its count, if it is given one.

        Only a calibrated fit can tell more than that, or a remainder, from bouts.
        """
        self.ceiling, self.levels, self._rules = Eigenvalues(first).ceiling, [], []
        self._paces, self._changes = np.ones(len(counts)), dict[int, np.ndarray]()
        for k, count in enumerate(counts):
            n_terms = first.by_term(k).shape[1]
            most = np.inf if calibrate or count is None else count
            self._rules.append(Rules(count or 0, most, remainder=calibrate))
            smoothers = [own.smoother for own in first.outcomes] * n_terms
            self.levels.append(LevelCovariance(len(first.loadings[k]), smoothers, self._rules[k]))

    @property
    def ranks(self) -> list[int]:
        """Each level's number of components."""
        return [own.count for own in self.levels]

    def _rules_at(self, level: int, model: GlobalModel, in_bouts: list[bool]) -> Rules:
        rules, sizes = self._rules[level], [own.banded.size for own in model.outcomes]
        if any(in_bouts):
            rules = replace(rules, least_signal=_LEAST_SIGNAL_IN_BOUTS)
        if any(in_bouts) and level == len(self.levels) - 1:
            room = np.where(in_bouts, _ROOM_IN_BOUTS, 1) @ sizes
            rules = replace(rules, most=int(room), remainder=~np.repeat(in_bouts, sizes))
        return rules

    def update(
        self,
        model: GlobalModel,
        step: FixedStep,
        sums: Sequence[LevelSums],
        joint: np.ndarray,
        in_bouts: list[bool],
        may_grow: bool,
    ) -> Update:
        """Turn the components' spans in one step with the fixed effects; then update each level.

        The finest level comes first, since its change explains part of what the others show.
        """
        bases = [model.smooth_basis(model.by_term(k).shape[1]) for k in range(len(sums))]
        roots = [np.linalg.solve(a, b.T) for a, b in zip(bases, model.loadings, strict=True)]
        order = sorted(range(len(sums)), key=lambda k: (-sums[k].n_groups, -k))
        finer = {k: order[: order.index(k)] for k in order}
        counted = np.concatenate([[own.family.binned] * own.banded.size for own in model.outcomes])
        wisharts = [
            Wishart.of(own, basis, root, rank, np.resize(counted, len(root)))
            for own, basis, root, rank in zip(sums, bases, roots, self.ranks, strict=True)
        ]
        misfits = wisharts[-1].misfit()
        wisharts = [
            replace(own, excess=own.excess * pace)
            for own, pace in zip(wisharts, self._paces, strict=True)
        ]
        parts, covariances = [], [own.T @ own for own in model.loadings]
        for k, (level, wishart) in enumerate(zip(self.levels, wisharts, strict=True)):
            level.rules, rest = self._rules_at(k, model, in_bouts), model.loadings[k][level.count :]
            weights = level.read(wishart, wishart.sample(), roots[k][:, : level.count])
            others = rest.T @ rest + _seen_from(sums, k, {j: covariances[j] for j in finer[k]})
            parts.append(_part(model, k, level.count, weights, sums[k], others))
        of_fixed, *moves = joint_step(
            model, joint, step.gradient, (step.penalty, step.information), parts
        )
        misfit = step.gain
        for k, level in enumerate(self.levels):
            old, move = (
                roots[k][:, : level.count],
                np.hstack(np.split(moves[k], model.by_term(k).shape[1])),
            )
            moves[k] = level.across(old, np.linalg.solve(bases[k], move.T))
            misfit += wisharts[k].gain(moves[k] @ old.T + old @ moves[k].T)
        largest = max(np.linalg.norm(of_fixed @ model.metric(1)), *map(np.linalg.norm, moves))
        pace = 1 / max(largest / _LONGEST_STEP, 1)

        found, changes, gain = list(model.loadings), dict[int, np.ndarray](), 0.0
        for k in order:
            level, old, wishart = self.levels[k], roots[k], wisharts[k]
            if changes:
                level.read(
                    wishart, wishart.sample(_seen_from(sums, k, changes)), old[:, : level.count]
                )
            new = self._limited(level.update(pace * moves[k], misfit, may_grow), old)
            found[k], changes[k] = (bases[k] @ new).T, new @ new.T - old @ old.T
            gain += wishart.gain(changes[k]) / self._paces[k]
            self._adapt_pace(k, wishart, changes[k])
            if any(in_bouts) and k == len(sums) - 1:  # what bouts leave belongs to no level above
                changes[k] = misfits
        freedom = sum(level.freedom.sum() + 1 for level in self.levels)
        return Update(model.fixed + pace * of_fixed, tuple(found), gain, freedom)

    def _adapt_pace(self, level: int, wishart: Wishart, change: np.ndarray) -> None:
        """Shorten a level's steps by the secant where one undoes the last, as in sparse data."""
        new, old = (
            wishart.whitening @ own @ wishart.whitening.T
            for own in (change, self._changes.get(level, 0 * change))
        )
        ratio = np.sum(new * old) / max(np.sum(old**2), 1e-300)
        self._paces[level] = np.clip(
            self._paces[level] / np.clip(1 - ratio, 0.7, 2), _SLOWEST_PACE, 1
        )
        self._changes[level] = change

    def _limited(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Shrink a root where its covariance has grown too fast, or too large."""
        identity = np.eye(len(old))
        for bound in (_GROWTH[0] * old @ old.T + _GROWTH[1] * identity, self.ceiling * identity):
            ratios, turn = np.linalg.eigh(new.T @ np.linalg.solve(bound, new))
            new = new @ (turn / np.sqrt(np.maximum(ratios, 1))) @ turn.T
        return new


def _seen_from(sums: Sequence[LevelSums], level: int, finer: dict[int, np.ndarray]) -> np.ndarray:
    """Return what covariances of some finer levels add to that of a group's estimated function."""
    own, total = sums[level], np.zeros(sums[level].expected.shape)
    for k, covariance in finer.items():
        terms = own.cross_terms[k] / sums[-1].n_groups
        mixing = np.kron(terms, np.eye(len(total) // len(terms)))
        total += mixing @ covariance @ mixing.T * own.n_groups / own.overlaps[k]
    return total


def _part(
    model: GlobalModel,
    level: int,
    count: int,
    weights: np.ndarray,
    sums: LevelSums,
    others: np.ndarray,
) -> Part:
    """Describe a level's components, term by term, for `joint_step`."""
    loadings, (n_terms, size) = model.loadings[level][:count], model.by_term(level).shape[1:]
    penalty = np.zeros((n_terms, count, size) * 2)
    blocks = product(range(n_terms), zip(model.splines, model.outcomes, strict=True))
    for (term, (at, outcome)), own in zip(blocks, weights, strict=True):
        bends = outcome.smoother.splines.penalty() / len(outcome.smoother.design)
        penalty[term, :, at, term, :, at] = np.einsum("kl,ab->kalb", own, bends)
    flat = (n_terms * count * size,) * 2
    gradient, current = (
        np.vstack(np.split(own, n_terms, 1)) for own in (loadings @ sums.gradient, loadings)
    )
    gradient -= (penalty.reshape(flat) @ current.ravel()).reshape(current.shape)
    # The sums of the scores' expected squares.
    squares = sums.n_groups + np.maximum(np.sum(loadings @ sums.gradient * loadings, axis=1), 0)
    error = np.einsum("kl,taub->tkaulb", np.diag(1 / squares), others.reshape((n_terms, size) * 2))
    return Part(gradient, penalty.reshape(flat), error.reshape(flat))
