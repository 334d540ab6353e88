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

    def is_nested_in(self, outer: "Grouping") -> bool:
        """Tell whether each of these groups lies within one of ``outer``."""
        return np.array_equal(outer.codes[self.first][self.codes], outer.codes)


def connected(groupings: Sequence[np.ndarray], n_rows: int) -> Grouping:
    """Return the clusters of rows that shared groups link, however indirectly."""
    if not len(groupings):
        return Grouping(np.arange(n_rows))
    leaders = [np.unique(codes, return_index=True, return_inverse=True)[1:] for codes in groupings]
    linked = np.concatenate([first[codes] for first, codes in leaders])
    rows = np.tile(np.arange(n_rows), len(groupings))
    graph = sparse.coo_array((np.ones(len(rows)), (rows, linked)), shape=(n_rows, n_rows))
    return Grouping.of([csgraph.connected_components(graph, directed=False)[1]], n_rows)
