"""Where each score stands in the one vector that the engines sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.solver import spans


@dataclass(frozen=True, eq=False)
class Layout:
    """Level by level and group by group: the components' scores, and then the remainder's."""

    design: Design
    sizes: list[int]  # a group's scores at each level
    counts: list[int]  # those of them that belong to components

    def __len__(self) -> int:
        return sum(own.size for own in self.numbers)

    @cached_property
    def numbers(self) -> list[np.ndarray]:
        """For each level, groups x scores: their places."""
        shapes = list(zip(map(len, self.design.groupings), self.sizes, strict=True))
        pairs = zip(spans([a * b for a, b in shapes]), shapes, strict=True)
        return [np.arange(at.start, at.stop).reshape(shape) for at, shape in pairs]

    @cached_property
    def component(self) -> np.ndarray:
        """Each score's component, counted over all levels; the remainders have the next number."""
        found = np.full(len(self), sum(self.counts))
        for own, at in zip(self.numbers, spans(self.counts), strict=True):
            found[own[:, : at.stop - at.start]] = np.arange(at.start, at.stop)
        return found

    def by_score(self, by_component: np.ndarray) -> np.ndarray:
        """Give each score its component's value, and those of the remainders one."""
        return np.append(by_component, 1.0)[self.component]

    @cached_property
    def of_curves(self) -> np.ndarray:
        """Curves x components: the places of each curve's scores."""
        levels = zip(self.design.groupings, self.numbers, self.counts, strict=True)
        return np.hstack([groups.spread(own[:, :count]) for groups, own, count in levels])

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two of curves x functions: a score's place, and the term that multiplies it.

        A level has a function for each of its scores and terms.
        """
        places, factors = [], []
        levels = zip(self.design.groupings, self.numbers, self.design.terms, strict=True)
        for groups, own, terms in levels:
            places.append(groups.spread(own).repeat(terms.shape[1], axis=1))
            factors.append(np.tile(terms, own.shape[1]))
        return np.hstack(places), np.hstack(factors)
