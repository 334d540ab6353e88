"""Step 2, native engine: variational fits of neighbouring bins, each started from the last."""

import math

import numpy as np
from scipy.linalg.lapack import dgesv

from gmfpca.local.bins import BinFits, BinTotals
from gmfpca.local.glmm import Glmm
from gmfpca.local.variational import MAX_VARIANCE, dot
from gmfpca.numerics.compiled import f32, leaf_kernel, span
from gmfpca.numerics.forms import Form
from gmfpca.numerics.observations import Observations

MAX_ITERATIONS = 300  # a warm start needs about ten
_MEMORY = 5  # past steps that Anderson acceleration combines
_ONES = np.ones(_MEMORY)


@leaf_kernel
def _record(
    before: np.ndarray,
    state: np.ndarray,
    ends: tuple[int, int, int, int],
    count: int,
    history: np.ndarray,
    gram: np.ndarray,
) -> int:
    """Keep an update and its change's products with the earlier ones; count its long moves.

    ``ends`` tells where the means, SDs, fixed effects and variances start in the state.
    """
    newest, far = count % _MEMORY, 0
    change, image = history[0, newest], history[1, newest]
    for j in range(len(state)):
        change[j], image[j] = state[j] - before[j], state[j]
    # The shared parameters move every curve, and weigh as much.
    for j in range(ends[2], len(state)):
        change[j] *= math.sqrt((ends[1] - ends[0]) / (1 + abs(before[j]) * (j >= ends[3])))
    for j in span(ends[0], ends[1]):
        far += abs(change[j]) > 0.5
    for k in range(min(count + 1, _MEMORY)):
        gram[newest, k] = gram[k, newest] = dot(change, history[0, k]) * (1 + 1e-5 * (k == newest))
    return far


@leaf_kernel
def _accelerate(
    images: np.ndarray,
    image: np.ndarray,
    mix: np.ndarray,
    ends: tuple[int, int, int, int],
    state: np.ndarray,
) -> None:
    """Move the state from the last update, ``image``, to a mix of the recent ones (Anderson)."""
    total = 0.0
    for k in range(len(mix)):
        total += mix[k]
    for k in range(len(mix)):
        share, past = f32(mix[k] / total), images[k]
        for j in range(len(state)):
            state[j] += share * (past[j] - image[j])
    for j in span(ends[0], ends[1]):
        state[j] = min(max(state[j], image[j] - f32(1)), image[j] + f32(1))
    for j in span(ends[1], ends[2]):
        state[j] = max(state[j], f32(0.5) * image[j])
    for j in span(ends[3], len(state)):
        state[j] = min(max(state[j], f32(0)), f32(MAX_VARIANCE))


def _fit_bin(model: Glmm, form: Form, tolerance: float, history: np.ndarray) -> int:
    """Iterate the state to its fixed point, and return the number of updates."""
    state, n, images, gram = model.state, len(model.mean), history[1], np.zeros((_MEMORY, _MEMORY))
    shared = len(state) - len(model.variances) - len(model.fixed)
    ends = shared - 2 * n, shared - n, shared, shared + len(model.fixed)
    before, fallback = history[2, 0], state.copy()
    count, last, distance, pace = 0, np.inf, np.inf, 1.0
    for iteration in range(1, MAX_ITERATIONS + 1):
        model.expect(form)
        if iteration == 1 and model.restart_misfits(form):
            model.expect(form)
        before[:] = state
        model.update(refresh=not distance < 0.3 or iteration % 8 == 2)
        # Far from its answer a curve falls by a constant step, which misleads extrapolation.
        far, newest = _record(before, state, ends, count, history, gram), count % _MEMORY
        distance = math.sqrt(gram[newest, newest] / n)
        stale = far > 0 or not distance < 0.3
        if count > 1 and not distance < 2 * last:
            # The extrapolation overshot: return to the last plain update and start afresh.
            state[:], count, distance = fallback, 0, np.inf
            continue
        if stale and iteration % 20 == 0:
            pace *= 0.7  # still far off, so it is circling
        if pace < 1:
            state[:] = images[newest] = before + pace * (state - before)
        if distance < tolerance:
            return iteration
        fallback, last, count = images[newest], distance, 0 if stale else count + 1
        if count > 1:
            mix = dgesv(gram[:count, :count], _ONES[:count])[2]
            _accelerate(images, fallback, mix, ends, state)
    state[:] = fallback
    return MAX_ITERATIONS + 1


def fit_native(totals: BinTotals, data: Observations, level: float, tolerance: float) -> BinFits:
    """Fit each bin's GLMM. ``level`` centres the weak prior on the intercept."""
    n_layers, n_bins, n = totals.total.shape
    model = Glmm(data.design, data.levels, data.groups.row_weights, level, n_layers)
    history = np.empty((3, _MEMORY, len(model.state)), f32)
    random, parameters, iterations = np.empty((n_bins, n), f32), [], np.empty(n_bins, int)
    for b in range(n_bins):
        model.data[:, 0], model.data[:, 1] = totals.total[:, b], totals.size[:, b]
        if totals.offset is not None:
            model.data[:, 2] = np.broadcast_to(totals.offset, totals.total.shape)[:, b]
        iterations[b] = _fit_bin(model, totals.form, tolerance, history)
        parameters.append(model.parameters())
        random[b] = model.mean - np.dot(model.fixed, model.design)
        if iterations[b] > MAX_ITERATIONS:
            model.reset()
    fixed, variances = np.hsplit(np.array(parameters, float), [len(model.fixed)])
    return BinFits(random, fixed, variances, iterations <= MAX_ITERATIONS, iterations)
