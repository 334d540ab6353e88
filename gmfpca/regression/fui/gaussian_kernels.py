"""The loops of `gaussian`, in its notation. Each adds to its last arguments; points come last."""

import numpy as np

from gmfpca.numerics.compiled import kernel


@kernel
def add_leaf_sums(
    starts: np.ndarray, columns: np.ndarray, cells: np.ndarray, sums: np.ndarray
) -> None:
    """Add up each column times each point's cells over a leaf's rows."""
    for leaf in range(len(starts) - 1):
        for j in range(starts[leaf], starts[leaf + 1]):
            for c in range(columns.shape[1]):
                value = columns[j, c]
                for s in range(cells.shape[1]):
                    sums[leaf, c, s] += value * cells[j, s]


@kernel
def add_loaded(
    nodes: np.ndarray, factor: np.ndarray, by_leaf: np.ndarray, sums: np.ndarray
) -> None:
    """Add T' times each leaf's effects x columns matrix to the rows of its nodes."""
    n_leaves, n_effects, n_columns, n_points = by_leaf.shape
    for leaf in range(n_leaves):
        for b in range(n_effects):
            node = nodes[leaf, b]
            for a in range(b, n_effects):
                for c in range(n_columns):
                    for s in range(n_points):
                        sums[node, c, s] += factor[a, b, s] * by_leaf[leaf, a, c, s]


@kernel
def add_explained(
    counts: np.ndarray, right: np.ndarray, solved: np.ndarray, explained: np.ndarray
) -> None:
    """Add up C'ZT H^-1 T'Z'C, which is symmetric, with each node taken ``counts`` times."""
    n_nodes, n_columns, n_points = right.shape
    for node in range(n_nodes):
        count = counts[node]
        for c in range(n_columns if count else 0):
            for d in range(c + 1):
                for s in range(n_points):
                    explained[c, d, s] += count * right[node, c, s] * solved[node, d, s]
    for c in range(n_columns):
        for d in range(c):
            for s in range(n_points):
                explained[d, c, s] = explained[c, d, s]


@kernel
def add_gradient(
    counts: np.ndarray,
    nodes: np.ndarray,
    columns: np.ndarray,
    loaded: np.ndarray,
    solved: np.ndarray,
    inverse: np.ndarray,
    by_reduced: np.ndarray,
    by_factor: np.ndarray,
) -> None:
    """Add up the loss's gradient in T: through log det(H), and through C'V^-1 C.

    ``by_reduced`` is twice the loss's gradient in C'V^-1 C.
    """
    n_leaves, n_effects, n_columns, n_points = columns.shape
    left, weighted = np.empty((n_effects, n_points)), np.empty((n_effects, n_points))
    for leaf in range(n_leaves):
        count = counts[leaf]
        if count == 0:
            continue
        for c in range(n_columns):
            for a in range(n_effects):
                own = nodes[leaf, a]
                for s in range(n_points):
                    left[a, s], weighted[a, s] = columns[leaf, a, c, s], 0.0
                for b in range(n_effects):
                    node = nodes[leaf, b]
                    for s in range(n_points):
                        left[a, s] -= loaded[leaf, a, b, s] * solved[node, c, s]
                for d in range(n_columns):
                    for s in range(n_points):
                        weighted[a, s] += by_reduced[c, d, s] * solved[own, d, s]
                for b in range(a + 1):
                    for s in range(n_points):
                        by_factor[a, b, s] -= count * left[a, s] * weighted[b, s]
        for a in range(n_effects):
            for b in range(a + 1):
                for k in range(n_effects):
                    lower, upper = nodes[leaf, max(k, b)], min(k, b)
                    for s in range(n_points):
                        by_factor[a, b, s] += (
                            count * loaded[leaf, a, k, s] * inverse[lower, upper, s]
                        )


@kernel
def subject_products(
    rows: np.ndarray,
    nodes: np.ndarray,
    fixed: np.ndarray,
    y: np.ndarray,
    observed: np.ndarray,
    right: np.ndarray,
    solved: np.ndarray,
    products: np.ndarray,
) -> None:
    """Fill in each subject's X'V^-1 C, as points x subjects x terms x columns."""
    n_points, n_subjects, n_terms, n_columns = products.shape
    sums = np.empty(n_points)
    for i in range(n_subjects):
        for c in range(n_terms):
            for d in range(c, n_columns):
                cells = observed if d < n_terms else y
                for s in range(n_points):
                    sums[s] = 0.0
                for j in range(rows[i], rows[i + 1]):
                    value = fixed[j, c] * (fixed[j, d] if d < n_terms else 1.0)
                    for s in range(n_points):
                        sums[s] += value * cells[j, s]
                for node in range(nodes[i], nodes[i + 1]):
                    for s in range(n_points):
                        sums[s] -= right[node, c, s] * solved[node, d, s]
                for s in range(n_points):
                    products[s, i, c, d] = sums[s]
                for s in range(n_points if d < n_terms else 0):
                    products[s, i, d, c] = sums[s]
