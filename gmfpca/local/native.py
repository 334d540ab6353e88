"""Step 2, native engine: variational fits of neighbouring bins, each started from the last."""

import math

import numpy as np

from gmfpca.local.bins import BinFits, BinTotals
from gmfpca.local.variational import (
    COUNT,
    MAX_VARIANCE,
    N_ROWS,
    RESIDUAL,
    WEIGHT,
    dot,
    expectations,
    fixed_part,
    solve_positive,
    update,
)
from gmfpca.numerics.compiled import f32, kernel
from gmfpca.numerics.groups import Groups

MAX_ITERATIONS = 300  # a warm start needs about ten
_TOLERANCE = 1e-4  # root mean square change on the link scale
_LEAST_WEIGHT = 1e-12  # the kernels divide by a weight, in single precision
_MEMORY = 5  # past steps that Anderson acceleration combines


@kernel
def _restart_misfits(
    is_logistic: bool, data: np.ndarray, state: np.ndarray, work: np.ndarray
) -> None:
    """Start a curve from its own total where the last bin's fit is far from it."""
    expectations(is_logistic, data, state, work)
    n = data.shape[2]
    for j in range(n):
        if work[RESIDUAL, j] ** 2 > 9 * work[WEIGHT, j] + 4:
            total = size = offsets = 0.0
            for k in range(len(data)):
                total, size = total + data[k, 0, j], size + data[k, 1, j]
                offsets += np.float64(data[k, 1, j]) * data[k, 2, j]
            events = total + 0.5
            others = max(size - total, 0.0) + 0.5 if is_logistic else size
            state[j] = math.log(events / others) - offsets / size
            spread = math.sqrt(1 / events + (1 / others if is_logistic else 0.0))
            state[n + j] = min(state[n + j], spread)


@kernel
def _accelerate(
    history: np.ndarray,
    gram: np.ndarray,
    count: int,
    change: np.ndarray,
    image: np.ndarray,
    state: np.ndarray,
) -> None:
    """Set the state to the mix of recent updates whose changes cancel best (Anderson)."""
    newest, used = count % _MEMORY, min(count + 1, _MEMORY)
    changes, images = history[0], history[1]
    for j in range(len(state)):
        changes[newest, j], images[newest, j] = change[j], image[j]
    for k in range(used):
        gram[newest, k] = gram[k, newest] = dot(change, changes[k])
    system, mix = gram.copy(), np.ones(_MEMORY)
    for k in range(used):
        system[k, k] *= 1 + 1e-5
    solve_positive(system, mix, used)
    total = 0.0
    for k in range(used):
        total += mix[k]
    for k in range(used):
        share, past = f32(mix[k] / total), images[k]
        for j in range(len(state)):
            state[j] = (state[j] if k else image[j]) + share * (past[j] - image[j])


@kernel
def _fit_bin(
    is_logistic: bool,
    data: np.ndarray,
    design: np.ndarray,
    starts: np.ndarray,
    nested: bool,
    level: float,
    state: np.ndarray,
    work: np.ndarray,
    history: np.ndarray,
) -> int:
    """Iterate the state to its fixed point, and return the number of updates."""
    n_terms, n = design.shape
    image, change, fallback = history[2, 0], history[2, 1], history[2, 2]
    gram, information = np.zeros((_MEMORY, _MEMORY)), np.zeros((n_terms, n_terms))
    _restart_misfits(is_logistic, data, state, work)
    count, last, stale, pace = 0, np.inf, True, f32(1)
    for iteration in range(1, MAX_ITERATIONS + 1):
        expectations(is_logistic, data, state, work)
        refresh = stale or iteration % 8 == 2
        update(design, starts, nested, level, state, work, information, refresh, image)
        for j in range(len(state)):
            change[j] = image[j] - state[j]
        # The shared parameters move every curve, and weigh as much.
        for j in range(2 * n, len(state)):
            change[j] *= math.sqrt(n / (1 + abs(state[j]) * (j >= 2 * n + n_terms)))
        distance = math.sqrt(dot(change, change) / n)
        # Far from its answer a curve falls by a constant step, which misleads extrapolation.
        far = 0
        for j in range(n):
            far += abs(change[j]) > 0.5
        stale = far > 0 or not distance < 0.3
        if count > 1 and not distance < 2 * last:
            # The extrapolation overshot: return to the last plain update and start afresh.
            for j in range(len(state)):
                state[j] = fallback[j]
            count, stale = 0, True
            continue
        if stale and iteration % 20 == 0:
            pace *= f32(0.7)  # still far off, so it is circling
        for j in range(len(state)):
            state[j] = fallback[j] = image[j] = state[j] + pace * (image[j] - state[j])
        if distance < _TOLERANCE:
            return iteration
        last = distance
        if stale:
            count = 0
            continue
        _accelerate(history, gram, count, change, image, state)
        count += 1
        for j in range(n):
            state[j] = min(max(state[j], image[j] - f32(1)), image[j] + f32(1))
        for j in range(n, 2 * n):
            state[j] = max(state[j], f32(0.5) * image[j])
        for j in range(len(state) - 2, len(state)):
            state[j] = min(max(state[j], 0.0), MAX_VARIANCE)
    for j in range(len(state)):
        state[j] = fallback[j]
    return MAX_ITERATIONS + 1


def fit_native(totals: BinTotals, design: np.ndarray, groups: Groups, level: float) -> BinFits:
    """Fit each bin's GLMM. ``level`` centres the weak prior on the intercept."""
    n_layers, n_bins, n = totals.total.shape
    design = np.ascontiguousarray(design.T, dtype=f32)
    nested = len(groups) < n
    shared = [level, *[0] * (len(design) - 1), 0.5, 0.5 * nested]
    cold = np.concatenate([np.full(n, level), np.full(n, 0.5), shared]).astype(f32)
    state, data, work = cold.copy(), np.zeros((n_layers, 3, n), f32), np.empty((N_ROWS, n), f32)
    work[COUNT] = np.maximum(groups.row_weights, _LEAST_WEIGHT)
    history = np.empty((3, _MEMORY, len(state)), f32)
    random = np.empty((n_bins, n), f32)
    parameters, iterations = np.empty((n_bins, len(shared))), np.empty(n_bins, int)
    for b in range(n_bins):
        data[:, 0], data[:, 1] = totals.total[:, b], totals.size[:, b]
        if totals.offset is not None:
            data[:, 2] = np.broadcast_to(totals.offset, totals.total.shape)[:, b]
        iterations[b] = _fit_bin(
            totals.logistic, data, design, groups.starts, nested, level, state, work, history
        )
        parameters[b] = state[2 * n :]
        fixed_part(design, state[2 * n :], random[b])
        random[b] = state[:n] - random[b]
        if iterations[b] > MAX_ITERATIONS:
            state = cold.copy()
    converged = iterations <= MAX_ITERATIONS
    return BinFits(random, parameters[:, :-2], parameters[:, -2:], converged, iterations)
