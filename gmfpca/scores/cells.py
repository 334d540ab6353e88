"""A pass over the cells: the expected log likelihood and its derivatives in spline space."""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.compiled import exp, kernel, logistic
from gmfpca.numerics.forms import NORMAL, Form, is_logistic, normal_quadrature
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.tabulated import Tabulated
from gmfpca.scores.model import Outcome

_RULE = np.array(normal_quadrature(5))  # enough for the narrow posteriors of step 4
_STRIP = 1024  # cells that stay in the first-level cache across the nodes
_TILE = 1 << 15  # cells whose intermediate arrays stay in the second-level cache


class Expected(NamedTuple):
    """Each curve's sums over its observed cells, under a normal linear predictor."""

    log_likelihood: np.ndarray  # curves, up to a constant
    gradient: np.ndarray  # curves x splines: B'r
    band: np.ndarray  # curves x pairs: B'WB
    logistic_sums: np.ndarray  # curves x 2: softplus and logistic, in the logistic form
    layer_sums: np.ndarray  # curves x 2 x layers: residuals and weights, if there are several


class Cells(NamedTuple):
    """Layers x curves x points in the family's form; an axis that only repeats has length one."""

    y: np.ndarray  # NaN where missing
    size: np.ndarray
    offset: np.ndarray | None

    def select(self, rows: np.ndarray | slice, points: slice = slice(None)) -> "Cells":
        """Return some curves, on a stretch of the grid."""

        def cut(part: np.ndarray) -> np.ndarray:
            own_rows = rows if part.shape[1] > 1 else slice(1)
            return part[:, own_rows, points if part.shape[2] > 1 else slice(1)]

        offset = None if self.offset is None else cut(self.offset)
        return Cells(self.y[:, rows, points], cut(self.size), offset)


def load_cells(block: Observations, outcome: Outcome, real: type) -> Cells:
    """Read a block's cells, with their log likelihood divided by the inflation."""
    y, size = outcome.family.layers(*block.load(real), outcome.dispersion)
    size, offset = outcome.family.in_form(y, size, 1, outcome.dispersion)
    if (given := block.load_offset()) is not None:
        offset = given.astype(real)[None] + (real(0) if offset is None else offset)
    if outcome.inflation != 1:
        size = size / real(outcome.inflation)
        if outcome.family.form != NORMAL:
            y /= real(outcome.inflation)
    return Cells(y, size, offset)


