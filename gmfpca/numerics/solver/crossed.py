"""Crossed levels, by a dense Schur complement.

One level splits the rows into independent blocks, once the scores of the levels not nested in it
are given. Those *shared* scores get the Schur complement, so the split that costs least wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.numerics.compiled import leaf_kernel, span
from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.solver.kernels import inverse_roots, ordered_root
from gmfpca.numerics.solver.pattern import (
    ByLevel,
    Conditional,
    Factorisation,
    Pattern,
    positions,
    spans,
)

# The numbers kept for the way back, and the multiplications of one factorisation: about a second.
MOST_KEPT, MOST_WORK = 1 << 26, 2e10


class Batch(NamedTuple):
    """Blocks of one size."""

    rows: np.ndarray
    block: np.ndarray  # each of those rows' block in the batch
    own: slice  # of all scores; the blocks' follow each other
    size: int


@dataclass(frozen=True)
class Split:
    """An order of all scores: block by block, and the shared ones last."""

    starts: list[np.ndarray]  # for each level: where each group's scores start
    is_own: list[bool]  # levels
    block: np.ndarray  # rows; blocks are numbered by their size
    block_sizes: np.ndarray
    n_shared: int

    @classmethod
    def by(cls, level: int, pattern: Pattern, sizes: tuple[int, ...]) -> "Split":
        """Make a block of each of a level's groups."""
        split = pattern.levels[level]
        is_own = [own.is_nested_in(split) for own in pattern.levels]
        parents = [
            split.codes[own.first] if inside else np.full(len(own), len(split))
            for own, inside in zip(pattern.levels, is_own, strict=True)
        ]
        parent, widths = np.concatenate(parents), np.repeat(sizes, list(map(len, parents)))
        totals = np.bincount(parent, widths, len(split) + 1).astype(int)
        rank = np.append(np.argsort(np.argsort(totals[:-1], kind="stable")), len(split))
        order, starts = np.argsort(rank[parent], kind="stable"), np.empty_like(widths)
        starts[order] = widths[order].cumsum() - widths[order]
        by_level = [starts[own] for own in spans(list(map(len, parents)))]
        return cls(by_level, is_own, rank[split.codes], np.sort(totals[:-1]), int(totals[-1]))

    def cost(self) -> float:
        """Count the arithmetic, roughly; infinite if the memory is out of reach."""
        sizes = self.block_sizes.astype(float)
        if sizes @ (sizes + self.n_shared) + self.n_shared**2 > MOST_KEPT:
            return np.inf
        return float(sizes @ (sizes + self.n_shared) ** 2 + self.n_shared**3)

    @cached_property
    def batches(self) -> list[Batch]:
        """The blocks, a few at a time."""
        (blocks, order), found = Groups.sorting(self.block), []
        edges = np.append(0, self.block_sizes.cumsum())
        for size in np.unique(self.block_sizes):
            alike = np.flatnonzero(self.block_sizes == size)
            for part in row_slices(len(alike), size * (size + self.n_shared), 1 << 19):
                batch, rows = blocks.select(alike[part])
                own = slice(edges[alike[part][0]], edges[alike[part][-1] + 1])
                found.append(Batch(order[rows], batch.codes, own, int(size)))
        return found


def cheapest_split(pattern: Pattern, sizes: tuple[int, ...], patience: float) -> Split | None:
    """Return the split that costs least, unless even that costs too much."""

    def choose() -> Split:
        return min((Split.by(k, pattern, sizes) for k in range(len(sizes))), key=Split.cost)

    best = pattern.remembered(sizes, choose)
    return best if best.cost() <= patience * MOST_WORK else None


@leaf_kernel
def _exchange(
    by_row: np.ndarray, rows: np.ndarray, corner: np.ndarray, matrix: np.ndarray, add: bool
) -> None:
    """Add a rectangle of each row's matrix into ``matrix``, or read it from there."""
    top, bottom, left, right = corner[0, 0], corner[0, 1], corner[0, 2], corner[0, 3]
    for n in range(len(rows)):
        small, down, across = by_row[rows[n]], corner[n + 1, 0], corner[n + 1, 1]
        for i in range(bottom - top):
            part, whole = small[top + i, left:right], matrix[down + i, across:]
            for j in span(0, right - left):
                if add:
                    whole[j] += part[j]
                else:
                    part[j] = whole[j]


def _transfer(
    by_row: np.ndarray,
    rows: np.ndarray,
    sides: tuple[list[tuple[slice, np.ndarray]], list[tuple[slice, np.ndarray]]],
    matrix: np.ndarray,
    add: bool,
) -> None:
    """Exchange every pair of levels, each with its span in a row and its starts in the matrix."""
    for (down, tops), (across, lefts) in product(*sides):
        corner = np.zeros((len(rows) + 1, 4), np.int64)
        corner[0] = down.start, down.stop, across.start, across.stop
        corner[1:, 0], corner[1:, 1] = tops, lefts
        _exchange(by_row, rows, corner, matrix, add)


def _sides(pattern: Pattern, sizes: tuple[int, ...], split: Split, batch: Batch) -> tuple:
    """Return where rows' scores start: among the batch's, in their block, among the shared."""
    in_batch, in_block, shared = [], [], []
    for k, at in enumerate(spans(sizes)):
        starts = split.starts[k][pattern.levels[k].codes[batch.rows]]
        if split.is_own[k]:
            in_batch.append((at, starts - batch.own.start))
            in_block.append((at, (starts - batch.own.start) % batch.size))
        else:
            shared.append((at, starts - split.block_sizes.sum()))
    return in_batch, in_block, shared


