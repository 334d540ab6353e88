"""A fit's curves added up in short bins, with its posterior means in their gaps."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.answers.cells import size_and_offset
from gmfpca.data.curves import Curves
from gmfpca.fitting.study import smoother_of
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import DEFAULT_KNOTS, Splines
from gmfpca.results.fit import Fit, family_of

_BINS_A_SPLINE = 4  # within which a smooth function is taken as constant


class Sums(NamedTuple):
    """Curves x bins, of values for a trial or a unit of exposure."""

    completed: np.ndarray
    observed: np.ndarray
    cells: np.ndarray  # those observed
    notes: list[str]


def splines_of(fit: Fit) -> Splines:
    """Return a fit's own splines; one from `sfpca` may have none."""
    if fit.method != "sfpca":
        return smoother_of(fit).splines
    knots, periodic = fit.settings.get("knots", DEFAULT_KNOTS), fit.settings.get("periodic")
    return Splines.on_grid(fit.curves.grid, knots, bool(periodic))


def bin_starts(fit: Fit) -> np.ndarray:
    """Return each bin's first point."""
    offset = size_and_offset(fit, fit.curves)[1]
    if offset is not None and offset.shape[1] > 1:  # the mean can then jump between two points
        return np.arange(len(fit.mean))
    shortest = np.diff(np.searchsorted(fit.curves.grid, splines_of(fit).breaks)).min()
    return np.arange(0, len(fit.mean), max(shortest // _BINS_A_SPLINE, 1))


def _in_bins(cells: np.ndarray, starts: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Add up each row's bins, all equal but the last; a product is quicker than `reduceat`."""
    cells = cells if weights is None else cells * weights
    equal = cells[:, : starts[-1]].reshape(len(cells), -1, starts[1]) @ np.ones(starts[1])
    return np.column_stack([equal, cells[:, starts[-1] :].sum(axis=1)])


def _at_points(fit: Fit, points: np.ndarray) -> Fit:
    """Return a fit whose `fitted` gives the rates at some points alone."""

    def thinned(functions: Any) -> Any:
        return None if functions is None else functions.iloc[points]

    levels = {
        name: replace(
            level,
            eigenfunctions=thinned(level.eigenfunctions),
            slopes={term: thinned(own) for term, own in level.slopes.items()},
            remainder=None if level.remainder is None else level.remainder[:, points],
        )
        for name, level in fit.levels.items()
    }
    blank = Curves(np.zeros((len(fit.curves), len(points)), np.int8), np.arange(len(fit.curves)))
    fixed = {
        name: thinned(getattr(fit, name)) for name in ("mean", "visit_effects", "coefficients")
    }
    offset = size_and_offset(fit, fit.curves)[1]
    offset = offset if offset is None or offset.shape[1] == 1 else offset[:, points]
    return replace(fit, curves=blank, levels=levels, offset=offset, **fixed)


def binned_sums(fit: Fit, curves: Curves, weights: np.ndarray | None = None) -> Sums:
    """Add up a fit's curves, or an imputation of them, with a weight for each point."""
    family, starts, n_points = family_of(fit), bin_starts(fit), len(fit.mean)
    size = size_and_offset(fit, curves)[0]
    whole = _in_bins(np.ones((1, n_points)), starts, weights)[0]
    observed, cells = np.empty((len(curves), len(starts))), np.tile(whole, (len(curves), 1))
    largest = -np.inf
    for rows in row_slices(len(curves), n_points, 1 << 16):
        rates = curves.values[rows].astype(float)
        if size is not None:
            rates /= np.where(size[rows] > 0, size[rows], np.nan)
        if family.has_log_link:
            largest = np.fmax(largest, np.fmax.reduce(rates, axis=None))
        observed[rows] = _in_bins(rates, starts, weights)
        if np.isnan(observed[rows]).any():
            missing = np.isnan(rates)
            observed[rows] = _in_bins(np.where(missing, 0.0, rates), starts, weights)
            cells[rows] -= _in_bins(missing.astype(float), starts, weights)
    gapped = np.flatnonzero((cells < whole).any(axis=1))
    if not len(gapped):
        return Sums(observed, observed, cells, [])

    middles = starts + np.diff(starts, append=n_points) // 2
    expected, lost = _at_points(fit, middles).fitted(gapped), whole - cells[gapped]
    # The expectation of a very uncertain log rate is vast, and one such gap would swamp the rest.
    ceiling = largest if family.has_log_link else np.inf
    capped, completed = np.any((expected > ceiling) & (lost > 0), axis=1).sum(), observed.copy()
    completed[gapped] += lost * np.minimum(expected, ceiling)
    note = (
        f"In the gaps of {capped:,} curves the fit expects more than any cell holds, so they were "
        "filled with the largest value observed. Do not rely on the mean where many are missing."
    )
    return Sums(completed, observed, cells, [note] if capped else [])
