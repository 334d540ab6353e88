"""Which curves share which random functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.solver import Pattern


@dataclass(frozen=True, eq=False)
class Design:
    """A design's levels. The last is that of single curves, with an intercept alone.

    At each level, a curve adds up its group's random functions, each times the curve's term.
    """

    groupings: tuple[Grouping, ...]
    terms: tuple[np.ndarray, ...]  # curves x terms at each level: an intercept, slopes
    # Levels x levels: whether the column's groups are nested in the row's, in the whole study.
    contains: np.ndarray

    @classmethod
    def of(cls, codes: Sequence[np.ndarray], terms: Sequence[np.ndarray]) -> "Design":
        """Return the design with each curve's group and terms at each level."""
        groupings = tuple(map(Grouping, codes))
        contains = np.array([[b.is_nested_in(a) for b in groupings] for a in groupings])
        contains[-1, :-1] = False  # even where every group has one curve
        return cls(groupings, tuple(terms), contains)

    @classmethod
    def of_intercepts(cls, upper: list[np.ndarray], n_curves: int) -> "Design":
        """Return the design without slopes that has these groups above the curves."""
        return cls.of([*upper, np.arange(n_curves)], [np.ones((n_curves, 1))] * (len(upper) + 1))

    def __len__(self) -> int:
        return len(self.groupings)

    def __reduce__(self) -> tuple:
        groupings = tuple(Grouping(own.codes) for own in self.groupings)  # without their caches
        return Design, (groupings, self.terms, self.contains)

    @property
    def n_curves(self) -> int:
        """The number of curves."""
        return len(self.terms[-1])

    @cached_property
    def has_slopes(self) -> bool:
        """Whether any level has another term than the intercept."""
        return any(np.any(own != 1) for own in self.terms)

    def select(self, rows: np.ndarray, copy: np.ndarray | None = None) -> "Design":
        """Return some curves; those that differ in ``copy`` share no group."""
        apart = [] if copy is None else [copy]
        upper = [Grouping.of([*apart, own.codes[rows]], len(rows)) for own in self.groupings[:-1]]
        single = Grouping(np.arange(len(rows)))
        return Design((*upper, single), tuple(own[rows] for own in self.terms), self.contains)

    @cached_property
    def alike(self) -> Grouping:
        """The curves that agree in all their groups and terms above the last level."""
        columns = [own.codes for own in self.groupings[:-1]]
        if self.has_slopes:
            columns += list(np.hstack(self.terms[:-1]).T)
        return Grouping.of(columns, self.n_curves)

    @cached_property
    def pattern(self) -> Pattern:
        """The levels above the last, with a row for each group of `alike`."""
        first = self.alike.first
        return Pattern(tuple(Grouping(own.codes[first]) for own in self.groupings[:-1]), len(first))

    def parents(self, level: int) -> list[list[int]]:
        """Return the levels just around one; those with the same groups are listed together."""
        strictly = self.contains & ~self.contains.T
        nearest = strictly[:, level] & ~(strictly @ strictly[:, level])
        twins = [np.flatnonzero(own).tolist() for own in (self.contains & self.contains.T)[nearest]]
        return [own for k, own in enumerate(twins) if own not in twins[:k]]

    @property
    def is_nested(self) -> bool:
        """Whether no two levels cross."""
        return bool(np.all(self.contains | self.contains.T))

    def intersection(self, a: int, b: int) -> Grouping:
        """Return the curves that share their groups at two levels."""
        if self.contains[a, b] or self.contains[b, a]:
            return self.groupings[b if self.contains[a, b] else a]
        columns, key = [self.groupings[a].codes, self.groupings[b].codes], frozenset([a, b])
        return self.pattern.remembered(key, lambda: Grouping.of(columns, self.n_curves))

    def among_alike(self, a: int, b: int) -> Grouping:
        """Return the `intersection` of two upper levels, with a row for each group of `alike`."""
        return self.pattern.remembered(
            ("alike", a, b), lambda: Grouping(self.intersection(a, b).codes[self.alike.first])
        )

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """Return the number of groups at each level, each counting as its mean curve."""
        return np.array([own.mean(weights).sum() for own in self.groupings])
