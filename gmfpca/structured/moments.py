"""One moment estimator for every design, from group sums.

Half the outer product of the difference of two curves has expectation

    total covariance - the covariances of the terms whose group the two curves share.

Least squares over all pairs solves this for the covariances. Where a design has as many kinds of
pair as levels, as the nested and fully crossed ones do, the fit is exact, and the result is
Koch's symmetric sum estimator as Shou, Zipunnikov, Crainiceanu and Greven (2013) give it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.numerics.groups import Groups, is_nested, row_slices
from gmfpca.structured.groupings import cells, membership

_SINGULAR = 1e-12  # an eigenvalue of the scaled normal equations that is rounding error
_CELLS = 1 << 22  # held at once in double precision


def _shared_pairs(groupings: Sequence[np.ndarray]) -> np.ndarray:
    """Count, for every two groupings, the ordered pairs of curves that share a group in both."""
    counts = np.empty((len(groupings), len(groupings)))
    for a, b in combinations_with_replacement(range(len(groupings)), 2):
        sizes = np.bincount(cells([groupings[a], groupings[b]], len(groupings[a]))[0])
        counts[a, b] = counts[b, a] = sizes @ (sizes - 1)
    return counts


def _check_separable(pairs: np.ndarray, to_levels: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a design in which different covariances give every pair the same expectation."""
    for name, shared in zip(names[:-1], np.diag(pairs)[1:], strict=True):
        if shared == pairs[0, 0]:
            raise InputError(
                f"Term {name!r} has one group with data, so it cannot be told apart from the "
                "mean; remove it from the design."
            )
    scale = np.sqrt(np.maximum(np.diag(pairs), 1))
    eigenvalues, vectors = np.linalg.eigh(pairs / np.outer(scale, scale))
    null = to_levels @ (vectors[:, eigenvalues < _SINGULAR] / scale[:, None])
    if null.size:
        involved = (np.abs(null) > 1e-6 * np.abs(null).max(axis=0)).any(axis=1)
        listed = [repr(name) for name, found in zip(names, involved, strict=True) if found]
        raise InputError(
            f"Terms {', '.join(listed[:-1])} and {listed[-1]} cannot be told apart: the way they "
            "group the observed curves does not separate their variances. Remove one of them "
            "from the design."
        )


def _pair_sum(rows: Any, codes: np.ndarray) -> np.ndarray:
    """Add up (a - b)(a - b)' / 2 over the ordered pairs within groups, a few groups at a time."""
    size = rows.shape[1]
    groups, order = Groups.sorting(codes)
    total = np.zeros((size, size))
    for chosen in groups.split(_CELLS // max(size, 1)):
        part, positions = groups.select(chosen)
        sums = np.zeros((len(part), size))
        for piece in row_slices(len(positions), size, _CELLS):
            block, group = rows[order[positions[piece]]], part.codes[piece]
            sums += membership(group, len(part)) @ block
            block = block * np.sqrt(part.sizes[group, None])
            total += block.T @ block
        total -= sums.T @ sums
    return total


def _cross(roots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of R R' over a stack of matrices."""
    total = np.zeros((roots.shape[1], roots.shape[1]))
    for part in row_slices(len(roots), roots[0].size):
        scaled = roots[part] * np.sqrt(weights[part, None, None])
        flat = scaled.swapaxes(0, 1).reshape(len(total), -1)
        total += flat @ flat.T
    return total


@dataclass(frozen=True)
class Moments:
    """The estimator for one design: each level's covariance is a weighted sum of pair sums."""

    groupings: list[np.ndarray]  # all curves as one group, then each term
    weights: np.ndarray  # levels x groupings

    @classmethod
    def of_design(
        cls, groupings: Sequence[np.ndarray], names: Sequence[str], n_curves: int
    ) -> "Moments":
        """Solve the normal equations; ``names`` has each term's name and then the last level's."""
        compact = [cells([grouping], n_curves)[0] for grouping in groupings]
        compact.insert(0, np.zeros(n_curves, dtype=np.int64))
        pairs = _shared_pairs(compact)
        # The regression's coefficients are the total covariance and minus each term's.
        to_levels = np.vstack([-np.eye(len(compact))[1:], np.ones(len(compact))])
        _check_separable(pairs, to_levels, names)
        scale = np.sqrt(np.outer(np.diag(pairs), np.diag(pairs)))
        return cls(compact, to_levels @ (np.linalg.inv(pairs / scale) / scale))

    def covariances(self, rows: Any) -> np.ndarray:
        """Return levels x size x size from curves x size, in whatever basis the rows are.

        ``rows`` is an array or is indexed like one; to keep precision, it is roughly centred.
        """
        sums = np.array([_pair_sum(rows, codes) for codes in self.groupings])
        return np.tensordot(self.weights, sums, axes=1)

    def traces(self, rows: np.ndarray) -> np.ndarray:
        """Return the traces of `covariances` without forming them."""
        group_squares = [np.sum((members @ rows) ** 2) for members in self._members]
        return self.weights @ (self._sizes @ np.einsum("ij,ij->i", rows, rows) - group_squares)

    def of_independent(
        self, roots: np.ndarray, curves: np.ndarray, source: np.ndarray
    ) -> np.ndarray:
        """Return the expected `covariances` of errors ``roots @ z`` in some of the curves.

        ``roots`` is those curves x size x rank. The standard normal z is shared by the curves
        with the same ``source``, and independent otherwise.
        """
        size, sums = roots.shape[1], []
        for codes, sizes in zip(self.groupings, self._sizes, strict=True):
            cell, first = cells([source, codes[curves]], len(curves))
            if len(first) == len(curves):
                sums.append(_cross(roots, sizes[curves] - 1))
            else:
                shared = (membership(cell) @ roots.reshape(len(roots), -1)).reshape(
                    len(first), size, -1
                )
                sums.append(_cross(roots, sizes[curves]) - _cross(shared, np.ones(len(first))))
        return np.tensordot(self.weights, sums, axes=1)

    @cached_property
    def own_weights(self) -> np.ndarray:
        """Levels x curves: the weight of each curve's outer product with itself."""
        return self.weights @ (self._sizes - 1)

    @cached_property
    def inner_levels(self) -> np.ndarray:
        """Levels x levels: 1 where the column's level is nested in the row's, or is that level."""
        levels = [*self.groupings[1:], np.arange(len(self.groupings[0]))]
        return np.array([[is_nested(inner, outer) for inner in levels] for outer in levels], float)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array([np.bincount(codes)[codes] for codes in self.groupings], dtype=float)

    @cached_property
    def _members(self) -> list[Any]:
        return [membership(codes) for codes in self.groupings]
