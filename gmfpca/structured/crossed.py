"""The mixed model equations of terms that cross.

One term splits the rows into independent blocks, once the scores of the terms not nested in it
are given. Those *shared* scores get a dense Schur complement, so the split that leaves the
fewest wins. Where even they are too many, conjugate gradients take over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from gmfpca.errors import InputError
from gmfpca.numerics.groups import Groups, is_nested, row_slices
from gmfpca.spelling import option
from gmfpca.structured.evidence import Evidence, Factor, Posterior, apply_by_kind, spans
from gmfpca.structured.groupings import membership

# Limits of the direct solver: the side of a dense matrix, and the cells kept for the way back.
MAX_DENSE, MAX_KEPT = 6000, 1 << 27


@dataclass(frozen=True)
class _Arrow:
    """Where each row's scores stand among its block's own scores, or among the shared ones."""

    block: np.ndarray  # rows
    is_own: np.ndarray  # width
    place: np.ndarray  # rows x width
    block_sizes: np.ndarray  # blocks
    n_shared: int

    @classmethod
    def split_by(cls, split: Factor, factors: Sequence[Factor]) -> "_Arrow":
        block_sizes, n_shared = np.zeros(split.n_groups, dtype=np.int64), 0
        nested, starts = [is_nested(factor.codes, split.codes) for factor in factors], []
        for factor, inside in zip(factors, nested, strict=True):
            if inside:
                parent = np.empty(factor.n_groups, dtype=np.int64)
                parent[factor.codes] = split.codes
                siblings, order = Groups.sorting(parent)
                rank = np.argsort(order) - siblings.starts[parent]
                starts.append((block_sizes[parent] + rank * factor.size)[factor.codes])
                block_sizes = block_sizes + siblings.sizes * factor.size
            else:
                starts.append(n_shared + factor.codes * factor.size)
                n_shared += factor.n_groups * factor.size
        place = [s[:, None] + np.arange(f.size) for s, f in zip(starts, factors, strict=True)]
        is_own = np.repeat(nested, [factor.size for factor in factors])
        return cls(split.codes, is_own, np.hstack(place), block_sizes, n_shared)

    def cost(self) -> float:
        """Count the arithmetic, roughly; infinite if the memory is out of reach."""
        sizes = self.block_sizes.astype(float)
        kept = sizes @ (sizes + self.n_shared)
        if max(sizes.max(), self.n_shared) > MAX_DENSE or kept > MAX_KEPT:
            return np.inf
        return float(sizes @ (sizes + self.n_shared) ** 2 + self.n_shared**3)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Yield blocks of one size: their rows, each row's block in the batch, and that size."""
        blocks, order = Groups.sorting(self.block)
        for size in np.unique(self.block_sizes):
            alike = np.flatnonzero(self.block_sizes == size)
            gathered = blocks.sizes[alike].max() * len(self.is_own) ** 2
            for part in row_slices(len(alike), max(size * (size + self.n_shared), gathered)):
                batch, rows = blocks.select(alike[part])
                yield order[rows], batch.codes, int(size)


def _add(target: np.ndarray, index: tuple[np.ndarray, ...], values: np.ndarray) -> None:
    """Add values into a contiguous array, where places may repeat."""
    np.add.at(target.reshape(-1), np.ravel_multi_index(index, target.shape).ravel(), values.ravel())


