"""Rough overall estimates that the local fits start from."""

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up


def _sums(block: Observations, family: Family, lag: int) -> tuple[float, float, np.ndarray | None]:
    y, size = block.load()
    seen, weights = y == y, block.groups.row_weights
    extra = family.dispersion.pilot_sums(y, size, lag, weights) if family.dispersion else None
    totals = np.sum(y, axis=1, where=seen, dtype=float), np.sum(seen * size, axis=1, dtype=float)
    return weights @ totals[0], weights @ totals[1], extra


def pilot_estimates(
    blocks: list[Observations], family: Family, reach: int, workers: Workers
) -> tuple[float, float]:
    """Return the link of the overall rate, and the dispersion between cells ``reach`` apart."""
    total, size, extra = add_up(workers.map(_sums, blocks, family, reach))
    level = float(family.link((total + 0.5) / (size + family.bounded)))
    return level, family.dispersion.pilot(extra) if family.dispersion else 1.0
