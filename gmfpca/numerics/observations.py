"""The observed cells, arranged by cluster and read a block at a time.

A *cluster* holds the curves that shared groups link, so different clusters are independent. It is
a subject in a design of subjects and visits, and the whole study in a crossed one.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups

# Blocks depend on the data alone, never on the number of workers, so neither do the results.
_CELLS_A_BLOCK = 1 << 20  # a few megabytes, which stay in cache
_MOST_CURVES_A_BLOCK = 1000  # bounds the curves' covariance matrices held at once
_FEWEST_CURVES_A_BLOCK = 256  # below this, Python's overhead shows
_BLOCKS_TO_SHARE = 8  # wanted, so that several cores have work


def _compact(cells: np.ndarray) -> np.ndarray:
    """Return the cells in a byte each where that loses nothing."""
    with np.errstate(invalid="ignore"):
        small = cells.astype(np.uint8)
    return small if np.array_equal(small, cells) else cells


@dataclass(frozen=True)
class Observations:
    """A view of some rows and columns of the user's matrix, which is never copied whole."""

    values: np.ndarray  # the source, in the user's row order and dtype
    size: np.ndarray | None  # trials or exposure, shaped like values or one row for all
    rows: np.ndarray  # curves: the source's rows, cluster by cluster
    groups: Groups  # the clusters, over those rows, with their survey weights
    design: np.ndarray  # curves x fixed terms
    levels: Design
    columns: np.ndarray | None = None  # the source's columns; None for all
    hidden: np.ndarray | None = None  # curves x segments: stretches to treat as missing
    segment: np.ndarray | None = None  # points: the segment of each
    centre: float = 0.0  # values are read as (value - centre) / unit
    unit: float = 1.0
    # Of the linear predictor, shaped like values; an axis that only repeats has length one. Only
    # bounded families have one here: the others' is part of their exposure or their values.
    offset: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_points(self) -> int:
        """The number of grid points in view."""
        return self.values.shape[1] if self.columns is None else len(self.columns)

    @property
    def nested(self) -> bool:
        """Whether any subject has several curves."""
        return len(self.groups) < len(self)

    def _take(self, source: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.columns is None:
            return source[rows]
        if (np.diff(self.columns) == 1).all():
            return source[rows, self.columns[0] : self.columns[-1] + 1]
        return source[np.ix_(rows, self.columns)]

    def _size(self) -> np.ndarray | None:
        if self.size is None:
            return None
        shared = len(self.size) == 1 or self.size.strides[0] == 0
        return self._take(self.size, self.rows[:1] * 0 if shared else self.rows)

    @property
    def offset_varies(self) -> bool:
        """Whether the offset changes along a curve, so that a sum of cells is no cell."""
        return self.offset is not None and self.offset.shape[1] > 1

    def load_offset(self) -> np.ndarray | None:
        """Return the offset of the cells in view, in a shape that broadcasts to theirs."""
        if self.offset is None:
            return None
        rows = self.rows if len(self.offset) > 1 else self.rows[:1] * 0
        return self._take(self.offset, rows) if self.offset_varies else self.offset[rows]

    def plus_offset(self, predictor: np.ndarray) -> np.ndarray:
        """Add any offset to curves x points."""
        return predictor if self.offset is None else predictor + self.load_offset()

    def load(self, real: Any = np.float32) -> tuple[np.ndarray, np.ndarray]:
        """Return fresh arrays of the values (NaN if missing) and sizes (one row if shared)."""
        values = np.ascontiguousarray(self._take(self.values, self.rows), dtype=real)
        if (self.centre, self.unit) != (0, 1):
            values = (values - real(self.centre)) / real(self.unit)
        if self.hidden is not None:
            values[self.hidden[:, self.segment]] = np.nan
        size = self._size()
        if size is None:
            return values, np.ones((1, self.n_points), real)
        empty = ~(size > 0)
        np.copyto(values.T, np.nan, where=empty.T)  # a sum of classes has a third axis
        return values, np.ascontiguousarray(np.where(empty, 1, size), dtype=real)

    def largest(self, of_sizes: bool) -> float:
        """Return the largest value in view or, if asked and there are any, the largest size."""
        sized = of_sizes and self.size is not None
        parts = (b._size() if sized else b._take(b.values, b.rows) for b in self.blocks())
        found = float(np.fmax.reduce([np.fmax.reduce(np.asarray(p), axis=None) for p in parts]))
        return found if sized else found / self.unit

    def covers_grid(self) -> bool:
        """Tell whether some curve is observed at every point."""
        unseen = np.ones(self.n_points, bool)
        for block in self.blocks():
            if not (unseen := unseen & np.isnan(block.load()[0]).all(axis=0)).any():
                return True
        return False

    def clusters(self, chosen: np.ndarray) -> "Observations":
        """Select clusters by number; one chosen twice counts as two."""
        return self._with_rows(*self.groups.select(chosen))

    def curves(self, kept: np.ndarray) -> "Observations":
        """Keep the flagged curves, and the clusters that hold any."""
        rows, old = np.flatnonzero(kept), self.groups
        present, sizes = np.unique(old.codes[rows], return_counts=True)
        groups = Groups.of_sizes(sizes)
        if old.weight is not None:
            share = None if old.share is None else old.share[rows]
            groups = replace(groups, weight=old.weight[present], share=share)
        return self._with_rows(groups, rows)

    def _with_rows(self, groups: Groups, rows: np.ndarray) -> "Observations":
        return replace(
            self,
            rows=self.rows[rows],
            groups=groups,
            design=self.design[rows],
            levels=self.levels.select(rows, groups.codes),
            hidden=None if self.hidden is None else self.hidden[rows],
        )

    def holding(self, values: np.ndarray, size: np.ndarray | None) -> "Observations":
        """Return the same curves with other cells, a row a curve in this order."""
        own = np.arange(len(self)), self.groups, self.design, self.levels
        if self.offset_varies and values.shape[1] != self.n_points:
            raise ValueError("Cells whose offsets differ cannot be merged.")
        return Observations(values, size, *own, offset=self.load_offset())

    def weighted(self, weights: np.ndarray | None) -> "Observations":
        """Give each curve a weight, or take the weights away."""
        groups = Groups(self.groups.starts)
        if weights is not None:
            first, mean = weights[groups.starts[:-1]], groups.sum(weights) / groups.sizes
            even = np.array_equal(first[groups.codes], weights)
            share = weights / np.maximum(mean, 1e-300)[groups.codes]
            groups = Groups(groups.starts, first) if even else Groups(groups.starts, mean, share)
        return replace(self, groups=groups)

    def points(self, chosen: np.ndarray) -> "Observations":
        """Select grid points by number."""
        columns = chosen if self.columns is None else self.columns[chosen]
        segment = None if self.segment is None else self.segment[chosen]
        return replace(self, columns=columns, segment=segment)

    def blocks(self) -> list["Observations"]:
        """Cut the clusters into blocks that fit in cache-friendly pieces of memory."""
        return [self.clusters(part) for part in self.block_clusters()]

    def block_clusters(self) -> list[np.ndarray]:
        """Return the numbers of each block's clusters."""
        wanted = int(
            np.clip(len(self) // _BLOCKS_TO_SHARE, _FEWEST_CURVES_A_BLOCK, _MOST_CURVES_A_BLOCK)
        )
        size = min(wanted, max(_CELLS_A_BLOCK // self.n_points, 1))
        even = -(-len(self) // -(-len(self) // size))
        return self.groups.split(even)

    def __reduce__(self) -> tuple[Any, ...]:
        # What travels to another process is the cells in view, not the source behind them.
        cells = _compact(np.asarray(self._take(self.values, self.rows)))
        own = (cells, self._size(), np.arange(len(self)), self.groups, self.design, self.levels)
        view = None, self.hidden, self.segment, self.centre, self.unit, self.load_offset()
        return Observations, (*own, *view)

    def to_input_order(self, rows: np.ndarray) -> np.ndarray:
        """Rearrange an array with a row for each curve as the user's curves stand."""
        return rows[np.argsort(self.rows)]
