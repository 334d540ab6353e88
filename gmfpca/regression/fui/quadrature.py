"""The likelihood of a model with one random effect, by adaptive quadrature, with its gradient.

The nodes are evenly spaced around each subject's mode, in units of Laplace's SD. That rule copes
better than Gauss-Hermite with a subject who has no event, whose posterior has an edge on one side
and the prior's long tail on the other. The gradient is the posterior mean of the cells' scores.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import exp, kernel, logistic
from gmfpca.regression.fui.laplace import Layout
from gmfpca.regression.fui.modes import ETA, N_LAYERS, find_modes, predict

_SPACING, _REACH = 0.6, 12  # in SDs, and nodes on each side: enough for a variance of 25
_MOST_FACTORS = 32  # of a product of probabilities, which spares logarithms but can underflow


@kernel
def _at_node(
    binomial: bool,
    y: np.ndarray,
    size: np.ndarray,
    eta: np.ndarray,
    distance: np.ndarray,
    node: float,
    score: np.ndarray,
    cumulant: np.ndarray,
    level: np.ndarray,
) -> None:
    """Fill in each cell's score, cumulant function and log likelihood at a node."""
    if binomial:
        for k in range(len(y)):
            cumulant[k], score[k], _ = logistic(eta[k] + node * distance[k], 1.0)
    else:
        for k in range(len(y)):
            cumulant[k] = score[k] = exp(eta[k] + node * distance[k])
    for k in range(len(y)):
        score[k] = y[k] - size[k] * score[k]
    for k in range(len(y)):
        level[k] = y[k] * (eta[k] + node * distance[k]) - size[k] * cumulant[k]


@kernel
def _at_next_node(
    y: np.ndarray, growth: np.ndarray, odds: np.ndarray, score: np.ndarray, chance: np.ndarray
) -> None:
    """Move the odds against binary outcomes on by a node; fill in their scores and chances."""
    for k in range(len(y)):
        odds[k] *= growth[k]
        chance[k] = 1 / (1 + odds[k])
        score[k] = (2 * y[k] - 1) * (1 - chance[k])


@kernel
def quadrature_loss(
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
    binary: bool,
) -> None:
    """Add up the loss and its gradients, as `laplace_loss` does."""
    n_points, most_rows = len(loss), np.diff(layout.subject_rows).max()
    cells, loading = np.empty((N_LAYERS, most_rows, n_points)), np.empty((most_rows, 1, n_points))
    precision, step = np.empty((1, 1, n_points)), np.empty((1, 1, n_points))
    reach, rows, sums = np.empty(n_points), np.empty_like(cells), np.empty((7, n_points))
    sd, weight, mass, peak = sums[0], sums[1], sums[2], sums[3]
    moved, by_sd, by_size = sums[4], sums[5], sums[6]
    flat, eta = rows.reshape(N_LAYERS, -1), cells[ETA].reshape(-1)
    distance, growth, odds, cumulant = rows[0], flat[1], flat[2], rows[3]
    score, level, mean_score = rows[4], rows[5], rows[6]

    for i in range(len(counts)):
        if counts[i] == 0:
            continue
        top, bottom = layout.subject_rows[i], layout.subject_rows[i + 1]
        x, z = layout.fixed[top:bottom], layout.random[top:bottom]
        nodes, u = layout.row_nodes[top:bottom], modes[i : i + 1]
        own = slice(top * n_points, bottom * n_points)
        own_y, own_size, own_offset = y[own], size[own], offset[own]
        predict(x, z, nodes, beta, factor, u, loading, cells[ETA])
        for k in range(len(own_offset)):
            eta[k] += own_offset[k]
        start = nodes, layout.depth[:1], layout.paths[:1], loading, u, cells, precision, step, reach
        find_modes(binomial, own_y, own_size, *start)

        for s in range(n_points):
            sd[s] = _SPACING * math.sqrt(precision[0, 0, s])
            mass[s] = peak[s] = by_sd[s] = by_size[s] = 0.0
        for j in range(len(x)):
            for s in range(n_points):
                distance[j, s], mean_score[j, s] = loading[j, 0, s] * sd[s], 0.0
        by_products = binary and len(x) <= _MOST_FACTORS
        if by_products:
            for k in range(len(own_y)):
                growth[k] = exp((1 - 2 * own_y[k]) * flat[0, k])
            for k in range(len(own_y)):
                before = eta[k] - (_REACH + 1) * flat[0, k]
                half = exp((0.5 - own_y[k]) * before)  # squared, so that exp does not clip it
                odds[k] = own_size[k] * half * half
        else:
            _at_node(binomial, own_y, own_size, eta, flat[0], 0.0, flat[4], flat[3], flat[5])
            for j in range(len(x)):
                for s in range(n_points):
                    peak[s] += level[j, s]

        for node in range(-_REACH, _REACH + 1):
            for s in range(n_points):
                moved[s] = u[0, s] + node * sd[s]
                weight[s] = (u[0, s] ** 2 - moved[s] ** 2) / 2 - peak[s]
            if by_products:
                _at_next_node(own_y, growth, odds, flat[4], flat[5])
            else:
                at = float(node)
                _at_node(binomial, own_y, own_size, eta, flat[0], at, flat[4], flat[3], flat[5])
            for j in range(0 if by_products else len(x)):
                for s in range(n_points):
                    weight[s] += level[j, s]
            for s in range(n_points):
                weight[s] = exp(weight[s])
            for j in range(len(x) if by_products else 0):
                for s in range(n_points):
                    weight[s] *= level[j, s]
            for s in range(n_points):
                mass[s] += weight[s]
            for j in range(len(x)):
                value = z[j, 0]
                for s in range(n_points):
                    mean_score[j, s] += weight[s] * score[j, s]
                    by_sd[s] += weight[s] * score[j, s] * value * moved[s]
            for j in range(len(x) if len(offset) else 0):
                for s in range(n_points):
                    by_size[s] += weight[s] * cumulant[j, s] * (own_size[j * n_points + s] > 0)

        own_beta, own_factor = by_beta[i % len(by_beta)], by_factor[i % len(by_beta)]
        for s in range(n_points):
            integral = peak[s] + math.log(mass[s] * sd[s] / math.sqrt(2 * math.pi))
            loss[s] += counts[i] * (u[0, s] ** 2 / 2 - integral)
            loss[s] += math.inf if reach[s] == math.inf else 0.0
            weight[s] = counts[i] / mass[s]
            own_factor[0, 0, s] -= weight[s] * by_sd[s]
            by_form[1, s] += weight[s] * by_size[s]
        for j in range(len(x)):
            for s in range(n_points):
                mean_score[j, s] *= weight[s]
                by_form[0, s] -= mean_score[j, s]
            for c in range(x.shape[1]):
                value = x[j, c]
                for s in range(n_points):
                    own_beta[c, s] -= value * mean_score[j, s]
