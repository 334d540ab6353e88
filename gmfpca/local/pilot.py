"""Rough overall estimates that the local fits start from."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up

_LEAST_SCALE = 1e-3  # of the mean value, for curves without noise


def _sums(block: Observations, family: Family, lag: int) -> tuple[Any, ...]:
    y, size = block.load()
    seen, weights = y == y, block.groups.row_weights
    extra = family.dispersion.pilot_sums(y, size, lag, weights) if family.dispersion else None
    totals = np.sum(y, axis=1, where=seen, dtype=float), np.sum(seen * size, axis=1, dtype=float)
    offset = block.load_offset()
    shift = 0.0 if offset is None else weights @ np.sum(seen * size * offset, axis=1)
    return weights @ totals[0], weights @ totals[1], shift, extra


def pilot_estimates(
    blocks: list[Observations], family: Family, reach: int, workers: Workers, n_classes: int = 0
) -> tuple[float, Any]:
    """Return the overall rate's link less the offset, and the dispersion at the lag ``reach``."""
    total, size, shift, extra = add_up(workers.map(_sums, blocks, family, reach))
    dispersion = family.dispersion.pilot(extra, n_classes) if family.dispersion else 1.0
    overall = family.given(dispersion).link((total + 0.5) / (size + family.bounded))
    return float(overall - shift / size), dispersion


def _scale_sums(block: Observations) -> np.ndarray:
    """Return the observed cells' squared second differences, their mean at scale one, and more."""
    y, size = block.load(float)
    seen = y == y
    curve, size = np.nonzero(seen)[0], np.broadcast_to(size, y.shape)[seen]
    rate, weights = y[seen] / size, block.groups.row_weights[curve]
    counted = weights[2:] * (curve[2:] == curve[:-2])
    counted /= 1 / size[2:] + 4 / size[1:-1] + 1 / size[:-2]
    spread = rate / size
    expected = counted @ (spread[2:] + 4 * spread[1:-1] + spread[:-2])
    return np.array([counted @ np.diff(rate, 2) ** 2, expected, weights @ y[seen], weights.sum()])


def in_own_unit(data: Observations, family: Family, workers: Workers) -> Observations:
    """Read values that have a unit in the one that gives a cell a count's variance, its mean."""
    if not family.free_scale:
        return data
    squares, expected, total, cells = add_up(workers.map(_scale_sums, data.blocks()))
    mean = total / cells
    scale = max(squares / expected, _LEAST_SCALE * mean) if expected else mean
    return replace(data, unit=float(scale))
