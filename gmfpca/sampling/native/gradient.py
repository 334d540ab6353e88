"""The sampler's inner loop: one subject's log likelihood and its gradient in the scores.

Rows of functions come in fours and the grid is padded with unobserved cells, so that every loop
is a whole number of vector steps over data that stays in cache.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.compiled import exp, kernel, leaf_kernel, logistic
from gmfpca.numerics.forms import EXPONENTIAL, LOGISTIC, NORMAL, UNKNOWN_FORM

SCRATCH_ROWS = 5
_LANES = 32  # cells in the widest unrolled vector step


class Functions(NamedTuple):
    """The model's functions on the padded grid."""

    form: int
    n_top: int
    fixed: np.ndarray
    upper: np.ndarray  # the subject level's eigenfunctions
    lower: np.ndarray


def padded(rows: np.ndarray, real: type) -> np.ndarray:
    """Add rows of zeros up to a multiple of four, and columns up to a whole vector."""
    margins = (0, -len(rows) % 4), (0, -rows.shape[1] % _LANES)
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


@kernel
def stage(
    functions: Functions,
    given: tuple[np.ndarray, np.ndarray, np.ndarray],
    design: np.ndarray,
    first: int,
    last: int,
    cells: np.ndarray,
) -> None:
    """Lay a subject out as visits x layers x (values, sizes, offsets); missing cells get size 0."""
    zero = cells.dtype.type(0)
    for j in range(first, last):
        for layer in range(cells.shape[1]):
            y, size = given[0][layer, j], given[1][layer, j % given[1].shape[1]]
            offset, own = given[2][layer, j % given[2].shape[1]], cells[j - first, layer]
            values, sizes, offsets = own[0], own[1], own[2]
            for k in range(len(y)):
                values[k] = y[k] if y[k] == y[k] else zero
            for k in range(len(y)):
                sizes[k] = size[k] if y[k] == y[k] else zero
            for k in range(len(offsets)):
                offsets[k] = offset[0]
            for k in range(len(offset)):
                offsets[k] = offset[k]
            _combine(design[j], functions.fixed, offsets)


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
def _over_layers(
    form: int, cells: np.ndarray, at: np.ndarray, scored: bool, own: np.ndarray, bare: np.ndarray
) -> float:
    """Do as `_residuals` for all layers; ``at`` comes with the first one's offsets."""
    total, first = 0.0, cells[0, 2]
    for k in range(len(at)):
        bare[k], at[k] = at[k] - first[k], 0
    for layer in range(len(cells)):
        offsets = cells[layer, 2]
        for k in range(len(at)):
            own[k] = bare[k] + offsets[k]
        total += _residuals(form, cells[layer, 0], cells[layer, 1], own, scored)
        for k in range(len(at)):
            at[k] += own[k]
    return total


@leaf_kernel
def log_likelihood(
    functions: Functions,
    cells: np.ndarray,
    scores: np.ndarray,
    scored: bool,
    rows: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Fill the gradient (the subject's part in the first visit's row); ``rows`` is scratch."""
    n_top, total = functions.n_top, 0.0
    shared, at, summed, layered = rows[0], rows[1], rows[2], rows[3]
    for k in range(len(at)):
        shared[k] = summed[k] = 0
    _combine(scores[0, :n_top], functions.upper, shared)
    for j in range(len(scores)):
        offsets = cells[j, 0, 2]
        for k in range(len(at)):
            at[k] = offsets[k] + shared[k]
        _combine(scores[j, n_top:], functions.lower, at)
        if cells.shape[1] == 1:
            total += _residuals(functions.form, cells[j, 0, 0], cells[j, 0, 1], at, scored)
        else:
            total += _over_layers(functions.form, cells[j], at, scored, layered, rows[4])
        _project(at, functions.lower, gradient[j, n_top:])
        for k in range(len(at)):
            summed[k] += at[k]
        for a in range(n_top):
            gradient[j, a] = 0
    _project(summed, functions.upper, gradient[0, :n_top])
    return total