@dataclass(frozen=True, eq=False)
class Crossed(Factorisation):
    """Given the shared scores u, a block's are ``scale' (white - coupling u)``."""

    split: Split
    scales: list[np.ndarray]  # for each batch: blocks x size x size
    coupling: np.ndarray  # the blocks' scores x the shared ones
    shared_scale: np.ndarray

    @classmethod
    def of(
        cls, pattern: Pattern, precision: np.ndarray, sizes: tuple[int, ...], split: Split
    ) -> "Crossed":
        """Eliminate the blocks, and factor the Schur complement."""
        precision, schur, scales = np.ascontiguousarray(precision), np.eye(split.n_shared), []
        coupling = np.zeros((split.block_sizes.sum(), split.n_shared))
        for batch in split.batches:
            in_batch, in_block, shared = _sides(pattern, sizes, split, batch)
            cross = coupling[batch.own]
            inner = np.zeros((len(cross), batch.size))
            _transfer(precision, batch.rows, (in_batch, in_block), inner, True)
            _transfer(precision, batch.rows, (in_batch, shared), cross, True)
            _transfer(precision, batch.rows, (shared, shared), schur, True)
            scales.append(inverse_roots(inner.reshape(-1, batch.size, batch.size)))
            cross[:] = _each(scales[-1], cross)
        schur -= coupling.T @ coupling
        root = linalg.cholesky(schur, lower=True, overwrite_a=True)
        inverse = linalg.lapack.dtrtri(root, lower=1)[0] if split.n_shared else root
        return cls(pattern, sizes, split, scales, coupling, inverse)

    @cached_property
    def _places(self) -> list[np.ndarray]:
        pairs = zip(self.split.starts, self.sizes, strict=True)
        return [starts[:, None] + np.arange(size) for starts, size in pairs]

    def _flat(self, by_level: ByLevel) -> list[np.ndarray]:
        flat = np.empty((sum(self.coupling.shape), by_level[0].shape[2]))
        for places, own in zip(self._places, by_level, strict=True):
            flat[places] = own
        return [flat, *np.split(flat, [len(self.coupling)])]

    def whiten(self, gradient: ByLevel) -> ByLevel:
        """Pass a gradient from the blocks to the shared scores."""
        flat, own, shared = self._flat(gradient)
        for batch, scale in zip(self.split.batches, self.scales, strict=True):
            own[batch.own] = _each(scale, own[batch.own])
        shared[:] = self.shared_scale @ (shared - self.coupling.T @ own)
        return [flat[places] for places in self._places]

    def colour(self, white: ByLevel) -> ByLevel:
        """Pass deviations from the shared scores to the blocks."""
        flat, own, shared = self._flat(white)
        shared[:] = self.shared_scale.T @ shared
        own -= self.coupling @ shared
        for batch, scale in zip(self.split.batches, self.scales, strict=True):
            own[batch.own] = _each(scale.swapaxes(1, 2), own[batch.own])
        return [flat[places] for places in self._places]

    def conditionals(self, numbers: ByLevel) -> list[Conditional]:
        """Let the blocks follow the shared scores."""
        _, own, shared = (a.T.astype(int) for a in self._flat([a[:, :, None] for a in numbers]))
        scale = self.shared_scale[None]
        found = [Conditional(shared, shared[:, :0], scale, scale[:, :, :0])]
        for batch, scale in zip(self.split.batches, self.scales, strict=True):
            blocks, given = own[0, batch.own].reshape(len(scale), -1), shared.repeat(len(scale), 0)
            coupling = self.coupling[batch.own].reshape(*blocks.shape, shared.size)
            found.append(Conditional(blocks, given, scale, coupling))
        return found

    @cached_property
    def _covariance(self) -> np.ndarray:
        of_shared, width = self.shared_scale.T @ self.shared_scale, sum(self.sizes)
        by_row = np.empty((self.pattern.n_rows, width, width))
        for batch, scale in zip(self.split.batches, self.scales, strict=True):
            in_batch, in_block, shared = _sides(self.pattern, self.sizes, self.split, batch)
            gain = _each(scale.swapaxes(1, 2), self.coupling[batch.own])
            cross, shape = -gain @ of_shared, (len(scale), batch.size, -1)
            inner = scale.swapaxes(1, 2) @ scale
            inner -= cross.reshape(shape) @ gain.reshape(shape).swapaxes(1, 2)
            _transfer(by_row, batch.rows, (in_batch, in_block), inner.reshape(len(gain), -1), False)
            _transfer(by_row, batch.rows, (in_batch, shared), cross, False)
            _transfer(by_row, batch.rows, (shared, shared), of_shared, False)
        for (own, _), (other, _) in product(in_batch, shared):
            by_row[:, other, own] = by_row[:, own, other].swapaxes(1, 2)
        return by_row

    def root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Factor each row's covariance."""
        return ordered_root(self._covariance, in_order(self.pattern, self.sizes, first))


def in_order(pattern: Pattern, sizes: tuple[int, ...], first: Sequence[int]) -> np.ndarray:
    """Return a row's places, those of the levels ``first`` leading and coarse before fine."""
    order = sorted(range(len(sizes)), key=lambda k: (k not in first, len(pattern.levels[k])))
    return positions(sizes, order)


def _each(matrices: np.ndarray, stacked: np.ndarray) -> np.ndarray:
    """Multiply by a block diagonal matrix."""
    return (matrices @ stacked.reshape(*matrices.shape[:2], -1)).reshape(stacked.shape)
