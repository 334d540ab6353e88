"""The Laplace approximation of a mixed model's likelihood, with its exact gradient.

In the notation of `modes`, a subject's loss is ``-log p(y | eta) + |u|**2 / 2 + log det(H) / 2``
at the mode of u. The mode moves with the parameters, which matters through log det(H) alone; one
more solve with H (the adjoint) accounts for that in every parameter at once.
"""

import math
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.compiled import kernel
from gmfpca.regression.fui.cells import loss_and_skew
from gmfpca.regression.fui.elimination import invert, solve
from gmfpca.regression.fui.modes import (
    ETA,
    LOSS,
    MOVE,
    N_LAYERS,
    RESIDUAL,
    SKEW,
    SPARE,
    TAIL,
    WEIGHT,
    find_modes,
    predict,
    project,
)


class Layout(NamedTuple):
    """The designs, with nodes numbered from zero within each subject."""

    subject_rows: np.ndarray  # subjects + 1
    subject_nodes: np.ndarray  # subjects + 1
    fixed: np.ndarray  # rows x terms
    random: np.ndarray  # rows x effects
    row_nodes: np.ndarray  # rows x effects
    depth: np.ndarray  # nodes
    paths: np.ndarray  # nodes x effects


@kernel
def spread_rows(
    nodes: np.ndarray,
    loading: np.ndarray,
    inverse: np.ndarray,
    spread: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Fill in each row's loading times the inverse of H, and its predictor's variance."""
    n_effects, n_points = loading.shape[1:]
    for j in range(len(nodes)):
        for s in range(n_points):
            variance[j, s] = 0.0
        for a in range(n_effects):
            for s in range(n_points):
                spread[j, a, s] = 0.0
            for b in range(n_effects):
                lower, upper = nodes[j, max(a, b)], min(a, b)
                for s in range(n_points):
                    spread[j, a, s] += inverse[lower, upper, s] * loading[j, b, s]
            for s in range(n_points):
                variance[j, s] += spread[j, a, s] * loading[j, a, s]


@kernel
def _differentiate_determinant(
    nodes: np.ndarray, loading: np.ndarray, cells: np.ndarray, adjoint: np.ndarray
) -> None:
    """Turn the skews into slopes of log det(H) / 2 in eta, and add up its gradient in u."""
    n_effects, n_points = loading.shape[1:]
    for node in range(len(adjoint)):
        for s in range(n_points):
            adjoint[node, 0, s] = 0.0
    for j in range(len(nodes)):
        for s in range(n_points):
            cells[SKEW, j, s] *= cells[SPARE, j, s] / 2
        for a in range(n_effects):
            node = nodes[j, a]
            for s in range(n_points):
                adjoint[node, 0, s] += cells[SKEW, j, s] * loading[j, a, s]


@kernel
def add_loss(
    count: float,
    n_rows: int,
    depth: np.ndarray,
    u: np.ndarray,
    step: np.ndarray,
    factors: np.ndarray,
    cells: np.ndarray,
    loss: np.ndarray,
) -> None:
    """Add the subject's loss, carried along the step that was too small to take."""
    for j in range(n_rows):
        for s in range(len(loss)):
            carried = (cells[SKEW, j, s] - cells[RESIDUAL, j, s] / 2) * cells[MOVE, j, s]
            loss[s] += count * (cells[LOSS, j, s] + carried)
    for node in range(len(depth)):
        own = depth[node]
        for s in range(len(loss)):
            prior = u[node, s] * (u[node, s] + step[node, 0, s])
            loss[s] += count / 2 * (prior - math.log(factors[node, own, s]))


@kernel
def add_gradient(
    count: float,
    x: np.ndarray,
    z: np.ndarray,
    nodes: np.ndarray,
    u: np.ndarray,
    adjoint: np.ndarray,
    spread: np.ndarray,
    cells: np.ndarray,
    by_beta: np.ndarray,
    by_factor: np.ndarray,
) -> None:
    """Add the subject's gradient; the layer MOVE holds the adjoint's effect on eta."""
    n_effects, n_points = spread.shape[1:]
    for j in range(len(x)):
        for s in range(n_points):
            through_mode = cells[WEIGHT, j, s] * cells[MOVE, j, s]
            cells[SKEW, j, s] -= cells[RESIDUAL, j, s] + through_mode
        for c in range(x.shape[1]):
            value = count * x[j, c]
            for s in range(n_points):
                by_beta[c, s] += value * cells[SKEW, j, s]
        for b in range(n_effects):
            node = nodes[j, b]
            for s in range(n_points):
                spread[j, b, s] = (
                    cells[WEIGHT, j, s] * spread[j, b, s]
                    + cells[SKEW, j, s] * u[node, s]
                    + cells[RESIDUAL, j, s] * adjoint[node, 0, s]
                )
            for a in range(b, n_effects):
                value = count * z[j, a]
                for s in range(n_points):
                    by_factor[a, b, s] += value * spread[j, b, s]


@kernel
def _add_size_gradient(
    count: float,
    y: np.ndarray,
    size: np.ndarray,
    n_rows: int,
    cells: np.ndarray,
    by_form: np.ndarray,
) -> None:
    """Add up the gradients in the logistic form's offsets and sizes, after `add_gradient`."""
    n_points = by_form.shape[1]
    for j in range(n_rows):
        for s in range(n_points):
            k = j * n_points + s
            softplus = cells[LOSS, j, s] + y[k] * cells[ETA, j, s]
            determinant = cells[SPARE, j, s] * cells[WEIGHT, j, s] / 2
            through_mode = (y[k] - cells[RESIDUAL, j, s]) * cells[MOVE, j, s]
            share = count / size[k] if size[k] > 0 else 0.0
            by_form[0, s] += count * cells[SKEW, j, s]
            by_form[1, s] += share * (softplus + determinant - through_mode)


@kernel
def laplace_loss(
    layout: Layout,
    binomial: bool,
    y: np.ndarray,
    size: np.ndarray,
    offset: np.ndarray,
    counts: np.ndarray,
    beta: np.ndarray,
    factor: np.ndarray,
    modes: np.ndarray,
    loss: np.ndarray,
    by_beta: np.ndarray,
    by_factor: np.ndarray,
    by_form: np.ndarray,
) -> None:
    """Add up the loss and its gradients over subjects, each taken ``counts`` times.

    ``y``, ``size`` and ``offset`` (empty if there is none) are rows x points, flattened. ``modes``
    (nodes x points) gives the start and receives the result. ``by_beta`` and ``by_factor`` start
    with an axis of one, or of the subjects. The loss is infinite where a mode was not found.
    """
    n_effects, n_points = factor.shape[1:]
    most_rows = most_nodes = 0
    for i in range(len(counts)):
        most_rows = max(most_rows, layout.subject_rows[i + 1] - layout.subject_rows[i])
        most_nodes = max(most_nodes, layout.subject_nodes[i + 1] - layout.subject_nodes[i])
    cells = np.empty((N_LAYERS, most_rows, n_points))
    flat, reach = cells.reshape(N_LAYERS, -1), np.empty(n_points)
    by_row, by_node = (most_rows, n_effects, n_points), (most_nodes, n_effects, n_points)
    loading, spread = np.empty(by_row), np.empty(by_row)
    precision, inverse = np.empty(by_node), np.empty(by_node)
    step, adjoint = np.empty((most_nodes, 1, n_points)), np.empty((most_nodes, 1, n_points))

    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        top, bottom = layout.subject_rows[i], layout.subject_rows[i + 1]
        first, last = layout.subject_nodes[i], layout.subject_nodes[i + 1]
        x, z = layout.fixed[top:bottom], layout.random[top:bottom]
        nodes, u = layout.row_nodes[top:bottom], modes[first:last]
        depth, paths = layout.depth[first:last], layout.paths[first:last]
        own_y, own_size = y[top * n_points : bottom * n_points], size[top * n_points :]

        predict(x, z, nodes, beta, factor, u, loading, cells[ETA])
        for k in range(len(own_y) if len(offset) else 0):
            flat[ETA, k] += offset[top * n_points + k]
        find_modes(
            binomial,
            own_y,
            own_size,
            nodes,
            depth,
            paths,
            loading,
            u,
            cells,
            precision,
            step,
            reach,
        )
        loss_and_skew(
            binomial, flat[ETA], own_y, own_size, flat[WEIGHT], flat[TAIL], flat[LOSS], flat[SKEW]
        )
        invert(precision, depth, paths, inverse)
        spread_rows(nodes, loading, inverse, spread, cells[SPARE])
        _differentiate_determinant(nodes, loading, cells, adjoint[: len(u)])
        add_loss(counts[i], len(x), depth, u, step, precision, cells, loss)
        for s in range(n_points):
            loss[s] += math.inf if reach[s] == math.inf else 0.0

        solve(precision, depth, paths, adjoint)
        for node in range(len(u)):
            for s in range(n_points):
                adjoint[node, 0, s] -= step[node, 0, s]
        project(nodes, loading, adjoint, cells[MOVE])
        at = i % len(by_beta)
        add_gradient(counts[i], x, z, nodes, u, adjoint, spread, cells, by_beta[at], by_factor[at])
        if len(offset):
            _add_size_gradient(counts[i], own_y, own_size, len(x), cells, by_form)
