"""Values of 0 or more whose variance is proportional to their mean, with the log link.

The inflation is that proportion, so it carries the values' unit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from gmfpca.families import poisson
from gmfpca.spelling import option


def _draw(rng: np.random.Generator, rate: Any, size: Any, scale: float) -> np.ndarray:
    """Add up a Poisson number of exponential amounts, which leaves some zeros."""
    return rng.gamma(rng.poisson(2 * size * rate / scale), scale / 2)


def _pymc_density(pm: Any, predictor: Any, size: np.ndarray, _: float) -> Any:
    def log_likelihood(y: Any, log_mean: Any) -> Any:
        return y * log_mean - pm.math.exp(log_mean)

    def observe(name: str, **data: Any) -> Any:
        return pm.CustomDist(name, predictor + np.log(size), logp=log_likelihood, **data)

    return observe


FAMILY = replace(
    poisson.FAMILY,
    name="quasi_poisson",
    discrete=False,
    free_scale=True,
    log_density=lambda y, rate, size, _: -special.kl_div(y, size * rate),  # half the deviance
    draw=_draw,
    invalid=lambda y, _: y < 0,
    support=lambda: (
        "values must be 0 or more; make codes for missing values missing, or use "
        f"{option('family', 'gaussian')}"
    ),
    response_label="Value",
    pymc_density=_pymc_density,
)
