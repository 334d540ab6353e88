"""Model checks: whether the curves look like draws from the fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gmfpca.data.offsets import offset_rows
from gmfpca.data.preparation import observed_points
from gmfpca.data.requirements import cell_sizes
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.fitting.checks_result import ModelChecks
from gmfpca.fitting.class_checks import class_shares
from gmfpca.fitting.mean_checks import MeanSums, largest_departure, mean_sums, zero_notes
from gmfpca.fitting.scales import scale_agreement
from gmfpca.fitting.study import model_of, observations_of, weights_of
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.workers import add_up
from gmfpca.results.fit import Fit, dispersion_of, family_of
from gmfpca.results.joint import check_is_one
from gmfpca.scores.sites import ROUGH, settle
from gmfpca.spelling import option

_CELLS_IN_A_QUICK_CHECK = 1_000_000  # a fraction of a second, and ratios good to a percent
_FEWEST_CURVES = 20  # however long they are
_ALL_BUT_WHOLE = 0.99  # of a level's variance: the components alone then explain the curves
_LAGS = 30  # half an hour of minutes, which outlasts most bouts
_LARGE_CORRELATION = 0.15  # from here on, SDs are a sixth too small or more
_LARGE_DISPERSION = 1.5  # from here on, SDs are a fifth too small or more
_BEYOND_INFLATION = 1.5  # SDs too small by less are within the error of this rough check


def _unit(fit: Fit) -> float:
    """Return the amount that stands for one count, so that no check depends on a unit."""
    return fit.inflation if get_family(fit.family).free_scale else 1.0


def _leaves_much(fit: Fit) -> bool:
    return any(
        own.remainder is not None and own.retained < _ALL_BUT_WHOLE for own in fit.levels.values()
    )


def _fitted(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return some curves' rates with their remainders, which the intervals allow for already."""
    data = observations_of(fit)
    data = data.curves(np.isin(data.rows, rows))
    model, rates = model_of(fit, data), np.empty((len(rows), len(fit.mean)))
    (outcome,) = model.outcomes
    for block in data.blocks():
        solved = settle((block,), model, ROUGH)
        mean, variance = outcome.banded.on_grid(solved.predictor, solved.posterior.variance())
        if (offset := offset_rows(fit.offset, block.rows)) is not None:
            mean = mean + offset
        rates[np.searchsorted(rows, block.rows)] = outcome.law.expected_rate(mean, variance)
    return rates


def _sums(
    fit: Fit, rows: np.ndarray, weights: np.ndarray, n_lags: int, rates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, MeanSums]:
    """Return weighted sums over some curves at each grid point, at each lag and in each window."""
    family, y = get_family(fit.family), fit.curves.values[rows].astype(float)
    size = cell_sizes(fit.curves, family, rows)
    seen = ~np.isnan(y) & (size > 0)
    fitted, dispersion = fit.fitted(rows) if rates is None else rates * size, dispersion_of(fit)
    rate = fitted / np.where(size > 0, size, 1)
    variance = family.variance(rate, size, dispersion)
    # Pearson's scaling, but a rare event in a near-certain cell cannot outweigh the rest.
    scale = 1 / (_unit(fit) + variance)
    residual = np.where(seen, y - fitted, 0) * np.sqrt(scale)
    zero = (
        np.exp(family.log_density(0.0, rate, size, dispersion))
        if family.discrete
        else np.nan * rate
    )
    columns = (1.0, y, fitted, residual**2, variance * scale, y == 0, zero)
    by_point = np.array([weights @ np.where(seen, column, 0) for column in columns])
    by_lag = np.empty((2, n_lags + 1))
    for lag in range(n_lags + 1):
        late, early = slice(lag, None), slice(y.shape[1] - lag)
        by_lag[0, lag] = weights @ np.einsum("ck,ck->c", residual[:, late], residual[:, early])
        by_lag[1, lag] = weights @ (seen[:, late] & seen[:, early]).sum(axis=1, dtype=np.int32)
    means = mean_sums(y / _unit(fit), fitted / _unit(fit), np.where(seen, size, 0), weights)
    return by_point, by_lag, means


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.full(np.shape(above), np.nan), where=below > 0)


def spread_rows(fit: Fit, most_cells: float = _CELLS_IN_A_QUICK_CHECK) -> np.ndarray:
    """Choose evenly spread curves, as many as hold ``most_cells``, and none of weight zero."""
    counted = np.flatnonzero(weights_of(fit))
    n_curves, n_points = len(counted), len(fit.mean)
    count = int(min(n_curves, max(most_cells / n_points, _FEWEST_CURVES)))
    return counted[np.linspace(0, n_curves - 1, count).round().astype(int)]


