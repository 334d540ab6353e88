"""What the solvers share: the rows' groups, and what a factorisation can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.groupings import Grouping

ByLevel = list[np.ndarray]  # for each level: groups x scores x any number of columns


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return where each level's scores stand in a row's vector."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def positions(sizes: Sequence[int], levels: Sequence[int]) -> np.ndarray:
    """Return the places of some levels' scores in a row's vector."""
    every, own = np.arange(sum(sizes)), spans(sizes)
    return np.concatenate([every[:0], *(every[own[k]] for k in levels)])


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows' groups at each level. It remembers what does not depend on the numbers."""

    levels: tuple[Grouping, ...]
    n_rows: int
    _known: dict[Any, Any] = field(default_factory=dict)

    def remembered(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute something once."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def innermost(self) -> int | None:
        """The last level that is nested in all the others, if any is."""
        found = [k for k, a in enumerate(self.levels) if all(map(a.is_nested_in, self.levels))]
        return found[-1] if found else None

    def merged(self, kept: Sequence[int], by: Grouping) -> "Pattern":
        """Return some levels with a row for each group of ``by``, which is nested in them."""
        return Pattern(tuple(Grouping(self.levels[k].codes[by.first]) for k in kept), len(by))

    def gather(self, by_level: ByLevel) -> np.ndarray:
        """Return rows x width x columns: each row's groups' entries."""
        parts = [level.spread(own) for level, own in zip(self.levels, by_level, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def scatter(self, by_row: np.ndarray, sizes: Sequence[int]) -> ByLevel:
        """Add rows x width x columns up by group; the transpose of `gather`."""
        return [own.sum(by_row[:, at]) for own, at in zip(self.levels, spans(sizes), strict=True)]


class Conditional(NamedTuple):
    """Independent blocks. Given the scores u, a block's are ``scale' (white - coupling u)``."""

    own: np.ndarray  # blocks x size: the numbers of their scores
    given: np.ndarray  # blocks x width: and those of u
    scale: np.ndarray  # blocks x size x size, lower triangular
    coupling: np.ndarray  # blocks x size x width


@dataclass(frozen=True, eq=False)
class Factorisation(ABC):
    """A posterior precision whose inverse is C C', with `colour` for C and `whiten` for C'."""

    pattern: Pattern
    sizes: tuple[int, ...]

    @abstractmethod
    def whiten(self, gradient: ByLevel) -> ByLevel:
        """Take a gradient in the scores to one in independent standard normal variables."""

    @abstractmethod
    def colour(self, white: ByLevel) -> ByLevel:
        """Take independent standard normal variables to deviations of the scores."""

    @abstractmethod
    def conditionals(self, numbers: ByLevel) -> list[Conditional]:
        """Return the steps of `colour` in order, given groups x scores numbers for each level."""

    @abstractmethod
    def root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Return rows x width x width: a root of the covariance of each row's scores.

        A level's columns are the error that its group adds to that of the levels before it. Those
        are the levels that contain it and, of crossed ones, those that come ``first``.
        """

    @property
    def exact(self) -> bool:
        """Whether the other methods are as exact as `solve`, which always is."""
        return True

    def solve(self, gradient: ByLevel) -> ByLevel:
        """Multiply by the inverse precision."""
        return self.colour(self.whiten(gradient))


Factoriser = Callable[[Pattern, np.ndarray, Sequence[int]], Factorisation]
