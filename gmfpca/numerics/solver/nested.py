"""The elimination of a level that is nested in all the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.solver.kernels import inverse_roots
from gmfpca.numerics.solver.pattern import (
    ByLevel,
    Conditional,
    Factorisation,
    Factoriser,
    Pattern,
    positions,
    spans,
)


class NoLevels(Factorisation):
    """Where the eliminations end."""

    def whiten(self, gradient: ByLevel) -> ByLevel:
        """Return nothing."""
        return []

    def colour(self, white: ByLevel) -> ByLevel:
        """Return nothing."""
        return []

    def conditionals(self, numbers: ByLevel) -> list[Conditional]:
        """Return none."""
        return []

    def root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Return empty roots."""
        return np.zeros((self.pattern.n_rows, 0, 0))


@dataclass(frozen=True, eq=False)
class Nested(Factorisation):
    """Given the other levels' scores u, a group's are ``scale' (white - coupling u)``."""

    level: int
    by: Grouping  # the rows that the other levels see as one: the groups, if they have scores
    scale: np.ndarray  # those x size x size
    coupling: np.ndarray  # those x size x the other levels' width
    rest: Factorisation

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        precision: np.ndarray,
        sizes: tuple[int, ...],
        level: int,
        factor: Factoriser,
    ) -> "Nested":
        """Eliminate the innermost level, or one without scores, and ``factor`` the rest."""
        others = [k for k in range(len(sizes)) if k != level]
        by = pattern.levels[level]
        if level != pattern.innermost:
            by = pattern.remembered("rows", lambda: Grouping(np.arange(pattern.n_rows)))
        summed, own, rest = by.sum(precision), spans(sizes)[level], positions(sizes, others)
        scale = inverse_roots(summed[:, own, own])
        coupling = scale @ summed[:, own].take(rest, axis=2)
        reduced = summed.take(rest, axis=1).take(rest, axis=2) - coupling.swapaxes(1, 2) @ coupling
        left = pattern.remembered(("without", level), lambda: pattern.merged(others, by))
        factored = factor(left, reduced, [sizes[k] for k in others])
        return cls(pattern, sizes, level, by, scale, coupling, factored)

    def _split(self, by_level: ByLevel) -> tuple[np.ndarray, ByLevel]:
        return by_level[self.level], [*by_level[: self.level], *by_level[self.level + 1 :]]

    def _joined(self, own: np.ndarray, others: ByLevel) -> ByLevel:
        return [*others[: self.level], own, *others[self.level :]]

    def _passed_up(self, gradient: ByLevel) -> tuple[np.ndarray, ByLevel]:
        own, others = self._split(gradient)
        if not own.shape[1]:
            return own, others
        white = self.scale @ own
        pulls = self.rest.pattern.scatter(self.coupling.swapaxes(1, 2) @ white, self.rest.sizes)
        return white, [part - pull for part, pull in zip(others, pulls, strict=True)]

    def _passed_down(self, white: np.ndarray, others: ByLevel) -> ByLevel:
        if not white.shape[1]:
            return self._joined(white, others)
        if others:
            white = white - self.coupling @ self.rest.pattern.gather(others)
        return self._joined(self.scale.swapaxes(1, 2) @ white, others)

    def whiten(self, gradient: ByLevel) -> ByLevel:
        """Pass a gradient up the levels."""
        white, others = self._passed_up(gradient)
        return self._joined(white, self.rest.whiten(others))

    def colour(self, white: ByLevel) -> ByLevel:
        """Pass deviations down the levels."""
        own, others = self._split(white)
        return self._passed_down(own, self.rest.colour(others))

    def solve(self, gradient: ByLevel) -> ByLevel:
        """Pass a gradient up, and its answer down."""
        white, others = self._passed_up(gradient)
        return self._passed_down(white, self.rest.solve(others))

    def conditionals(self, numbers: ByLevel) -> list[Conditional]:
        """Let this level's groups follow the other levels."""
        own, others = self._split(numbers)
        given = self.rest.pattern.gather(others) if others else own[:, :0]
        return [*self.rest.conditionals(others), Conditional(own, given, self.scale, self.coupling)]

    def root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Add this level's rows and columns to the other levels' root."""
        scale = self.scale.swapaxes(1, 2)
        if not sum(self.rest.sizes):
            return self.by.spread(scale)
        above = self.rest.root([k - (k > self.level) for k in first if k != self.level])
        own, width = spans(self.sizes)[self.level], sum(self.sizes)
        rest = np.delete(np.arange(width), own)
        root = np.zeros((len(scale), width, width))
        root[:, rest[:, None], rest] = above
        root[:, own, rest] = -scale @ (self.coupling @ above)
        root[:, own, own] = scale
        return self.by.spread(root)

    @property
    def exact(self) -> bool:
        """Whether the other levels are."""
        return self.rest.exact