@kernel
def _logistic_moments(
    at: np.ndarray, variance: np.ndarray, rule: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the expected softplus and its first two derivatives."""
    zero, one = at.dtype.type(0), at.dtype.type(1)
    for start in range(0, len(at), _STRIP):
        strip = slice(start, min(start + _STRIP, len(at)))
        centre, spread = at[strip], variance[strip]
        softplus, mean, slope = out[0][strip], out[1][strip], out[2][strip]
        for k in range(len(centre)):
            spread[k] = np.sqrt(spread[k] if spread[k] > zero else zero)
            softplus[k] = mean[k] = slope[k] = zero
        for node in range(rule.shape[1]):
            z, share = rule[0, node], rule[1, node]
            for k in range(len(centre)):
                s, p, w = logistic(centre[k] + z * spread[k], one)
                softplus[k] += share * s
                mean[k] += share * p
                slope[k] += share * w


@kernel
def _logistic_cells(
    y: np.ndarray,
    trials: np.ndarray,
    at: np.ndarray,
    moments: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Turn the moments into residuals (row 1) and weights (row 2), and add up each curve."""
    zero, width = at.dtype.type(0), y.shape[1]
    for j in range(len(y)):
        cells = slice(j * width, (j + 1) * width)
        values, sizes, centre = y[j], trials[j % len(trials)], at[j]
        softplus, mean, slope = moments[0][cells], moments[1][cells], moments[2][cells]
        total = sum_softplus = sum_mean = 0.0
        for k in range(width):
            seen = values[k] == values[k]
            value = values[k] if seen else zero
            size = sizes[k] if seen else zero
            total += value * centre[k] - size * softplus[k]
            sum_softplus += softplus[k] if seen else zero
            sum_mean += mean[k] if seen else zero
            mean[k] = value - size * mean[k]
            slope[k] *= size
        sums[j, 0] += total
        sums[j, 1] += sum_softplus
        sums[j, 2] += sum_mean


@kernel
def _exponential_cells(
    y: np.ndarray, size: np.ndarray, at: np.ndarray, variance: np.ndarray, sums: np.ndarray
) -> None:
    """Overwrite the means with residuals and the variances with weights; add up each curve."""
    zero, half = at.dtype.type(0), at.dtype.type(0.5)
    for j in range(len(y)):
        values, sizes, centre, spread = y[j], size[j % len(size)], at[j], variance[j]
        total = 0.0
        for k in range(len(values)):
            seen = values[k] == values[k]
            value = values[k] if seen else zero
            mean = sizes[k] * exp(centre[k] + half * spread[k])
            mean = mean if seen else zero
            total += np.float64(value) * centre[k] - mean
            centre[k], spread[k] = value - mean, mean
        sums[j, 0] += total


def _layer(
    form: Form, cells: Cells, k: int, mean: np.ndarray, variance: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a layer's residuals and weights, using up the moments; add to the curves' sums."""
    y, size = np.ascontiguousarray(cells.y[k]), np.ascontiguousarray(cells.size[k])
    if cells.offset is not None:
        mean += cells.offset[k]
    if form == NORMAL:
        weight, error = (y == y) * size, np.nan_to_num(y - mean)
        sums[:, 0] -= np.sum(weight * (error**2 + variance), axis=1) / 2
        return weight * error, weight
    if isinstance(form, Tabulated):
        found, sd = np.empty((5, *y.shape), y.dtype), np.sqrt(np.maximum(variance, 0))
        vectors = y.ravel(), np.broadcast_to(size, y.shape).flatten(), mean.ravel(), sd.ravel()
        form.expect(_RULE, *vectors, out=found.reshape(5, -1))
        sums[:, 0] += found[4].sum(axis=1, dtype=float)
        return found[0], found[1]
    if not is_logistic(form):
        _exponential_cells(y, size, mean, variance, sums)
        return mean, variance
    moments = np.empty((3, y.size), y.dtype)
    _logistic_moments(mean.ravel(), variance.ravel(), _RULE.astype(y.dtype), moments)
    _logistic_cells(y, size, mean, moments, sums)
    return moments[1].reshape(y.shape), moments[2].reshape(y.shape)


def _tile(
    form: Form,
    cells: Cells,
    mean: np.ndarray,
    variance: np.ndarray,
    sums: np.ndarray,
    layer_sums: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and weights of some cells, and add to their curves' sums."""
    if len(cells.y) == 1:
        return _layer(form, cells, 0, mean, variance, sums)
    totals, ones = np.zeros((2, *mean.shape), mean.dtype), np.ones(mean.shape[1], mean.dtype)
    for k in range(len(cells.y)):
        for kind, part in enumerate(_layer(form, cells, k, mean.copy(), variance.copy(), sums)):
            totals[kind] += part
            layer_sums[:, kind, k] += part @ ones
    return totals[0], totals[1]


def cell_residuals(
    form: Form, cells: Cells, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's expected residual and weight, using up its linear predictor's moments."""
    sums = np.zeros((len(mean), 3)), np.zeros((len(mean), 2, len(cells.y)))
    return _tile(form, cells, mean, variance, *sums)


def expect(
    form: Form,
    banded: Banded,
    cells: Cells,
    coefficients: np.ndarray,
    variance_bands: np.ndarray,
) -> Expected:
    """Pass over the cells, given each curve's spline coefficients and their covariance's band."""
    n_layers, n = cells.y.shape[:2]
    sums, layer_sums = np.zeros((n, 3)), np.zeros((n, 2, n_layers))
    # Transposed, so that a panel's few splines and pairs are whole rows.
    means: np.ndarray = np.array(coefficients.T, banded.real, order="C")
    bands: np.ndarray = np.array(variance_bands.T, banded.real, order="C")
    gradient, band = np.zeros(means.shape), np.zeros_like(bands)
    for panel in banded.panels:
        own_means, own_bands = means[panel.splines].T, bands[panel.pairs].T
        own_gradient, own_band = np.empty_like(own_means), np.empty_like(own_bands)
        for rows in row_slices(n, panel.design.shape[1], _TILE):
            residual, weight = _tile(
                form,
                cells.select(rows, panel.points),
                own_means[rows] @ panel.design,
                own_bands[rows] @ panel.products,
                sums[rows],
                layer_sums[rows],
            )
            own_gradient[rows] = residual @ panel.design.T
            own_band[rows] = weight @ panel.products.T
        gradient[panel.splines] += own_gradient.T
        band[panel.pairs] += own_band.T
    return Expected(sums[:, 0], gradient.T, band.T, sums[:, 1:], layer_sums)
