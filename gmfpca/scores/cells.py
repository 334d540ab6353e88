"""A pass over the cells: the expected log likelihood and its derivatives in spline space."""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.compiled import exp, kernel, logistic
from gmfpca.numerics.families import BINOMIAL, GAUSSIAN, NEGATIVE_BINOMIAL, normal_quadrature
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations

_RULE = np.array(normal_quadrature(5))
_STRIP = 1024  # cells that stay in the first-level cache across the nodes
_TILE = 1 << 15  # cells whose intermediate arrays stay in the second-level cache


class Expected(NamedTuple):
    """Each curve's sums over its observed cells, under a normal linear predictor."""

    log_likelihood: np.ndarray  # curves, up to a constant
    gradient: np.ndarray  # curves x splines: B'r
    band: np.ndarray  # curves x pairs: B'WB
    logistic_sums: np.ndarray  # curves x 2: softplus and logistic, for the negative binomial


def load_cells(
    block: Observations, code: int, dispersion: float, real: type
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, and each cell's trials or, for the other families, its offset.

    A negative binomial cell is binomial in form: y + theta trials at log odds log(mean / theta).
    """
    y, size = block.load(real)
    if code == BINOMIAL:
        return y, size
    return y, np.log(size) - real(np.log(dispersion) if code == NEGATIVE_BINOMIAL else 0)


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
    own_trials: bool,
    at: np.ndarray,
    moments: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Turn the moments into residuals (row 1) and weights (row 2), and add up each curve."""
    zero, width = at.dtype.type(0), y.shape[1]
    added = at.dtype.type(not own_trials)
    for j in range(len(y)):
        cells = slice(j * width, (j + 1) * width)
        values, sizes, centre = y[j], trials[j % len(trials)], at[j]
        softplus, mean, slope = moments[0][cells], moments[1][cells], moments[2][cells]
        total = sum_softplus = sum_mean = 0.0
        for k in range(width):
            seen = values[k] == values[k]
            value = values[k] if seen else zero
            size = sizes[k] + added * value if seen else zero
            total += value * centre[k] - size * softplus[k]
            sum_softplus += softplus[k] if seen else zero
            sum_mean += mean[k] if seen else zero
            mean[k] = value - size * mean[k]
            slope[k] *= size
        sums[j, 0] += total
        sums[j, 1] += sum_softplus
        sums[j, 2] += sum_mean


@kernel
def _poisson_cells(y: np.ndarray, at: np.ndarray, variance: np.ndarray, sums: np.ndarray) -> None:
    """Overwrite the means with residuals and the variances with weights; add up each curve."""
    zero, half = at.dtype.type(0), at.dtype.type(0.5)
    for j in range(len(y)):
        values, centre, spread = y[j], at[j], variance[j]
        total = 0.0
        for k in range(len(values)):
            seen = values[k] == values[k]
            value = values[k] if seen else zero
            mean = exp(centre[k] + half * spread[k])
            mean = mean if seen else zero
            total += np.float64(value) * centre[k] - mean
            centre[k], spread[k] = value - mean, mean
        sums[j, 0] += total


def _tile(
    code: int,
    dispersion: float,
    y: np.ndarray,
    scale: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    sums: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and weights of some cells, and add to their curves' sums."""
    if code == GAUSSIAN:
        weight = (y == y) / dispersion
        error = np.nan_to_num(y - mean)
        sums[:, 0] -= np.sum(weight * (error**2 + variance), axis=1) / 2
        return weight * error, weight
    if code != BINOMIAL:
        mean += scale
    if code not in (BINOMIAL, NEGATIVE_BINOMIAL):
        _poisson_cells(y, mean, variance, sums)
        return mean, variance
    moments = np.empty((3, y.size), y.dtype)
    _logistic_moments(mean.ravel(), variance.ravel(), _RULE.astype(y.dtype), moments)
    trials = scale if code == BINOMIAL else np.full((1, y.shape[1]), dispersion, y.dtype)
    _logistic_cells(y, np.ascontiguousarray(trials), code == BINOMIAL, mean, moments, sums)
    return moments[1].reshape(y.shape), moments[2].reshape(y.shape)


def expect(
    code: int,
    dispersion: float,
    banded: Banded,
    y: np.ndarray,
    scale: np.ndarray,
    coefficients: np.ndarray,
    variance_bands: np.ndarray,
) -> Expected:
    """Pass over the cells, given each curve's spline coefficients and their covariance's band."""
    n = len(y)
    sums = np.zeros((n, 3))
    # Transposed, so that a panel's few splines and pairs are whole rows.
    means: np.ndarray = np.array(coefficients.T, banded.real, order="C")
    bands: np.ndarray = np.array(variance_bands.T, banded.real, order="C")
    gradient, band = np.zeros(means.shape), np.zeros_like(bands)
    for panel in banded.panels:
        own_means, own_bands = means[panel.splines].T, bands[panel.pairs].T
        own_gradient, own_band = np.empty_like(own_means), np.empty_like(own_bands)
        for rows in row_slices(n, panel.design.shape[1], _TILE):
            residual, weight = _tile(
                code,
                dispersion,
                np.ascontiguousarray(y[rows, panel.points]),
                scale[rows if len(scale) > 1 else slice(1), panel.points],
                own_means[rows] @ panel.design,
                own_bands[rows] @ panel.products,
                sums[rows],
            )
            own_gradient[rows] = residual @ panel.design.T
            own_band[rows] = weight @ panel.products.T
        gradient[panel.splines] += own_gradient.T
        band[panel.pairs] += own_band.T
    return Expected(sums[:, 0], gradient.T, band.T, sums[:, 1:])
