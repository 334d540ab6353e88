"""Continuous curves with white noise, whose variance is the dispersion."""

from functools import partial
from typing import Any

import numpy as np

from gmfpca.families.record import Dispersion, Family
from gmfpca.numerics.forms import NORMAL, CellSums

LEAST_NOISE = 1e-6  # step 4 sees standardised curves; this keeps noiseless ones solvable


def _squares(y: np.ndarray, noise: float, sums: CellSums, weights: Any = None) -> np.ndarray:
    """Return the cells' expected squared errors, and their number."""
    cells = np.count_nonzero(y == y) if weights is None else weights @ np.sum(y == y, axis=1)
    return np.array([-2 * noise * sums.log_likelihood, cells])


def _update(noise: float, squares: np.ndarray) -> tuple[float, float]:
    new = max(float(squares[0] / squares[1]), LEAST_NOISE)
    return new, float(squares[1] * np.log(new / noise) ** 2 / 4)


FAMILY = Family(
    name="gaussian",
    link_name="identity",
    form=NORMAL,
    in_form=lambda _, size, __, noise: (size / noise, None),
    additive=False,
    size_name=None,
    discrete=False,
    dispersion=Dispersion(derivatives=_squares, update=_update),
    link=np.asarray,
    inverse_link=np.asarray,
    expected_rate=lambda mean, _: mean,
    variance=lambda rate, _, noise: np.full(np.shape(rate), noise),
    log_density=lambda y, rate, _, noise: (
        -0.5 * ((y - rate) ** 2 / noise + np.log(2 * np.pi * noise))
    ),
    draw=lambda rng, rate, _, noise: rng.normal(rate, np.sqrt(noise)),
    moved=lambda _, values, given, wanted, __: values + wanted - given,
    invalid=lambda y, _: np.isinf(y),
    support=lambda: "values must be finite",
    link_label="Value",
    response_label="Value",
    pymc_density=lambda pm, at, _, noise: partial(pm.Normal, mu=at, sigma=np.sqrt(noise)),
)
