"""One moment estimator for every design, from group sums.

The product of two curves has for its expectation the covariances of the levels whose group they
share, each times the two curves' terms. A level with T terms has T x T such *blocks*. There is one
equation for each: the sum, over the pairs within the level's groups, of the product times two terms
(Greven, Crainiceanu, Caffo and Reich 2010). An intercept takes the pair's squared difference
instead, and the last level the total covariance.

Without slopes that is least squares on squared differences, and Koch's symmetric sums as Shou,
Zipunnikov, Crainiceanu and Greven (2013) give them. With two levels it is fast MFPCA's total and
within-subject covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import linalg, sparse

from gmfpca.errors import InputError
from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.solver import spans

WEIGHTS = ("curve", "subject")
_SINGULAR = 1e-10  # a singular value of the scaled equations that is rounding error
# Of a slope's group mean, which is taken off its weights: the intercepts then add little noise.
_DEMEANED = 0.9
_CELLS = 1 << 22  # held at once in double precision


def blocks_by_level(design: Design) -> list[slice]:
    """Return where each level's blocks stand, row by row."""
    return spans([terms.shape[1] ** 2 for terms in design.terms])


def _products(left: np.ndarray) -> np.ndarray:
    """Return (terms x terms) x curves from curves x terms."""
    return (left.T[:, None] * left.T).reshape(-1, len(left))


