"""The update of the levels' whole covariances: loadings, variances and remainders."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfpca.scores.components import LevelCovariance, Rules
from gmfpca.scores.eigenvalues import GROWTH, Eigenvalues, Update
from gmfpca.scores.fixed_effects import FixedStep
from gmfpca.scores.functions import joint_step, level_part
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.moments import LevelSums
from gmfpca.scores.wishart import Wishart

_SLOWEST_PACE, _CALM_PACE = 0.25, 0.5  # below the second, the loadings slow down too
_DIFFERENCES = np.array([[-0.5], [0], [0.5]])  # on the link scale, for the inverse link's bend
_LONGEST_SHIFT = 1.0  # of the mean, ahead of the variances
_LONGEST_STEP = 1.5  # of the functions on the link scale, where Newton's can be trusted
# Bouts are not equally strong at every frequency, and a weak component cannot be told from that.
_LEAST_SIGNAL_IN_BOUTS = 0.3
# Of the splines: more components for each curve would trace its bouts, and hide the inflation.
_ROOM_IN_BOUTS = 0.25


class Refinement:
    """Gives each level the components and the remainder that its data support."""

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
        counted = np.concatenate([[own.family.binned] * own.banded.size for own in model.outcomes])
        if any(in_bouts):
            sums = [*(_without_bouts(own, sums[-1]) for own in sums[:-1]), sums[-1]]
        wisharts, parts = [], []
        for k, (level, own, root) in enumerate(zip(self.levels, sums, roots, strict=True)):
            level.rules, rest = self._rules_at(k, model, in_bouts), model.loadings[k][level.count :]
            cells = (np.resize(each, len(root)) for each in (counted, _bends(model)))
            wisharts.append(Wishart.of(own, bases[k], root, level.count, *cells))
            weights = level.read(wisharts[k], wisharts[k].sample(), root[:, : level.count])
            finer = {j: model.loadings[j].T @ model.loadings[j] for j in order[: order.index(k)]}
            others = rest.T @ rest + _seen_from(sums, k, finer)
            parts.append(level_part(model, k, weights, own, others))
        of_fixed, *moves = joint_step(model, joint, step, parts)
        misfit = step.gain
        for k, level in enumerate(self.levels):
            old, move = roots[k][:, : level.count], np.split(moves[k], model.by_term(k).shape[1])
            moves[k] = np.linalg.solve(bases[k], np.hstack(move).T)
            misfit += wisharts[k].gain(moves[k] @ old.T + old @ moves[k].T)
        longest = max(np.linalg.norm(of_fixed @ model.metric(1)), *map(np.linalg.norm, moves))
        share = min(1 / max(longest / _LONGEST_STEP, 1), self._paces.min() / _CALM_PACE)

        found, changes, gain = list(model.loadings), dict[int, np.ndarray](), 0.0
        fixed = model.fixed + share * of_fixed
        for k in order:
            level, old, wishart, rank = self.levels[k], roots[k], wisharts[k], self.ranks[k]
            sample = wishart.sample(_seen_from(sums, k, changes), self._paces[k])
            level.read(wishart, sample, old[:, :rank])
            new = self._limited(level.update(share * moves[k], misfit, may_grow), old)
            found[k], changes[k] = (bases[k] @ new).T, new @ new.T - old @ old.T
            gain += wishart.gain(changes[k]) / self._paces[k]
            self._adapt_pace(k, wishart, changes[k] * (level.count == rank))
            fixed[0] += _mean_shift(model, bases[k] @ wishart.unlearnt(changes[k]) @ bases[k].T)
        return Update(fixed, tuple(found), gain, sum(own.freedom.sum() + 1 for own in self.levels))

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
        for bound in (GROWTH[0] * old @ old.T + GROWTH[1] * identity, self.ceiling * identity):
            ratios, turn = np.linalg.eigh(new.T @ np.linalg.solve(bound, new))
            new = new @ (turn / np.sqrt(np.maximum(ratios, 1))) @ turn.T
        return new


def _without_bouts(level: LevelSums, curves: LevelSums) -> LevelSums:
    """Take from a level's products what single curves' residuals show beyond the inflation.

    Bouts are stronger at some frequencies than at others, and that belongs to no level above.
    """
    terms = np.eye(len(level.expected) // len(curves.expected))
    own = curves.expected + np.eye(len(curves.expected)) * (1 + 1e-9 * np.trace(curves.expected))
    passed = level.expected @ np.kron(terms, np.linalg.inv(own))
    share = curves.freedom / curves.n_groups * level.n_groups / level.freedom
    excess = share * passed @ np.kron(terms, curves.observed - curves.expected) @ passed.T
    return level._replace(observed=level.observed - excess)


def _seen_from(sums: Sequence[LevelSums], level: int, finer: dict[int, np.ndarray]) -> np.ndarray:
    """Return what covariances of some finer levels add to that of a group's estimated function."""
    own, total = sums[level], np.zeros(sums[level].expected.shape)
    for k, covariance in finer.items():
        if own.overlaps[k] > sums[k].n_groups * (1 + 1e-9):
            continue  # a crossed level's scores are mostly known from other groups' curves
        terms = own.cross_terms[k] / sums[-1].n_groups
        if terms.shape[1] == 1 and own.overlaps[k] > own.n_groups:  # it is noise to every term
            added = np.kron(np.eye(len(terms)), covariance)
        else:
            mixing = np.kron(terms, np.eye(len(total) // len(terms)))
            added = mixing @ covariance @ mixing.T
        total += added * own.n_groups / own.overlaps[k]
    return total


def _bends(model: GlobalModel) -> np.ndarray:
    """Return the inverse link's second derivative over its first, at the mean under each spline."""
    pairs = zip(model.outcomes, model.splines, strict=True)
    rates = [own.law.inverse_link(model.fixed[0, at] + _DIFFERENCES) for own, at in pairs]
    low, middle, high = np.hstack(rates)
    return np.clip(4 * (high - 2 * middle + low) / np.maximum(high - low, 1e-12), -1, 1)


def _mean_shift(model: GlobalModel, added: np.ndarray) -> np.ndarray:
    """Return the move of the mean that keeps the rates, when the posteriors' covariance grows."""
    size, variances = model.banded.size, []
    added = np.einsum("tatb->ab", added.reshape((len(added) // size, size) * 2))
    for outcome, own in zip(model.outcomes, model.splines, strict=True):
        design = outcome.smoother.design
        variances.append(np.sum(design @ added[own, own] * design, 1) @ design / design.sum(axis=0))
    return np.clip(-_bends(model) / 2 * np.concatenate(variances), -_LONGEST_SHIFT, _LONGEST_SHIFT)
