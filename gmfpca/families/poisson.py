"""Counts whose variance is their mean, with the log link."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gmfpca.families.record import Family
from gmfpca.numerics.forms import EXPONENTIAL
from gmfpca.spelling import option

_LARGEST_LOG_RATE = 300  # its square is still finite


def not_counts(y: np.ndarray, _: Any = None) -> np.ndarray:
    """Flag the cells that are negative or fractional."""
    return (y < 0) | (y > np.floor(y)) if y.dtype.kind == "f" else y < 0


def _expected_rate(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(mean + variance / 2, _LARGEST_LOG_RATE, dtype=float))


def _log_density(y: Any, rate: Any, size: Any, _: float) -> np.ndarray:
    return special.xlogy(y, size * rate) - size * rate - special.gammaln(y + 1)


FAMILY = Family(
    name="poisson",
    link_name="log",
    form=EXPONENTIAL,
    size_name="exposure",
    link=np.log,
    inverse_link=np.exp,
    expected_rate=_expected_rate,
    variance=lambda rate, size, _: size * rate,
    log_density=_log_density,
    draw=lambda rng, rate, size, _: rng.poisson(size * rate),
    moved=lambda _, shares, given, wanted, __: shares * wanted / given,
    invalid=not_counts,
    support=lambda: (
        f"counts must be whole numbers of 0 or more; use {option('family', 'quasi_poisson')} for "
        f"other values of 0 or more, or {option('family', 'gaussian')}"
    ),
    link_label="Log rate",
    response_label="Count",
    pymc_density=lambda pm, at, size, _: partial(pm.Poisson, mu=pm.math.exp(at + np.log(size))),
)
