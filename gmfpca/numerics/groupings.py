"""Groupings: arrays that give each row the number of its group, in any order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def membership(codes: np.ndarray, n_groups: int | None = None) -> sparse.csr_array:
    """Return the groups x rows matrix whose product with rows adds them up by group."""
    sizes = np.bincount(codes, minlength=n_groups or 0)
    entries = np.ones(len(codes)), np.argsort(codes, kind="stable"), np.append(0, sizes.cumsum())
    return sparse.csr_array(entries, shape=(len(sizes), len(codes)))


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each row's group, numbered from 0 without gaps."""

    codes: np.ndarray

    @classmethod
    def of(cls, columns: Sequence[np.ndarray], n_rows: int) -> "Grouping":
        """Group rows that agree in every column of numbers, in order of first appearance."""
        codes, first = np.zeros(n_rows, dtype=np.int64), np.zeros(1, dtype=np.int64)
        for column in columns:
            own = column if column.dtype.kind == "i" else np.unique(column, return_inverse=True)[1]
            keys = codes * (int(own.max()) + 1) + own
            _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return cls(np.argsort(np.argsort(first))[codes])

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each group."""
        return np.bincount(self.codes)

    @cached_property
    def first(self) -> np.ndarray:
        """The first row of each group."""
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def _is_identity(self) -> bool:
        return np.array_equal(self.codes, np.arange(len(self.codes)))

    @cached_property
    def _members(self) -> sparse.csr_array:
        return membership(self.codes)

    def sum(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Add up the first axis within each group; the result may be ``rows`` itself."""
        if self._is_identity:
            return rows if weights is None else (rows.T * weights).T
        members = self._members
        if weights is not None:
            entries = weights[members.indices], members.indices, members.indptr
            members = sparse.csr_array(entries, shape=members.shape)
        return (members @ rows.reshape(len(rows), rows[0].size)).reshape(len(self), *rows.shape[1:])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average a number for each row within each group."""
        return np.bincount(self.codes, values) / self.sizes

    def spread(self, by_group: np.ndarray) -> np.ndarray:
        """Give each row its group's entry; the result may be ``by_group`` itself."""
        return by_group if self._is_identity else by_group.take(self.codes, axis=0)

    @cached_property
    def _by_size(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The groups of each size, and their rows: groups x size."""
        starts, rows = self._members.indptr, self._members.indices
        alike = ((np.flatnonzero(self.sizes == size), size) for size in np.unique(self.sizes))
        return [(own, rows[starts[own, None] + np.arange(size)]) for own, size in alike]

    def cross(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Add up ``left[row].T @ right[row]`` within each group."""
        if self._is_identity:
            return left.swapaxes(1, 2) @ right
        sums = np.empty((len(self), left.shape[2], right.shape[2]))
        for own, rows in self._by_size:
            sums[own] = _stacked(left, rows).swapaxes(1, 2) @ _stacked(right, rows)
        return sums

    def times(self, left: np.ndarray, by_group: np.ndarray) -> np.ndarray:
        """Multiply each row's matrix by its group's."""
        if self._is_identity:
            return left @ by_group
        found = np.empty((*left.shape[:2], by_group.shape[2]))
        for own, rows in self._by_size:
            products = _stacked(left, rows) @ by_group.take(own, axis=0)
            found[rows] = products.reshape(*rows.shape, *found.shape[1:])
        return found

    def is_nested_in(self, outer: "Grouping") -> bool:
        """Tell whether each of these groups lies within one of ``outer``."""
        return np.array_equal(outer.codes[self.first][self.codes], outer.codes)


def _stacked(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Put each group's matrices one below the other, so that one product serves them all."""
    height, width = matrices.shape[1:]
    return matrices.take(rows, axis=0).reshape(len(rows), rows.shape[1] * height, width)


def connected(groupings: Sequence[np.ndarray], n_rows: int) -> Grouping:
    """Return the clusters of rows that shared groups link, however indirectly."""
    if not len(groupings):
        return Grouping(np.arange(n_rows))
    leaders = [np.unique(codes, return_index=True, return_inverse=True)[1:] for codes in groupings]
    linked = np.concatenate([first[codes] for first, codes in leaders])
    rows = np.tile(np.arange(n_rows), len(groupings))
    graph = sparse.coo_array((np.ones(len(rows)), (rows, linked)), shape=(n_rows, n_rows))
    return Grouping.of([csgraph.connected_components(graph, directed=False)[1]], n_rows)
