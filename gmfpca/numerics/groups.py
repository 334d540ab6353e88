"""Rows arranged group by group."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmfpca.numerics.groupings import Grouping

IN_CACHE = 1 << 16  # numbers of a temporary array that stays in the processor's cache


@dataclass(frozen=True)
class Groups:
    """Consecutive runs of rows: group ``i`` is ``starts[i]:starts[i + 1]``. None is empty.

    In a survey a group counts ``weight`` times in sums over groups, as if it were repeated.
    """

    starts: np.ndarray
    weight: np.ndarray | None = None  # groups; None for one each
    share: np.ndarray | None = None  # rows: their weights over their group's, where those differ

    @classmethod
    def of_sizes(cls, sizes: np.ndarray) -> "Groups":
        """Build the runs from their lengths."""
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64))

    @classmethod
    def sorting(cls, codes: np.ndarray) -> tuple["Groups", np.ndarray]:
        """Return the groups of codes 0, 1, ... and the stable row order that forms them."""
        return cls.of_sizes(np.bincount(codes)), np.argsort(codes, kind="stable")

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each group."""
        return np.diff(self.starts)

    @cached_property
    def codes(self) -> np.ndarray:
        """The group of each row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each group's weight."""
        return np.ones(len(self)) if self.weight is None else self.weight

    @cached_property
    def row_weights(self) -> np.ndarray:
        """Each row's weight."""
        return self.weights[self.codes] * (1 if self.share is None else self.share)

    @property
    def counts(self) -> tuple[float, float]:
        """The numbers of groups and of rows that the weights stand for."""
        return float(self.weights.sum()), float(self.weights @ self.sizes)

    def weighed(self, parts: np.ndarray, power: float = 1.0) -> np.ndarray:
        """Multiply by the weights along the first axis, which runs over groups or over rows."""
        if self.weight is None:
            return parts
        weights = self.weight if len(parts) == len(self) else self.row_weights
        return parts * (weights**power).reshape(-1, *[1] * (parts.ndim - 1))

    def sum(self, rows: np.ndarray) -> np.ndarray:
        """Add up the first axis within each group."""
        if rows.ndim > 1 and rows.strides[0] == rows.itemsize:  # keeps Fortran's order
            return np.add.reduceat(rows.T, self.starts[:-1], axis=-1).T
        return np.add.reduceat(rows, self.starts[:-1], axis=0)

    def cross(self, design: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return groups x terms x ...: the design's transpose times ``rows``, group by group."""
        flat = rows.reshape(len(rows), 1, np.prod(rows.shape[1:], dtype=int))
        sums = Grouping(self.codes).cross(design[:, None], flat)
        return sums.reshape(*sums.shape[:2], *rows.shape[1:])

    def select(self, chosen: np.ndarray) -> tuple["Groups", np.ndarray]:
        """Return the groups numbered ``chosen`` (repeats allowed) and their rows."""
        picked = Groups.of_sizes(self.sizes[chosen])
        shift = self.starts[:-1][chosen] - picked.starts[:-1]
        rows = np.arange(picked.starts[-1]) + shift[picked.codes]
        if self.weight is not None:
            share = None if self.share is None else self.share[rows]
            picked = replace(picked, weight=self.weight[chosen], share=share)
        return picked, rows

    def split(self, rows_per_part: int) -> list[np.ndarray]:
        """Cut the groups' numbers into consecutive parts of about that many rows."""
        part = self.starts[:-1] // max(rows_per_part, 1)
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(part)) + 1)


def row_slices(n_rows: int, n_columns: int, cells: int = 1 << 20) -> list[slice]:
    """Cut a matrix's rows into slices of about ``cells`` cells, to bound temporaries."""
    step = max(1, cells // max(n_columns, 1))
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether each group of the codes ``inner`` lies within one group of ``outer``."""
    parent = np.empty(int(inner.max()) + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))
