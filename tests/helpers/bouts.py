"""Small studies whose cells come in bouts, and their default fits."""

from functools import cache

import numpy as np

import gmfpca
from benchmarks.coverage.truth import Design


@cache
def study(family, seed=0):
    """A true 3 + 2 components on 288 points, five minutes apart."""
    level = {"binomial": -0.5, "poisson": 1.0, "gaussian": 0.0}[family]
    return Design(family, n_points=288, bouts=5, level=level).draw(np.random.default_rng(seed))


@cache
def fitted(family):
    return gmfpca.fit(study(family).curves, family)


@cache
def nights():
    """A fit whose first subject component moves a stretch where the outcome is rare."""
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 48)
    night = 1 / (1 + np.exp(25 * (s - 0.4)))
    subject = np.repeat(np.arange(150), 3)
    eta = -4 * night + (rng.normal(size=(150, 2)) @ [2 * night, 0.6 * (1 - night)])[subject]
    eta += rng.normal(size=(450, 2)) @ [0.5 + 0 * s, 0.4 * np.cos(3 * np.pi * s)]
    covariates = {"months": rng.exponential(size=150)[subject], "died": (subject % 3 > 0) * 1}
    values = rng.binomial(10, 1 / (1 + np.exp(-eta)))
    curves = gmfpca.Curves(values, subject, grid=s, trials=10, covariates=covariates)
    return gmfpca.fit(curves, "binomial", knots=12)
