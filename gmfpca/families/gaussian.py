"""Continuous curves with white noise, whose variance is the dispersion."""

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.forms import NORMAL

FAMILY = Family(
    name="gaussian",
    form=NORMAL,
    in_form=lambda _, size, __, noise: (size / noise, None),
    size_name=None,
    discrete=False,
    link=np.asarray,
    inverse_link=np.asarray,
    expected_rate=lambda mean, _: mean,
    variance=lambda rate, _, noise: np.full(np.shape(rate), noise),
    log_density=lambda y, rate, _, noise: (
        -0.5 * ((y - rate) ** 2 / noise + np.log(2 * np.pi * noise))
    ),
    draw=lambda rng, rate, _, noise: rng.normal(rate, np.sqrt(noise)),
    invalid=lambda y, _: np.isinf(y),
    support=lambda: "values must be finite",
    link_label="Value",
    response_label="Value",
    stan_density=lambda _: "normal",
    pymc_density=lambda pm, at, _, noise: (pm.Normal, {"mu": at, "sigma": np.sqrt(noise)}),
)
