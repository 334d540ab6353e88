"""The design that all grid points share, arranged for elimination."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.numerics.groups import Groups


class Tree(NamedTuple):
    """Nested random effects: each scalar effect is a node, numbered after its ancestors.

    A *leaf* is an innermost group. Its curves load on one path of nodes, an effect for each
    column of the random design. A *subject* is an outermost group.
    """

    leaf_rows: np.ndarray  # leaves + 1, where each leaf's rows start
    leaf_nodes: np.ndarray  # leaves x effects
    subject_leaves: np.ndarray  # subjects + 1
    subject_nodes: np.ndarray  # subjects + 1
    depth: np.ndarray  # nodes, the column of the random design
    paths: np.ndarray  # nodes x effects; paths[node, :depth[node]] are its ancestors

    @classmethod
    def of_codes(cls, codes: np.ndarray) -> "Tree":
        """Build the tree from each effect's group (sorted rows x effects, outermost first)."""
        opens = np.ones(codes.shape, dtype=bool)
        opens[1:] = codes[1:] != codes[:-1]
        leaf_rows = np.flatnonzero(opens[:, -1])
        opens = opens[leaf_rows]
        numbers = opens.cumsum().reshape(opens.shape) - 1
        leaf_nodes = np.maximum.accumulate(np.where(opens, numbers, 0), axis=0)
        first_leaf, depth = np.nonzero(opens)
        subject_leaves = np.flatnonzero(opens[:, 0])
        return cls(
            np.append(leaf_rows, len(codes)),
            leaf_nodes,
            np.append(subject_leaves, len(opens)),
            np.append(leaf_nodes[subject_leaves, 0], len(depth)),
            np.ascontiguousarray(depth),
            leaf_nodes[first_leaf],
        )


def _standardiser(matrix: np.ndarray) -> np.ndarray:
    """Return T such that the columns of ``matrix @ T`` are orthogonal with unit mean square."""
    if not matrix.any():  # the stand-in for a formula without random effects
        return np.eye(matrix.shape[1])
    triangle = np.linalg.qr(matrix / np.sqrt(len(matrix)), mode="r")
    return linalg.solve_triangular(triangle, np.diag(np.sign(np.diag(triangle))))


@dataclass(frozen=True)
class Model:
    """Standardised designs, with the rows sorted by group.

    The random effects of a path are ``factor @ u`` for standard normal ``u`` (times the noise SD
    for Gaussian curves). The free entries of that lower-triangular factor are lme4's *theta*.
    """

    order: np.ndarray  # rows, each one's position in the input
    fixed: np.ndarray  # rows x terms
    random: np.ndarray  # rows x effects
    codes: np.ndarray  # rows x effects, the group of each effect
    free: np.ndarray  # theta x 2, positions in the factor
    fixed_scale: np.ndarray  # terms x terms, from standardised coefficients to the user's
    random_scale: np.ndarray  # effects x effects, likewise
    dispersed: bool  # whether theta ends with the SD that stands for the family's dispersion
    weight: np.ndarray  # rows: a survey's, the same within an outermost group
    laplace: bool = False  # whether to integrate as lme4 does

    @classmethod
    def build(
        cls,
        fixed: np.ndarray,
        random: Sequence[np.ndarray],
        codes: Sequence[np.ndarray],
        dispersed: bool = False,
        weight: np.ndarray | None = None,
    ) -> "Model":
        """Arrange the fixed design and each random term's columns and groups, outermost first."""
        order = np.lexsort(tuple(codes[::-1]))
        widths = [matrix.shape[1] for matrix in random]
        fixed_scale = _standardiser(fixed)
        random_scale = linalg.block_diag(*map(_standardiser, random))
        return cls(
            order,
            fixed[order] @ fixed_scale,
            np.hstack(random)[order] @ random_scale,
            np.repeat(np.column_stack(codes)[order], widths, axis=1),
            np.ascontiguousarray(np.argwhere(linalg.block_diag(*map(np.tri, widths)))),
            fixed_scale,
            random_scale,
            dispersed,
            np.ones(len(order)) if weight is None else weight[order],
        )

    @cached_property
    def tree(self) -> Tree:
        """The random effects as a tree."""
        return Tree.of_codes(self.codes)

    @cached_property
    def subjects(self) -> Groups:
        """The rows of each outermost group."""
        return Groups(self.tree.leaf_rows[self.tree.subject_leaves])

    @property
    def counts(self) -> np.ndarray:
        """The weight of each outermost group."""
        return self.weight[self.subjects.starts[:-1]]

    @property
    def propagated(self) -> bool:
        """Whether to integrate by expectation propagation: quadrature takes one effect only."""
        return not self.laplace and self.random.shape[1] > 1

    @cached_property
    def row_nodes(self) -> np.ndarray:
        """The nodes that each row loads on, rows x effects."""
        return self.tree.leaf_nodes[Groups(self.tree.leaf_rows).codes]

    def freedom(self, codes: np.ndarray) -> int:
        """Count the groups, less the fixed terms that vary between them only; at least one."""
        groups, order = Groups.sorting(codes)
        fixed = self.fixed[order]
        within = fixed - (groups.sum(fixed) / groups.sizes[:, None])[groups.codes]
        between = np.linalg.eigvalsh(within.T @ within / len(fixed)) < 1e-10
        return max(len(groups) - int(between.sum()), 1)

    @property
    def on_diagonal(self) -> np.ndarray:
        """Which entries of theta are SDs: those on the factor's diagonal, and a dispersion's."""
        return np.array([*(self.free[:, 0] == self.free[:, 1]), *[True] * self.dispersed])

    def factor(self, theta: np.ndarray) -> np.ndarray:
        """Spread points x theta into effects x effects x points."""
        factor = np.zeros((*self.random_scale.shape, len(theta)))
        factor[self.free[:, 0], self.free[:, 1]] = theta.T[: len(self.free)]
        return factor

    def effects(self, theta: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Turn the modes of ``u`` (nodes x points) into effects of the standardised columns."""
        effects = np.zeros_like(modes)
        for value, (row, column) in zip(theta.T, self.free, strict=False):
            nodes = np.flatnonzero(self.tree.depth == row)
            effects[nodes] += value * modes[self.tree.paths[nodes, column]]
        return effects
