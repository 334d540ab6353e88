"""The sampler's inner loop: one cluster's log likelihood and its gradient in the scores.

Rows of functions come in fours and each outcome's grid is padded with unobserved cells, so that
every loop is a whole number of vector steps over data that stays in cache.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.compiled import exp, leaf_kernel, logistic, span
from gmfpca.numerics.forms import EXPONENTIAL, LOGISTIC, NORMAL, UNKNOWN_FORM

TABULATED = -1  # the form of a binomial strip whose link is read from a table
SCRATCH_ROWS = 5
_VECTOR_WIDTH = 32  # cells in the widest unrolled vector step


class Functions(NamedTuple):
    """The model's functions, on the outcomes' padded grids side by side."""

    # A *strip* is a layer of an outcome's cells. Strips x 6: the outcome, the layer, its form, and
    # its first point, width and first column in a curve's cells.
    strips: np.ndarray
    fixed: np.ndarray
    upper: np.ndarray  # those of the levels above the single curves
    lower: np.ndarray
    n_lower: int
    # Outcomes x nodes x (success, failure) x 5: a node's place, and there a log probability's
    # Taylor coefficients. Without such a link there are no nodes.
    tables: np.ndarray


class Runs(NamedTuple):
    """A cluster's curves, in runs that share their weights on the upper functions."""

    starts: np.ndarray  # runs + 1: their first curves
    places: np.ndarray  # runs x upper functions: as in `Layout.weights`
    terms: np.ndarray
    own: np.ndarray  # all clusters' curves: where the scores of each one alone start


def padded(rows: np.ndarray, real: type) -> np.ndarray:
    """Add rows of zeros up to a multiple of four, and columns up to a whole vector."""
    margins = (0, -len(rows) % 4), (0, -rows.shape[1] % _VECTOR_WIDTH)
    return np.ascontiguousarray(np.pad(rows, margins), dtype=real)


