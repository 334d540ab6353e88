"""Choosing the splines' breaks from the curves, before the four steps.

The default intervals are halved, repeatedly, around `Detail` that is both clear and material.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.local.detail import NODES, Detail, RunningSums
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import DEFAULT_KNOTS, closed_grid, interval_count

MOST_INTERVALS = 100  # a fit's cost is cubic in them
_BINS_AN_INTERVAL = (8, 4, 2)  # the widths that are searched, beside a default interval
_CURVES, _CELLS = (256, 2000), 1 << 21  # the fewest and most curves that are read, and their cells
_LONG_ALLOWANCE, _FEWEST_LONG = 4, 32  # long curves get so many times the cells, or so many curves
_SPARSE_ALLOWANCE = 4  # up to so many times more are read where most cells are missing
_FEWEST_CLUSTERS = 50  # among the curves that are read
_MATERIAL = 0.18  # on the link scale, or in SDs of Gaussian noise
_LEAST_NOISE = 0.1  # beside the cells' SD; without it, all detail of noiseless curves is material
_REACH = 1.5  # bins to either side of some detail, within which intervals are split


def _some_curves(data: Observations) -> Observations:
    """Choose whole clusters, if they are small, or else curves.

    They are evenly spread in the order of a mean of their cells, so that the choice depends on no
    row's place, label or unit.
    """
    fewest = np.clip(_LONG_ALLOWANCE * _CELLS // data.n_points, _FEWEST_LONG, _CURVES[0])
    wanted = np.clip(_CELLS // data.n_points, fewest, _CURVES[1])
    if len(data) <= wanted:
        return data
    mixing, parts = np.random.default_rng(0).uniform(1, 2, data.n_points), []
    for rows in row_slices(len(data), data.n_points):  # a crossed design is all one block
        values = replace(data, rows=data.rows[rows]).load(float)[0]
        seen = values == values
        values[~seen] = 0
        # Not a matrix product, whose rounding depends on a row's place.
        parts.append([np.einsum("cp,p->c", own, mixing) for own in (values, seen)])
    totals, counts = np.concatenate(parts, axis=1)
    wanted = int(wanted * min(mixing.sum() / counts.mean(), _SPARSE_ALLOWANCE))
    small = data.groups.sizes.mean() * _FEWEST_CLUSTERS <= wanted
    unit = data.groups.codes if small else np.arange(len(data))
    totals, counts = np.bincount(unit, totals), np.bincount(unit, counts)
    number = min(len(totals) * wanted // len(data), len(totals))
    ranks = (2 * np.arange(number) + 1) * len(totals) // (2 * number)
    return data.curves(np.isin(unit, np.lexsort([counts, totals / counts])[ranks]))


def _squares(data: Observations, family: Family, grid: np.ndarray) -> RunningSums | None:
    """Return the squared deviations of Gaussian curves that are too sparse to have detail.

    A peak in a component is then a peak in their mean, as it is in the mean of counts.
    """
    values = None if family.binned else data.load(float)[0]
    if values is None or np.isnan(values).mean() < 0.5:
        return None
    squares = (values - np.nansum(values, axis=0) / np.sum(values == values, axis=0)) ** 2
    squares += np.nanmean(squares) / 4  # a smooth variance that touches zero has a sharp log
    return RunningSums.of(data.holding(squares, None), get_family("quasi_poisson"), grid)


def _details(sums: RunningSums, width: int) -> Iterator[Detail]:
    """Yield two sets of bins, half a bin apart, since a peak on an edge shows little."""
    for start in sorted({0, width // 2}):
        detail = Detail(sums, np.arange(start, len(sums.totals), width))
        if len(detail.ranks) >= NODES:
            yield detail


def _places(detail: Detail, sizes: np.ndarray) -> list[float]:
    """Return where detail is material, and not just the echo of a neighbour's."""
    padded = np.pad(sizes, 1)
    return list(detail.ranks[(sizes > _MATERIAL) & (sizes >= np.maximum(padded[:-2], padded[2:]))])


def _split(ranks: np.ndarray, wanted: np.ndarray, most: int, periodic: bool) -> np.ndarray:
    """Halve the intervals that are wider than their points want, the widest first."""
    while len(ranks) <= most:
        widths, low, high = np.diff(ranks), np.round(ranks[:-1]), np.round(ranks[1:])
        middle = (low + high) // 2
        needy = widths > np.sqrt(2) * np.minimum.reduceat(wanted, np.ceil(ranks[:-1]).astype(int))
        # A break at every point would leave two splines too many.
        needy &= (middle > low) & (periodic | ((middle > 1) & (middle < ranks[-1] - 1)))
        if not needy.any():
            break
        at = int(np.argmax(np.round(widths, 6) * needy))
        ranks = np.concatenate([ranks[:at], [low[at], middle[at], high[at]], ranks[at + 2 :]])
    return ranks


def choose_breaks(
    data: Observations, family: Family, grid: np.ndarray, periodic: bool, most: int = MOST_INTERVALS
) -> np.ndarray | None:
    """Return the breaks of up to ``most`` intervals, or None where the default splines will do."""
    usual, most = (interval_count(len(grid), own, periodic) for own in (DEFAULT_KNOTS, most))
    if most <= usual:
        return None
    points, count = closed_grid(grid, periodic), usual
    span, wanted, own = len(points) - 1, np.full(len(grid), np.inf), np.arange(len(grid))
    widths = sorted({max(round(span / usual / bins), 1) for bins in _BINS_AN_INTERVAL})
    with np.errstate(divide="ignore", invalid="ignore"):  # NaN, where nothing is seen, is not clear
        data = _some_curves(data)
        sums, squares = (
            RunningSums.of(data, family, points[own]),
            _squares(data, family, points[own]),
        )
        unit = 1.0 if family.binned else None
        for width in widths:
            places = []
            for detail in _details(sums, width):
                unit = unit or max(detail.noise(), _LEAST_NOISE)
                places += _places(detail, detail.in_mean() / unit)
                places += _places(detail, detail.in_curves() / unit)
                if detail.throughout() / unit > _MATERIAL:
                    count = most  # a spectrum that is still strong here falls slowly
            for detail in _details(squares, width) if squares else ():
                places += _places(detail, detail.in_mean())
            for place in places:
                distance = np.abs(own - place)
                near = (
                    np.minimum(distance, span - distance if periodic else span)
                    <= _REACH * width + 1
                )
                wanted[near] = np.minimum(wanted[near], max(width / 2, 1))
    ranks = _split(np.linspace(0, span, count + 1), wanted, most, periodic)
    return np.interp(ranks, np.arange(len(points)), points) if len(ranks) > usual + 1 else None
