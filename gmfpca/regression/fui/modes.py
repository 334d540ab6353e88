"""One subject's conditional modes in a generalized mixed model, at a block of grid points.

With design rows x and z, factor T and standard normal u, ``eta = x'beta + z'Tu``. The precision of
u is ``H = I + T'Z'WZT``, where W holds the cells' variances. A missing cell has y = size = 0.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import kernel
from gmfpca.regression.fui.cells import derivatives
from gmfpca.regression.fui.elimination import factorise, solve

_TOLERANCE = 1e-6  # on the linear predictor
_MAX_STEPS = 100  # a mode not reached by then belongs to a wild trial value

# The layers of the scratch array `cells`, each rows x points.
N_LAYERS = 8
ETA, RESIDUAL, WEIGHT, TAIL, MOVE, LOSS, SKEW, SPARE = range(N_LAYERS)


@kernel
def predict(
    x: np.ndarray,
    z: np.ndarray,
    nodes: np.ndarray,
    beta: np.ndarray,
    factor: np.ndarray,
    u: np.ndarray,
    loading: np.ndarray,
    eta: np.ndarray,
) -> None:
    """Fill in each row's loading T'z and its linear predictor."""
    n_effects, n_points = z.shape[1], u.shape[1]
    for j in range(len(x)):
        for s in range(n_points):
            eta[j, s] = 0.0
        for c in range(x.shape[1]):
            value = x[j, c]
            for s in range(n_points):
                eta[j, s] += value * beta[c, s]
        for b in range(n_effects):
            value, node = z[j, b], nodes[j, b]
            for s in range(n_points):
                loading[j, b, s] = value * factor[b, b, s]
            for a in range(b + 1, n_effects):
                value = z[j, a]
                for s in range(n_points):
                    loading[j, b, s] += value * factor[a, b, s]
            for s in range(n_points):
                eta[j, s] += loading[j, b, s] * u[node, s]


@kernel
def newton_system(
    nodes: np.ndarray,
    depth: np.ndarray,
    u: np.ndarray,
    loading: np.ndarray,
    cells: np.ndarray,
    precision: np.ndarray,
    step: np.ndarray,
) -> None:
    """Fill in H, and the gradient of u's log posterior."""
    n_points = u.shape[1]
    for node in range(len(depth)):
        for a in range(depth[node] + 1):
            prior = 1.0 if a == depth[node] else 0.0
            for s in range(n_points):
                precision[node, a, s] = prior
        for s in range(n_points):
            step[node, 0, s] = -u[node, s]
    for j in range(len(nodes)):
        for a in range(nodes.shape[1]):
            node = nodes[j, a]
            for s in range(n_points):
                step[node, 0, s] += cells[RESIDUAL, j, s] * loading[j, a, s]
            for b in range(a + 1):
                for s in range(n_points):
                    product = loading[j, a, s] * loading[j, b, s]
                    precision[node, b, s] += cells[WEIGHT, j, s] * product


@kernel
def project(nodes: np.ndarray, loading: np.ndarray, step: np.ndarray, move: np.ndarray) -> None:
    """Fill in how far a step in u moves each linear predictor."""
    n_points = move.shape[1]
    for j in range(len(nodes)):
        node = nodes[j, 0]
        for s in range(n_points):
            move[j, s] = loading[j, 0, s] * step[node, 0, s]
        for a in range(1, nodes.shape[1]):
            node = nodes[j, a]
            for s in range(n_points):
                move[j, s] += loading[j, a, s] * step[node, 0, s]


@kernel
def _advance(
    n_rows: int, step: np.ndarray, u: np.ndarray, cells: np.ndarray, reach: np.ndarray
) -> bool:
    """Take Newton's step, unless it is negligible at every point; tell whether it was taken.

    A cell's variance changes by at most a factor e**d when eta moves by d. A step that would move
    it by d > 1 therefore always descends once cut to 1 + log(d), and needs no line search.
    """
    n_points, unsettled, far = len(reach), 0, 0
    for s in range(n_points):
        reach[s] = 0.0
    for j in range(n_rows):
        for s in range(n_points):
            distance = abs(cells[MOVE, j, s])
            reach[s] = distance if distance > reach[s] else reach[s]
    for s in range(n_points):
        unsettled += reach[s] > _TOLERANCE
        far += reach[s] > 1
    if not unsettled:
        return False
    for s in range(n_points if far else 0):
        if reach[s] > 1:
            share = (1 + math.log(reach[s])) / reach[s]
            for node in range(len(u)):
                step[node, 0, s] *= share
            for j in range(n_rows):
                cells[MOVE, j, s] *= share
    for node in range(len(u)):
        for s in range(n_points):
            u[node, s] += step[node, 0, s]
    for j in range(n_rows):
        for s in range(n_points):
            cells[ETA, j, s] += cells[MOVE, j, s]
    return True


@kernel
def find_modes(
    binomial: bool,
    y: np.ndarray,
    size: np.ndarray,
    nodes: np.ndarray,
    depth: np.ndarray,
    paths: np.ndarray,
    loading: np.ndarray,
    u: np.ndarray,
    cells: np.ndarray,
    precision: np.ndarray,
    step: np.ndarray,
    reach: np.ndarray,
) -> None:
    """Move u to its mode; ``y`` and ``size`` are flat, and ``reach`` ends infinite on failure.

    On return ``precision`` holds the factors of H, and ``step`` the last step, not taken.
    """
    flat = cells.reshape(N_LAYERS, -1)
    for _ in range(_MAX_STEPS):
        derivatives(binomial, flat[ETA], y, size, flat[RESIDUAL], flat[WEIGHT], flat[TAIL])
        newton_system(nodes, depth, u, loading, cells, precision, step)
        factorise(precision, depth, paths)
        solve(precision, depth, paths, step)
        project(nodes, loading, step, cells[MOVE])
        if not _advance(len(nodes), step, u, cells, reach):
            return
    for s in range(len(reach)):
        if reach[s] > _TOLERANCE:
            reach[s] = math.inf