@leaf_kernel
def _combine(weights: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
    """Add a weighted sum of the functions to ``out``."""
    real, count = out.dtype.type, len(weights)
    for p in range(0, count, 4):
        a, b = real(weights[p]), real(weights[p + 1] if p + 1 < count else 0)
        c, d = (
            real(weights[p + 2] if p + 2 < count else 0),
            real(weights[p + 3] if p + 3 < count else 0),
        )
        e, f, g, h = functions[p], functions[p + 1], functions[p + 2], functions[p + 3]
        for k in range(len(out)):
            out[k] += a * e[k] + b * f[k] + c * g[k] + d * h[k]


@leaf_kernel
def _project(residual: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with the residual's inner product with each function."""
    for p in range(0, len(out), 4):
        a = b = c = d = residual.dtype.type(0)
        e, f, g, h = functions[p], functions[p + 1], functions[p + 2], functions[p + 3]
        for k in range(len(residual)):
            r = residual[k]
            a, b, c, d = a + r * e[k], b + r * f[k], c + r * g[k], d + r * h[k]
        sums = (a, b, c, d)
        for offset in range(min(4, len(out) - p)):
            out[p + offset] = sums[offset]


@leaf_kernel
def stage(
    functions: Functions, given: tuple, design: np.ndarray, curves: np.ndarray, cells: np.ndarray
) -> None:
    """Lay curves out as curves x (values, sizes, offsets) x columns; missing cells get size 0.

    ``given`` holds each outcome's `Cells`, with a single zero for no offset.
    """
    zero, strips = cells.dtype.type(0), functions.strips
    for n in range(len(curves)):
        j, offsets = curves[n], cells[n, 2]
        for k in range(len(offsets)):
            offsets[k] = zero
        # Each outcome's first layer stands at its own points.
        _combine(design[j], functions.fixed, offsets[: functions.fixed.shape[1]])
        for s in range(len(strips) - 1, -1, -1):
            own, layer, point, column = (
                given[strips[s, 0]],
                strips[s, 1],
                strips[s, 3],
                strips[s, 5],
            )
            y, size = own[0][layer, j], own[1][layer % len(own[1]), j % own[1].shape[1]]
            offset, fixed = own[2][layer % len(own[2]), j % own[2].shape[1]], offsets[point:]
            values, sizes, shifts = cells[n, 0, column:], cells[n, 1, column:], offsets[column:]
            for k in range(len(y)):
                values[k] = y[k] if y[k] == y[k] else zero
            for k in range(len(y)):
                sizes[k] = size[k] if y[k] == y[k] else zero
            if layer:
                for k in range(len(y)):
                    shifts[k] = fixed[k]
            if len(offset) > 1:
                for k in range(len(y)):
                    shifts[k] += offset[k]
            else:
                shift = offset[0]
                for k in range(len(y)):
                    shifts[k] += shift


@leaf_kernel
def _residuals(
    form: int, values: np.ndarray, sizes: np.ndarray, at: np.ndarray, scored: bool
) -> float:
    """Replace the predictors ``at`` by residuals; return the log likelihood if ``scored``."""
    one, total = at.dtype.type(1), 0.0
    if form == EXPONENTIAL:
        for k in range(len(at)):
            mean = sizes[k] * exp(at[k])
            total += np.float64(values[k]) * at[k] - mean
            at[k] = values[k] - mean
    elif form == NORMAL:
        for k in range(len(at)):
            error = values[k] - at[k]
            total -= sizes[k] * error * error / 2
            at[k] = sizes[k] * error
    elif form != LOGISTIC:
        raise NotImplementedError(UNKNOWN_FORM)
    elif scored:
        for k in range(len(at)):
            softplus, p, _ = logistic(at[k], one)
            total += np.float64(values[k]) * at[k] - np.float64(sizes[k]) * softplus
            at[k] = values[k] - sizes[k] * p
    else:
        for k in range(len(at)):
            at[k] = values[k] - sizes[k] * logistic(at[k], one)[1]
    return total


@leaf_kernel
def _tabulated_residuals(
    table: np.ndarray, values: np.ndarray, sizes: np.ndarray, at: np.ndarray
) -> float:
    """Do as `_residuals`, from the nearest node of a table."""
    total, low, high = 0.0, table[0, 0, 0], table[-1, 0, 0]
    density = (len(table) - 1) / (high - low)
    for k in range(len(at)):
        node = np.uintp(((min(at[k], high) if at[k] > low else low) - low) * density + 0.5)
        d, slope = at[k] - table[node, 0, 0], 0.0
        for kind in range(2):
            count = values[k] if kind == 0 else sizes[k] - values[k]
            b, c, e = table[node, kind, 2], table[node, kind, 3], table[node, kind, 4]
            total += count * (table[node, kind, 1] + d * (b + d * (c + d * e)))
            slope += count * (b + d * (2 * c + 3 * d * e))
        at[k] = slope
    return total


@leaf_kernel
def _over_strips(
    functions: Functions, cells: np.ndarray, at: np.ndarray, scored: bool, rows: np.ndarray
) -> float:
    """Do as `_residuals` for all strips; ``at`` comes with the first layers' offsets."""
    total, strips, offsets, bare = 0.0, functions.strips, cells[2], rows[4]
    for k in range(len(at)):
        bare[k], at[k] = at[k] - offsets[k], 0
    for s in range(len(strips)):
        point, width, column = strips[s, 3], strips[s, 4], strips[s, 5]
        own, random, shifts, summed = rows[3, :width], bare[point:], offsets[column:], at[point:]
        for k in range(width):
            own[k] = random[k] + shifts[k]
        values, sizes = cells[0, column:], cells[1, column:]
        if strips[s, 2] == TABULATED:
            total += _tabulated_residuals(functions.tables[strips[s, 0]], values, sizes, own)
        else:
            total += _residuals(strips[s, 2], values, sizes, own, scored)
        for k in range(width):
            summed[k] += own[k]
    return total


@leaf_kernel
def log_likelihood(
    functions: Functions,
    runs: Runs,
    cells: np.ndarray,
    scores: np.ndarray,
    scored: bool,
    scratch: tuple[np.ndarray, np.ndarray],
    gradient: np.ndarray,
) -> float:
    """Fill the gradient; ``scratch`` is rows on the grid, and a weight for each upper function."""
    (rows, weights), strips, total = scratch, functions.strips, 0.0
    shared, at, summed = rows[0], rows[1], rows[2]
    for k in range(len(gradient)):
        gradient[k] = 0.0
    for run in range(len(runs.places)):
        places, terms = runs.places[run], runs.terms[run]
        for k in span(0, len(weights)):
            weights[k] = scores[places[k]] * terms[k]
        for k in range(len(at)):
            shared[k] = summed[k] = 0
        _combine(weights, functions.upper, shared)
        for j in range(runs.starts[run], runs.starts[run + 1]):
            staged, own = (
                cells[j - runs.starts[0]],
                slice(runs.own[j], runs.own[j] + functions.n_lower),
            )
            offsets = staged[2]
            for k in range(len(at)):
                at[k] = offsets[k] + shared[k]
            _combine(scores[own], functions.lower, at)
            if len(strips) == 1 and strips[0, 2] != TABULATED:
                total += _residuals(strips[0, 2], staged[0], staged[1], at, scored)
            else:
                total += _over_strips(functions, staged, at, scored, rows)
            _project(at, functions.lower, gradient[own])
            for k in range(len(at)):
                summed[k] += at[k]
        _project(summed, functions.upper, weights)
        for k in span(0, len(weights)):
            gradient[places[k]] += weights[k] * terms[k]
    return total
