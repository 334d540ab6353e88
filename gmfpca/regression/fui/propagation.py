"""A mixed model's likelihood by expectation propagation, with its gradient.

Laplace's approximation replaces each cell's likelihood by a Gaussian *site* that fits at the mode,
which misleads where a group has few events. Here each site gives its linear predictor the mean
and variance that the likelihood itself would, given the other sites. The result is stationary in
the sites, so its gradient is that of the Gaussian model which they make.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import kernel
from gmfpca.regression.fui.elimination import factorise, invert, solve
from gmfpca.regression.fui.laplace import Layout, add_gradient, add_loss, spread_rows
from gmfpca.regression.fui.modes import (
    ETA,
    LOSS,
    MOVE,
    N_LAYERS,
    RESIDUAL,
    SKEW,
    SPARE,
    WEIGHT,
    find_modes,
    newton_system,
    predict,
    project,
)
from gmfpca.regression.fui.tilting import (
    CUMULANT,
    LEVEL,
    MASS,
    N_MOMENTS,
    RATE,
    match,
    tilt,
    tilt_binary,
)

_MAX_SWEEPS = 200  # sites not settled by then belong to a wild trial value
_ROUNDING = 1e-4  # of a change: large counts can keep one this small going for ever
_FULL_SWEEPS, _DAMPING = 10, 0.6  # sites that move together can overshoot in turn
_LEAST_VARIANCE = 1e-5  # of a predictor, in units of its site's, so that moments can be matched


@kernel
def _combine(
    tree: tuple[np.ndarray, np.ndarray, np.ndarray],
    loading: np.ndarray,
    pull: np.ndarray,
    weight: np.ndarray,
    u: np.ndarray,
    cells: np.ndarray,
    precision: np.ndarray,
    step: np.ndarray,
) -> None:
    """Move u and eta to their means under the sites, and fill in the sites' slopes there."""
    (nodes, depth, paths), flat = tree, cells.reshape(N_LAYERS, -1)
    eta, slope, move, own = flat[ETA], flat[RESIDUAL], flat[MOVE], flat[WEIGHT]
    for k in range(len(pull)):
        own[k] = weight[k]
        slope[k] = pull[k] - weight[k] * eta[k]
    newton_system(nodes, depth, u, loading, cells, precision, step)
    factorise(precision, depth, paths)
    solve(precision, depth, paths, step)
    project(nodes, loading, step, cells[MOVE])
    for node in range(len(u)):
        for s in range(u.shape[1]):
            u[node, s] += step[node, 0, s]
    for k in range(len(pull)):
        eta[k] += move[k]
        slope[k] -= weight[k] * move[k]


