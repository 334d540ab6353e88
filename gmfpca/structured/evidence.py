"""What the mixed model equations take and give, row by row.

A *row* is a curve, or a set of curves that share their groups. Its vector of scores strings
together those of its group in each factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gmfpca.numerics.groups import row_slices
from gmfpca.structured.groupings import membership


class Factor(NamedTuple):
    """A level of the design: each row's group, numbered without gaps, and its scores per group."""

    codes: np.ndarray
    size: int

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return int(self.codes.max()) + 1


class Posterior(NamedTuple):
    """The distribution of each row's scores."""

    mean: np.ndarray  # rows x width
    variance: np.ndarray  # rows x width
    covariance: Callable[[np.ndarray], np.ndarray]  # of some rows: those x width x width
    exact: bool = True  # False where the variances hold the crossed terms' scores fixed


@dataclass(frozen=True)
class Evidence:
    """Each row's log likelihood, ``linear @ u - u @ precision @ u / 2``, in its scores ``u``.

    Curves that miss the same cells have the same precision, so each kind is stored once.
    """

    table: np.ndarray  # kinds x width x width
    counts: sparse.csr_array  # rows x kinds: a row's precision is this sum over the table
    linear: np.ndarray  # rows x width

    @classmethod
    def of_kinds(cls, table: np.ndarray, kind: np.ndarray, linear: np.ndarray) -> "Evidence":
        """Build the evidence of rows that are of one kind each."""
        return cls(table, membership(kind, len(table)).T.tocsr(), linear)

    def merge(self, members: sparse.csr_array) -> "Evidence":
        """Add up rows; ``members`` is new rows x old rows."""
        return Evidence(self.table, members @ self.counts, members @ self.linear)

    def precision(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return rows x width x width."""
        flat = self.counts[rows] @ self.table.reshape(len(self.table), -1)
        return flat.reshape(len(flat), *self.table.shape[1:])

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a table of whole precisions, and each row's place in it."""
        if self.counts.nnz == len(self.linear) and np.all(self.counts.data == 1):
            return self.table, self.counts.indices
        return self.precision(slice(None)), np.arange(len(self.linear))


def spans(factors: Sequence[Factor]) -> list[slice]:
    """Return where each factor's scores stand in a row's vector."""
    ends = accumulate((factor.size for factor in factors), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


def apply_by_kind(matrices: np.ndarray, kind: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row by the matrix of its kind; the commonest kind takes one product."""
    common = np.bincount(kind).argmax()
    result = vectors @ matrices[common].T
    others = np.flatnonzero(kind != common)
    for part in row_slices(len(others), matrices[0].size):
        rows = others[part]
        result[rows] = np.einsum("rij,rj->ri", matrices[kind[rows]], vectors[rows])
    return result
