"""Arithmetic on groupings: arrays that give each row the number of its group."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse


def cells(groupings: Sequence[np.ndarray], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's code among the combinations of groups that occur, and a row of each."""
    codes, first = np.zeros(n_rows, dtype=np.int64), np.zeros(1, dtype=np.int64)
    for grouping in groupings:
        keys = codes * (int(grouping.max()) + 1) + grouping
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    return codes, first


def membership(codes: np.ndarray, n_groups: int | None = None) -> sparse.csr_array:
    """Return the groups x rows matrix whose product with rows adds them up by group."""
    shape = (int(codes.max()) + 1 if n_groups is None else n_groups, len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape=shape)