@dataclass(frozen=True, eq=False)
class PairSums:
    """The equations' left sides. Each adds up products of single curves, and of groups' sums."""

    design: Design
    own: np.ndarray  # blocks x curves: the weight of each curve's product with itself
    summed: tuple[np.ndarray, ...]  # for each level, curves x terms: the weights within a sum
    _known: dict[int | None, Any] = field(default_factory=dict)

    def select(self, rows: np.ndarray) -> "PairSums":
        """Return what some curves add, if the others are zero."""
        summed = tuple(own[rows] for own in self.summed)
        return PairSums(self.design.select(rows), self.own[:, rows], summed)

    def _cells(self, level: int, source: int | None) -> Grouping:
        if level == len(self.design) - 1:  # the total covariance subtracts the sum of all curves
            everyone = Grouping(np.zeros(self.design.n_curves, int))
            return everyone if source is None else self.design.groupings[source]
        design = self.design
        return design.groupings[level] if source is None else design.intersection(level, source)

    def _parts(self, source: int | None) -> tuple[np.ndarray, list[tuple[slice, int, Any]]]:
        """Return the own weights, and each level's blocks, sign and (terms x cells) x curves."""
        if source not in self._known:
            own, parts, n = self.own.copy(), [], self.design.n_curves
            for k, at in enumerate(blocks_by_level(self.design)):
                weights, sign = self.summed[k], -1 if at.stop == len(own) else 1
                cells, size = self._cells(k, source), weights.shape[1]
                if len(cells) == n:
                    own[at] += sign * _products(weights)
                elif weights.any():
                    places = cells.codes[:, None] + len(cells) * np.arange(size)
                    entries = weights.ravel(), places.ravel(), size * np.arange(n + 1)
                    parts.append((at, sign, sparse.csc_array(entries, (size * len(cells), n))))
            self._known[source] = own, parts
        return self._known[source]

    @property
    def independent(self) -> np.ndarray:
        """Blocks x curves: the weight of a curve's covariance, if it is independent of the rest."""
        return self._parts(len(self.design) - 1)[0]

    def of(self, rows: Any, source: int | None = None) -> np.ndarray:
        """Return blocks x size x size from curves x size, which need only be sliceable.

        With a ``source``, return the expectation for curves ``z @ rows``, where ``rows`` is curves
        x rank x size, and the standard normal z is shared within the groups of that level.
        """
        (own, parts), size = self._parts(source), rows.shape[-1]
        total, sums = np.zeros((len(own), size, size)), [np.zeros(())] * len(parts)
        slices = row_slices(rows.shape[0], int(np.prod(rows.shape[1:])), _CELLS)
        for some in slices:
            block = rows[some]
            flat = block.reshape(len(block), -1)
            for k in np.flatnonzero(own.any(axis=1)).tolist():
                weighted = (flat * own[k, some, None]).reshape(-1, size)
                total[k] += weighted.T @ block.reshape(-1, size)
            for k, (_, _, members) in enumerate(parts):
                sums[k] = sums[k] + (members if len(slices) == 1 else members[:, some]) @ flat
        for (at, sign, _), summed in zip(parts, sums, strict=True):
            by_term = summed.reshape(round((at.stop - at.start) ** 0.5), -1, size)
            total[at] += sign * np.array([a.T @ b for a, b in product(by_term, repeat=2)])
        return total

    def traces(self, rows: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Return the traces of `of`, given each row's sum of ``squares``."""
        own, parts = self._parts(None)
        total = own @ squares
        for at, sign, members in parts:
            by_term = (members @ rows).reshape(round((at.stop - at.start) ** 0.5), -1)
            total[at] += sign * (by_term @ by_term.T).ravel()
        return total


@dataclass(frozen=True, eq=False)
class MomentEquations:
    """The estimator for one design: each block is a weighted sum of the `PairSums`."""

    sums: PairSums
    shares: np.ndarray  # curves: their weights in the total covariance, which add up to one
    survey: np.ndarray  # curves
    weight: str
    centred: bool

    @classmethod
    def of(
        cls, design: Design, survey: np.ndarray, weight: str = "curve", centred: bool = True
    ) -> "MomentEquations":
        """Set the equations up; each curve counts as often as its ``survey`` weight says.

        With ``weight="subject"`` the first level's groups count equally. Unless the curves are
        taken for ``centred``, the equations allow for an estimated mean.
        """
        first, by_group = design.groupings[0], weight == "subject"
        shares = survey / (first.spread(first.sizes) if by_group else 1)
        shares, own, summed = shares / shares.sum(), [], []
        for grouping, terms in zip(design.groupings[:-1], design.terms, strict=False):
            sizes, totals = grouping.sizes, grouping.sum(shares)
            # A pair counts as one of its curves does.
            pair = sizes / totals / (np.maximum(sizes - 1, 1) if by_group else 1)
            pair /= pair @ totals**2
            means = grouping.spread(grouping.sum(terms) / sizes[:, None])
            within = terms - _DEMEANED * means * np.any(terms != 1, axis=0)
            summed.append(within * (shares * np.sqrt(grouping.spread(pair)))[:, None])
            own.append(np.zeros((terms.shape[1] ** 2, len(terms))))
            if np.all(terms[:, 0] == 1):
                own[-1][0] = -shares * grouping.spread(pair * totals)
        summed.append(shares[:, None] * (not centred))
        sums = PairSums(design, np.vstack([*own, shares]), tuple(summed))
        return cls(sums, shares, survey, weight, centred)

    def among(self, rows: np.ndarray) -> "MomentEquations":
        """Return the equations of some curves alone."""
        return self.of(self.design.select(rows), self.survey[rows], self.weight, self.centred)

    @property
    def n_groups(self) -> np.ndarray:
        """The number of groups at each level that the survey weights stand for."""
        return np.array([own.mean(self.survey).sum() for own in self.design.groupings])

    @property
    def design(self) -> Design:
        """The levels."""
        return self.sums.design

    @cached_property
    def _expectations(self) -> np.ndarray:
        """Sums x blocks: what each sum takes of each block."""
        fresh = replace(self.sums, _known={})
        parts = [fresh.of(terms, k) for k, terms in enumerate(self.design.terms)]
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    @cached_property
    def _inverse(self) -> np.ndarray:
        return linalg.pinv(self._expectations, atol=_SINGULAR, rtol=0)

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """Return the blocks, or their traces, from those of the `PairSums`."""
        return np.tensordot(self._inverse, sums, 1)

    def covariances(self, rows: Any) -> np.ndarray:
        """Return blocks x size x size from roughly centred curves x size, in whatever basis."""
        return self.solve(self.sums.of(rows))

    @cached_property
    def averaging(self) -> np.ndarray:
        """The weight of each block in a curve's covariance, averaged over the curves."""
        return np.concatenate([_products(terms) @ self.shares for terms in self.design.terms])

    @property
    def confounded(self) -> list[int]:
        """The levels at which different covariances give every pair the same expectation."""
        _, values, vectors = np.linalg.svd(self._expectations)
        involved = np.any(np.abs(vectors[values <= _SINGULAR]) > 1e-6, axis=0)
        return [k for k, at in enumerate(blocks_by_level(self.design)) if involved[at].any()]

    def check(self, names: Sequence[str]) -> None:
        """Refuse a design whose levels, of these ``names``, are confounded."""
        for name, grouping in zip(names[:-1], self.design.groupings, strict=False):
            if len(grouping) == 1:
                raise InputError(
                    f"Term {name!r} has one group with data, so it cannot be told apart from the "
                    "mean; remove it from the design."
                )
        if listed := [repr(names[k]) for k in self.confounded]:
            *others, last = (
                listed if len(listed) > 1 else ["the intercept", f"slopes of {listed[0]}"]
            )
            slope = ", or a slope," * self.design.has_slopes
            raise InputError(
                f"Terms {', '.join(others)} and {last} cannot be told apart: the way they group "
                f"the observed curves does not separate their variances. Remove one of them{slope} "
                "from the design."
            )
