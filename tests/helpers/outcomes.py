"""Outcomes with known shared scores."""

import numpy as np
from scipy import special

from gmfpca import Curves

SDS = {"subject": np.array([1.0, 0.6]), "visit": np.array([0.7, 0.4])}


def loadings(family, points):
    """Return each level's components x points; every family has shapes of its own."""
    turn = (
        2 * np.pi * np.linspace(0, 1, points) + {"poisson": 0, "binomial": 1, "gaussian": 2}[family]
    )
    return {
        "subject": np.array([np.ones(points), np.sqrt(2) * np.sin(turn)]),
        "visit": np.sqrt(2) * np.array([np.cos(turn), np.sin(2 * turn)]),
    }


def outcomes(points, n_subjects=60, n_visits=3, seed=0, shared=True):
    """Return curves and true linear predictors by family; ``points`` gives each one's grid."""
    rng, subject = np.random.default_rng(seed), np.arange(n_subjects).repeat(n_visits)
    curves, truth, scores = {}, {}, None
    for family, count in points.items():
        if scores is None or not shared:
            scores = rng.normal(size=(n_subjects, 2))[subject], rng.normal(size=(len(subject), 2))
        parts = zip(scores, SDS.values(), loadings(family, count).values(), strict=True)
        truth[family] = sum(own * sds @ functions for own, sds, functions in parts)
        truth[family] += {"poisson": 0.5, "binomial": -1.5, "gaussian": 3}[family]
        values = {
            "poisson": lambda at: rng.poisson(np.exp(at)),
            "binomial": lambda at: rng.binomial(1, special.expit(at)),
            "gaussian": rng.normal,
        }[family](truth[family])
        curves[family] = Curves(values.astype(float), subject, grid=np.linspace(0, 1, count))
    return curves, truth
