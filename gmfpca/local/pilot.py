"""Rough overall estimates that the local fits start from."""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.families import BINOMIAL, NEGATIVE_BINOMIAL, Family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up


class _Sums(NamedTuple):
    total: float
    size: float
    excess: float  # of squared differences between nearby counts, beyond Poisson's
    product: float


def _sums(block: Observations, lag: int) -> _Sums:
    y, size = block.load()
    seen = y == y
    total = np.sum(y, where=seen, dtype=float)
    exposure = np.sum(seen * size, dtype=float)
    if not lag:
        return _Sums(total, exposure, 0.0, 0.0)
    a, b = y[:, :-lag].astype(float), y[:, lag:].astype(float)
    ratio = size[:, lag:].astype(float) / size[:, :-lag]
    # At a common rate each term has mean (product of the two means) / theta.
    excess = np.nansum(a * (a - 1) * ratio + b * (b - 1) / ratio - 2 * a * b) / 2
    return _Sums(total, exposure, excess, np.nansum(a * b))


def pilot_estimates(
    blocks: list[Observations], family: Family, reach: int, workers: Workers
) -> tuple[float, float]:
    """Return the link of the overall rate, and the dispersion between counts ``reach`` apart."""
    lag = reach if family.code == NEGATIVE_BINOMIAL else 0
    sums = add_up(workers.map(_sums, blocks, lag))
    rate = (sums.total + 0.5) / (sums.size + (family.code == BINOMIAL))
    dispersion = np.clip(sums.product / sums.excess, 0.01, 1e3) if sums.excess > 0 else 1e3
    return float(family.link(rate)), float(dispersion)
