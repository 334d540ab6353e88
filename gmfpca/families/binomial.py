"""Binary cells, or successes in some trials, with the logit link or another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gmfpca.families.poisson import not_counts
from gmfpca.families.record import Family
from gmfpca.numerics.forms import LOGISTIC, normal_quadrature
from gmfpca.spelling import either, option

# The wider a normal predictor, the more its logistic is a step, and the more nodes it needs.
_WIDER_RULES_FROM, _NODES_A_RULE = (1.0, 2.5), (7, 21, 81)


def _expected_rate(
    mean: np.ndarray, variance: np.ndarray, inverse: Any = special.expit
) -> np.ndarray:
    mean, sd = np.broadcast_arrays(mean, np.sqrt(variance))
    rate, rule = np.empty(mean.shape), np.digitize(sd, _WIDER_RULES_FROM)
    for k, n_nodes in enumerate(_NODES_A_RULE):
        cells = rule == k
        if cells.any():
            centre, spread = mean[cells], sd[cells]
            nodes = zip(*normal_quadrature(n_nodes), strict=True)
            rate[cells] = sum(weight * inverse(centre + z * spread) for z, weight in nodes)
    return rate


def _log_density(y: Any, rate: Any, size: Any, _: float) -> np.ndarray:
    rate = np.clip(rate, 1e-300, 1 - 1e-16)
    kernel = y * np.log(rate) + (size - y) * np.log1p(-rate)
    if np.all(size == 1):
        return kernel
    return kernel - np.log1p(size) - special.betaln(y + 1, size - y + 1)


def _moved(_: Any, shares: np.ndarray, given: Any, wanted: Any, __: float) -> np.ndarray:
    """Thin the successes to lower the rate, or the failures to raise it."""
    failures = (1 - shares) * (1 - wanted) / (1 - given)
    return np.where(wanted <= given, shares * wanted / given, 1 - failures)


def _pymc_density(pm: Any, predictor: Any, size: np.ndarray, _: float) -> Any:
    if np.all(size == 1):
        return partial(pm.Bernoulli, logit_p=predictor)
    return partial(pm.Binomial, n=size.astype(np.int64), logit_p=predictor)


FAMILY = Family(
    name="binomial",
    link_name="logit",
    takes_links=True,
    form=LOGISTIC,
    size_name="trials",
    highest_rate=1,
    link=special.logit,
    inverse_link=special.expit,
    expected_rate=_expected_rate,
    variance=lambda rate, size, _: size * rate * (1 - rate),
    log_density=_log_density,
    draw=lambda rng, rate, size, _: rng.binomial(np.asarray(size).astype(int), rate),
    moved=_moved,
    invalid=lambda y, size: not_counts(y) | (y > size),
    support=lambda: (
        "binomial values must be 0 or 1, or whole numbers up to `trials`; use "
        f"{either('threshold()', '--threshold')}, give {option('trials')}, or choose "
        f"{option('family', 'poisson')}"
    ),
    link_label="Log odds",
    response_label="Probability",
    pymc_density=_pymc_density,
)


def with_link(
    name: str,
    label: str,
    *,
    link: Callable[..., Any],
    log_success: Callable[..., Any],
    log_failure: Callable[..., Any],
    expected_rate: Callable[..., Any] | None = None,
) -> Family:
    """Return the family under a link whose log probabilities are concave in the predictor.

    Without a closed form, the ``expected_rate`` is found by quadrature.
    """
    from gmfpca.numerics.tabulated import Tabulated  # it loads numba, which reading data need not

    def inverse(at: Any) -> Any:
        return np.exp(log_success(at))

    def by_quadrature(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        # Such links are steeper than the logit, so each rule serves narrower predictors.
        return _expected_rate(2 * mean, 4 * variance, lambda at: inverse(at / 2))

    return replace(
        FAMILY,
        link_name=name,
        link_label=label,
        form=Tabulated(log_success, log_failure, link),
        link=link,
        inverse_link=inverse,
        expected_rate=expected_rate or by_quadrature,
    )