def solve_crossed(evidence: Evidence, factors: Sequence[Factor]) -> Posterior:
    """Return the joint posterior of each row's scores."""
    arrow = min((_Arrow.split_by(split, factors) for split in factors), key=_Arrow.cost)
    if np.isinf(arrow.cost()):
        return _solve_iteratively(evidence, factors)
    own, shared = np.flatnonzero(arrow.is_own), np.flatnonzero(~arrow.is_own)
    schur, right = np.eye(arrow.n_shared), np.zeros(arrow.n_shared)
    _add(right, (arrow.place[:, shared],), evidence.linear[:, shared])
    kept = []
    for rows, block, size in arrow.batches():
        precision, n_blocks = evidence.precision(rows), block[-1] + 1
        b, i, j = block[:, None, None], arrow.place[rows][:, own], arrow.place[rows][:, shared]
        inner = np.tile(np.eye(size), (n_blocks, 1, 1))
        cross, linear = np.zeros((n_blocks, size, arrow.n_shared)), np.zeros((n_blocks, size))
        _add(inner, (b, i[:, :, None], i[:, None]), precision[:, own[:, None], own])
        _add(cross, (b, i[:, :, None], j[:, None]), precision[:, own[:, None], shared])
        _add(schur, (j[:, :, None], j[:, None]), precision[:, shared[:, None], shared])
        _add(linear, (block[:, None], i), evidence.linear[rows][:, own])
        conditional = np.linalg.inv(inner)
        gain = conditional @ cross
        flat_gain = gain.reshape(-1, arrow.n_shared)
        schur -= cross.reshape(flat_gain.shape).T @ flat_gain
        right -= linear.ravel() @ flat_gain
        kept.append((rows, block, conditional, gain, np.einsum("bij,bj->bi", conditional, linear)))

    shared_covariance = linalg.inv(schur, overwrite_a=True)
    shared_mean = shared_covariance @ right
    mean = np.empty(evidence.linear.shape)
    covariance = np.empty((*mean.shape, len(arrow.is_own)))
    for rows, block, conditional, gain, alone in kept:
        b, i, j = block[:, None, None], arrow.place[rows][:, own], arrow.place[rows][:, shared]
        cross = -(gain.reshape(-1, arrow.n_shared) @ shared_covariance).reshape(gain.shape)
        inner = conditional - cross @ gain.swapaxes(1, 2)
        mean[np.ix_(rows, own)] = (alone - gain @ shared_mean)[block[:, None], i]
        mean[np.ix_(rows, shared)] = shared_mean[j]
        between = cross[b, i[:, :, None], j[:, None]]
        covariance[np.ix_(rows, own, own)] = inner[b, i[:, :, None], i[:, None]]
        covariance[np.ix_(rows, own, shared)] = between
        covariance[np.ix_(rows, shared, own)] = between.swapaxes(1, 2)
        covariance[np.ix_(rows, shared, shared)] = shared_covariance[j[:, :, None], j[:, None]]
    return Posterior(mean, np.einsum("rii->ri", covariance), covariance.__getitem__)


def _solve_iteratively(evidence: Evidence, factors: Sequence[Factor]) -> Posterior:
    """Find the same means; each group's covariance is that given all other groups' scores."""
    table, kind = evidence.distinct()
    parts = [
        (factor, span, membership(factor.codes))
        for factor, span in zip(factors, spans(factors), strict=True)
    ]
    ends = np.cumsum([factor.n_groups * factor.size for factor in factors])
    covariance = np.zeros((len(kind), *table.shape[1:]))
    inverses = []
    for factor, span, members in parts:
        own = Evidence.of_kinds(table[:, span, span], kind, evidence.linear).merge(members)
        inverses.append(np.linalg.inv(own.precision(slice(None)) + np.eye(factor.size)))
        covariance[:, span, span] = inverses[-1][factor.codes]

    def by_group(scores: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(scores, ends[:-1])
        return [piece.reshape(-1, f.size) for piece, f in zip(pieces, factors, strict=True)]

    def to_rows(scores: np.ndarray) -> np.ndarray:
        return np.hstack([s[f.codes] for s, f in zip(by_group(scores), factors, strict=True)])

    def to_groups(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([(members @ rows[:, span]).ravel() for _, span, members in parts])

    def multiply(scores: np.ndarray) -> np.ndarray:
        return scores + to_groups(apply_by_kind(table, kind, to_rows(scores)))

    def precondition(scores: np.ndarray) -> np.ndarray:
        pairs = zip(inverses, by_group(scores), strict=True)
        return np.concatenate([np.einsum("gij,gj->gi", *pair).ravel() for pair in pairs])

    system, inverse = (
        LinearOperator((ends[-1], ends[-1]), function, dtype=float)
        for function in (multiply, precondition)
    )
    scores, failed = cg(system, to_groups(evidence.linear), rtol=1e-12, maxiter=20_000, M=inverse)
    if failed:
        raise InputError(
            f"The crossed terms' scores did not converge; lower {option('n_components')}."
        )
    return Posterior(
        to_rows(scores), np.einsum("rii->ri", covariance), covariance.__getitem__, exact=False
    )
