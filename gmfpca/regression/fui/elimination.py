"""Linear algebra for the precision of nested random effects, at many grid points at once.

Two effects meet in a curve only if one is the other's ancestor, so ``matrix[node, k]`` (nodes x
effects x points) holds the entry of a node and its ancestor at depth k, and its diagonal at its
own depth. Eliminating children first creates no other entry: the work is linear in the nodes.
"""

import numpy as np

from gmfpca.numerics.compiled import kernel


@kernel
def factorise(matrix: np.ndarray, depth: np.ndarray, paths: np.ndarray) -> None:
    """Overwrite the matrix L'DL with the multipliers of L and the reciprocals of D."""
    n_points = matrix.shape[2]
    for node in range(len(depth) - 1, -1, -1):
        own = depth[node]
        for s in range(n_points):
            matrix[node, own, s] = 1 / matrix[node, own, s]
        for a in range(own - 1, -1, -1):
            above = paths[node, a]
            for b in range(a + 1):
                for s in range(n_points):
                    multiplier = matrix[node, a, s] * matrix[node, own, s]
                    matrix[above, b, s] -= multiplier * matrix[node, b, s]
            for s in range(n_points):
                matrix[node, a, s] *= matrix[node, own, s]


@kernel
def solve(factors: np.ndarray, depth: np.ndarray, paths: np.ndarray, right: np.ndarray) -> None:
    """Overwrite ``right`` (nodes x columns x points) with the factorised system's solution."""
    _, n_columns, n_points = right.shape
    for node in range(len(depth) - 1, -1, -1):
        own = depth[node]
        for c in range(n_columns):
            for a in range(own):
                above = paths[node, a]
                for s in range(n_points):
                    right[above, c, s] -= factors[node, a, s] * right[node, c, s]
            for s in range(n_points):
                right[node, c, s] *= factors[node, own, s]
    for node in range(len(depth)):
        for c in range(n_columns):
            for a in range(depth[node]):
                above = paths[node, a]
                for s in range(n_points):
                    right[node, c, s] -= factors[node, a, s] * right[above, c, s]


@kernel
def invert(factors: np.ndarray, depth: np.ndarray, paths: np.ndarray, inverse: np.ndarray) -> None:
    """Fill in the inverse's entries between each node and its ancestors (Takahashi's rule)."""
    n_points = factors.shape[2]
    for node in range(len(depth)):
        own = depth[node]
        for a in range(own + 1):
            on_diagonal = 1.0 if a == own else 0.0
            for s in range(n_points):
                inverse[node, a, s] = on_diagonal * factors[node, own, s]
            for b in range(own):
                lower, upper = paths[node, max(a, b)], min(a, b)
                for s in range(n_points):
                    inverse[node, a, s] -= factors[node, b, s] * inverse[lower, upper, s]
