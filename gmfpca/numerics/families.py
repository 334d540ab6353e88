"""The table of response distributions.

Every function takes ``size``, the trials of a binomial cell or the exposure of a count, and
``dispersion``: the negative binomial's theta (variance ``mu + mu**2 / theta``) or the Gaussian
noise variance. A *rate* is the inverse link of the linear predictor, so a cell's mean is
``size * rate``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gmfpca.errors import InputError

# Compiled kernels branch on these.
BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAUSSIAN = range(4)

# The wider a normal predictor, the more its logistic is a step, and the more nodes it needs.
_WIDER_RULES_FROM, _NODES_A_RULE = (1.0, 2.5), (7, 21, 81)


@dataclass(frozen=True)
class Family:
    """A response distribution with its link."""

    name: str
    code: int
    size_name: str | None  # the attribute of Curves that holds `size`
    link: Callable[..., Any]  # (rate)
    inverse_link: Callable[..., Any]  # (linear predictor)
    expected_rate: Callable[..., Any]  # (mean, variance) of a normal linear predictor
    variance: Callable[..., Any]  # (rate, size, dispersion)
    log_density: Callable[..., Any]  # (y, rate, size, dispersion)
    draw: Callable[..., Any]  # (generator, rate, size, dispersion)
    invalid: Callable[..., Any]  # (y, size): cells outside the support; NaN is not invalid
    support: str  # what valid cells are, and the remedy for others

    def __reduce__(self) -> tuple[Any, ...]:
        return get_family, (self.name,)


def normal_quadrature(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes and weights for expectations under a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()


def _logistic_normal_mean(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    mean, sd = np.broadcast_arrays(mean, np.sqrt(variance))
    rate, rule = np.empty(mean.shape), np.digitize(sd, _WIDER_RULES_FROM)
    for k, n_nodes in enumerate(_NODES_A_RULE):
        cells = rule == k
        if cells.any():
            centre, spread = mean[cells], sd[cells]
            nodes = zip(*normal_quadrature(n_nodes), strict=True)
            rate[cells] = sum(weight * special.expit(centre + z * spread) for z, weight in nodes)
    return rate


def _lognormal_mean(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(mean + variance / 2, 300, dtype=float))


def _binomial_log_density(y: Any, rate: Any, size: Any, _: float) -> np.ndarray:
    rate = np.clip(rate, 1e-300, 1 - 1e-16)
    kernel = y * np.log(rate) + (size - y) * np.log1p(-rate)
    if np.all(size == 1):
        return kernel
    return kernel - np.log1p(size) - special.betaln(y + 1, size - y + 1)


def _poisson_log_density(y: Any, rate: Any, size: Any, _: float) -> np.ndarray:
    return special.xlogy(y, size * rate) - size * rate - special.gammaln(y + 1)


def _negative_binomial_log_density(y: Any, rate: Any, size: Any, theta: float) -> np.ndarray:
    odds = size * rate / theta
    constant = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
    return constant + special.xlogy(y, odds) - (y + theta) * np.log1p(odds)


def _not_counts(y: np.ndarray, _: Any = None) -> np.ndarray:
    return (y < 0) | (y > np.floor(y)) if y.dtype.kind == "f" else y < 0


_COUNTS = "counts must be whole numbers of 0 or more; use family='gaussian' for continuous curves"

FAMILIES = {
    family.name: family
    for family in (
        Family(
            name="binomial",
            code=BINOMIAL,
            size_name="trials",
            link=special.logit,
            inverse_link=special.expit,
            expected_rate=_logistic_normal_mean,
            variance=lambda rate, size, _: size * rate * (1 - rate),
            log_density=_binomial_log_density,
            draw=lambda rng, rate, size, _: rng.binomial(np.asarray(size).astype(int), rate),
            invalid=lambda y, size: _not_counts(y) | (y > size),
            support="binomial values must be 0 or 1, or whole numbers up to `trials`; use "
            "threshold(), give trials, or choose family='poisson'",
        ),
        Family(
            name="poisson",
            code=POISSON,
            size_name="exposure",
            link=np.log,
            inverse_link=np.exp,
            expected_rate=_lognormal_mean,
            variance=lambda rate, size, _: size * rate,
            log_density=_poisson_log_density,
            draw=lambda rng, rate, size, _: rng.poisson(size * rate),
            invalid=_not_counts,
            support=_COUNTS,
        ),
        Family(
            name="negative_binomial",
            code=NEGATIVE_BINOMIAL,
            size_name="exposure",
            link=np.log,
            inverse_link=np.exp,
            expected_rate=_lognormal_mean,
            variance=lambda rate, size, theta: size * rate * (1 + size * rate / theta),
            log_density=_negative_binomial_log_density,
            draw=lambda rng, rate, size, theta: rng.poisson(rng.gamma(theta, size * rate / theta)),
            invalid=_not_counts,
            support=_COUNTS,
        ),
        Family(
            name="gaussian",
            code=GAUSSIAN,
            size_name=None,
            link=np.asarray,
            inverse_link=np.asarray,
            expected_rate=lambda mean, _: mean,
            variance=lambda rate, _, noise: np.full(np.shape(rate), noise),
            log_density=lambda y, rate, _, noise: (
                -0.5 * ((y - rate) ** 2 / noise + np.log(2 * np.pi * noise))
            ),
            draw=lambda rng, rate, _, noise: rng.normal(rate, np.sqrt(noise)),
            invalid=lambda y, _: np.isinf(y),
            support="values must be finite",
        ),
    )
}


def get_family(name: str) -> Family:
    """Look a family up by name."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(f"family={name!r} is unknown; choose one of {', '.join(FAMILIES)}.")
    return FAMILIES[name]