@kernel
def propagated_loss(
    layout: Layout,
    binomial: bool,
    y: np.ndarray,
    size: np.ndarray,
    offset: np.ndarray,
    counts: np.ndarray,
    beta: np.ndarray,
    factor: np.ndarray,
    means: np.ndarray,
    loss: np.ndarray,
    by_beta: np.ndarray,
    by_factor: np.ndarray,
    by_form: np.ndarray,
    sites: np.ndarray,
    binary: bool,
    least: float,
    slack: float,
) -> None:
    """Add up the loss and its gradients, as `laplace_loss` does.

    ``sites`` (pulls and weights, each flat like ``y``) gives the start and receives the result;
    a subject with a NaN among them starts from Laplace's. The sweeps end once the sites'
    change has fallen to ``least`` plus ``slack`` times the first.
    """
    n_effects, n_points = factor.shape[1:]
    most_rows = most_nodes = 0
    for i in range(len(counts)):
        most_rows = max(most_rows, layout.subject_rows[i + 1] - layout.subject_rows[i])
        most_nodes = max(most_nodes, layout.subject_nodes[i + 1] - layout.subject_nodes[i])
    cells = np.empty((N_LAYERS, most_rows, n_points))
    flat, reach = cells.reshape(N_LAYERS, -1), np.empty(n_points)
    moments, scratch = np.empty((N_MOMENTS, flat.shape[1])), np.empty((4, flat.shape[1]))
    by_row, by_node = (most_rows, n_effects, n_points), (most_nodes, n_effects, n_points)
    loading, spread = np.empty(by_row), np.empty(by_row)
    precision, inverse = np.empty(by_node), np.empty(by_node)
    step, still = np.empty((most_nodes, 1, n_points)), np.zeros((most_nodes, 1, n_points))
    eta, slope, sd, misfit = flat[ETA], flat[RESIDUAL], flat[SPARE], flat[SKEW]

    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        top, bottom = layout.subject_rows[i], layout.subject_rows[i + 1]
        first, last = layout.subject_nodes[i], layout.subject_nodes[i + 1]
        x, z = layout.fixed[top:bottom], layout.random[top:bottom]
        nodes, u = layout.row_nodes[top:bottom], means[first:last]
        depth, paths = layout.depth[first:last], layout.paths[first:last]
        own, n_cells = slice(top * n_points, bottom * n_points), (bottom - top) * n_points
        own_y, own_size, own_offset = y[own], size[own], offset[own]
        pull, weight, shifted = sites[0][own], sites[1][own], scratch[3] if len(offset) else eta

        predict(x, z, nodes, beta, factor, u, loading, cells[ETA])
        if math.isnan(weight[:n_points].sum()):
            for k in range(len(own_offset)):
                eta[k] += own_offset[k]
            start = nodes, depth, paths, loading, u, cells, precision, step, reach
            find_modes(binomial, own_y, own_size, *start)
            for k in range(len(own_offset)):
                eta[k] -= own_offset[k]
            for k in range(n_cells):
                weight[k] = flat[WEIGHT, k]
                pull[k] = slope[k] + weight[k] * eta[k]
        tolerance = least
        for sweep in range(_MAX_SWEEPS):
            _combine((nodes, depth, paths), loading, pull, weight, u, cells, precision, step)
            invert(precision, depth, paths, inverse)
            spread_rows(nodes, loading, inverse, spread, cells[SPARE])
            for k in range(n_cells):
                sd[k] = math.sqrt(sd[k] + _LEAST_VARIANCE / (1 + weight[k]))
            for k in range(len(own_offset)):
                shifted[k] = eta[k] + own_offset[k]
            if binary:
                tilt_binary(own_y, own_size, eta, sd, slope, weight, moments)
            else:
                tilt(binomial, own_y, own_size, shifted, sd, slope, weight, moments, scratch)
            share = 1.0 if sweep < _FULL_SWEEPS else _DAMPING
            match(share, eta, sd, moments, pull, weight, misfit[:n_cells])
            if sweep == 0 and slack:
                tolerance += slack * np.nanmax(misfit[:n_cells])
            unsettled = 0
            for k in range(n_cells):
                unsettled += misfit[k] > tolerance
            if not unsettled:
                break

        for s in range(n_points):
            reach[s] = 1.0
        for j in range(len(x)):
            for s in range(n_points):
                k = j * n_points + s
                flat[LOSS, k] = (
                    -moments[LEVEL, k] if misfit[k] <= tolerance + _ROUNDING else math.inf
                )
                reach[s] *= moments[MASS, k]
                flat[SKEW, k] = flat[MOVE, k] = 0.0
            # A logarithm for eight rows costs less, and their product cannot underflow.
            for s in range(n_points if j % 8 == 7 or j == len(x) - 1 else 0):
                cells[LOSS, j, s] -= math.log(reach[s])
                reach[s] = 1.0
        add_loss(counts[i], len(x), depth, u, still, precision, cells, loss)
        at = i % len(by_beta)
        add_gradient(counts[i], x, z, nodes, u, still, spread, cells, by_beta[at], by_factor[at])
        for k in range(len(own_offset)):
            s, scale = k % n_points, counts[i] * (own_size[k] > 0) / moments[MASS, k]
            by_form[0, s] += scale * own_size[k] * moments[RATE, k] - counts[i] * own_y[k]
            by_form[1, s] += scale * moments[CUMULANT, k]