def measure(fit: Fit, rows: np.ndarray) -> ModelChecks:
    """Compare some curves with their fitted values."""
    n_points = len(fit.mean)
    n_lags, weights = min(_LAGS, n_points // 4), weights_of(fit)[rows]
    slices = row_slices(len(rows), n_points, 1 << 17)
    rates = _fitted(fit, rows) if _leaves_much(fit) else None
    parts = (
        _sums(fit, rows[part], weights[part], n_lags, None if rates is None else rates[part])
        for part in slices
    )
    by_point, by_lag, means = add_up(parts)
    n, observed, fitted, squares, variance, zeros, expected_zeros = by_point
    covariance = _ratio(*by_lag)
    correlation = np.nan_to_num(_ratio(covariance, covariance[0]))[1:]
    table = {
        "observed": _ratio(observed, n),
        "fitted": _ratio(fitted, n),
        "dispersion": _ratio(squares, variance),
        "observed_zeros": _ratio(zeros, n),
        "fitted_zeros": _ratio(expected_zeros, n),
    }
    dispersion = float(np.nan_to_num(_ratio(squares.sum(), variance.sum())))
    # A score averages many cells, so its variance grows with the sum of their correlations.
    inflation = dispersion * (1 + 2 * correlation[np.cumprod(correlation > 0) > 0].sum())
    by_class, class_notes = class_shares(fit, rows, weights)
    checks = ModelChecks(
        by_point=pd.DataFrame(table, fit.mean.index),
        dispersion=dispersion,
        observed_zeros=float(_ratio(zeros.sum(), n.sum())),
        fitted_zeros=float(_ratio(expected_zeros.sum(), n.sum())),
        autocorrelation=pd.Series(correlation, pd.RangeIndex(1, n_lags + 1, name="lag")),
        sd_inflation=float(np.sqrt(max(inflation / fit.inflation, 1))),
        warnings=(),
        by_class=by_class,
    )
    departure = largest_departure(family_of(fit), means)
    mean_notes = [departure.note(fit.curves, _unit(fit))] if departure else []
    return replace(checks, warnings=(*_variance_notes(fit, checks), *mean_notes, *class_notes))


def _variance_notes(fit: Fit, checks: ModelChecks) -> list[str]:
    notes, family = [], get_family(fit.family)
    if fit.settings.get("calibrate") if family.free_scale else fit.inflation > 1:
        note = (
            "These curves vary more than the fit's inflation allows, so score SDs and intervals "
            f"are too small, roughly by a factor of {checks.sd_inflation:.1f}; look for stuck "
            "devices and other outlying curves, or fit curves of this kind on their own."
        )
        return [note] if checks.sd_inflation > _BEYOND_INFLATION else []
    remedy = "keep more components"
    if not fit.settings.get("calibrate") and fit.method != "sfpca":
        remedy = f"calibrate the fit, with {option('calibrate', True)}"
    excess = checks.dispersion / fit.inflation
    if excess > _LARGE_DISPERSION and family.binned and not family.dispersion:
        notes.append(
            f"The counts are overdispersed: they vary {excess:.3g} times as much as "
            f"{option('family', fit.family)} allows, so score SDs are too small; {remedy}."
        )
    if checks.correlation > _LARGE_CORRELATION:
        notes.append(
            f"Neighbouring points stay correlated ({checks.correlation:.2f}) after the fit, which "
            f"treats them as independent: score SDs and intervals are too small, roughly by a "
            f"factor of {checks.sd_inflation:.1f}; {remedy}."
        )
    return notes


def extrapolation_notes(fit: Fit) -> list[str]:
    """Warn where the expected count of an unobserved stretch is beyond anything observed."""
    if not get_family(fit.family).has_log_link or fit.curves.exposure is not None:
        return []
    values = fit.curves.values
    emptiest = np.argsort(observed_points(values))[
        : max(_CELLS_IN_A_QUICK_CHECK // values.shape[1] // 10, 1)
    ]
    largest = fit.fitted(emptiest).max()
    if not largest > 100 * (float(np.fmax.reduce(values, axis=None)) + _unit(fit)):
        return []
    return [
        f"Some unobserved stretches are so uncertain on the log scale that their expected counts "
        f"reach {largest:.2g}; there, use intervals() or the median, exp(linear_predictor())."
    ]


def with_checks(fit: Fit) -> Fit:
    """Record a quick check on the fit, with its warnings."""
    rows = spread_rows(fit)
    checks = measure(fit, rows)
    figures = {
        name: getattr(checks, name) for name in ("dispersion", "correlation", "sd_inflation")
    }
    if fit.method == "fit" and "joint" not in fit.diagnostics:  # a part cannot be rotated
        figures["scale_agreement"] = scale_agreement(fit, rows)
    warnings = (*fit.warnings, *checks.warnings, *extrapolation_notes(fit), *zero_notes(fit))
    return replace(fit, diagnostics={**fit.diagnostics, "checks": figures}, warnings=warnings)


def check_model(fit: Fit, *, max_cells: float = 5e6) -> ModelChecks:
    """Compare the curves with their fit: means, dispersion, zeros and leftover correlation.

    Parameters
    ----------
    fit : Fit
    max_cells : float
        Larger data are checked on evenly spread curves with this many cells in all; ``np.inf``
        uses every curve.

    Returns
    -------
    ModelChecks
        Print it to read it; `plot.model_checks` draws it.
    """
    check_is_one(fit, "check_model")
    if not isinstance(fit, Fit):
        raise InputError(f"check_model needs a Fit; this is a {type(fit).__name__}.")
    return measure(fit, spread_rows(fit, max_cells))
