"""Curves with a survey design."""

import numpy as np

import gmfpca

SURVEY = gmfpca.Survey("w", "h", "u")


def with_design(curves, weights, n_strata=5, n_units=3):
    """Give each subject its weight, and deal the subjects out to strata and units."""
    number = curves.subject.factorize()[0]
    design = {
        "w": np.broadcast_to(weights, number.max() + 1)[number],
        "h": number % n_strata,
        "u": number // n_strata % n_units,
        "x": np.sin(number),
    }
    return gmfpca.Curves(curves.values, number, grid=curves.grid, covariates=design)


def simulated(family, weights, n_subjects=45, gaps=False, seed=1):
    """Return a small study whose subjects have one to three curves."""
    curves = gmfpca.simulate(
        family, n_subjects=n_subjects, n_visits=3, n_points=40, seed=seed
    ).curves
    rng = np.random.default_rng(seed)
    curves = curves[(np.arange(len(curves)) % 3 == 0) | (rng.random(len(curves)) < 0.8)]
    if gaps:
        after = np.arange(40) - rng.integers(60, size=(len(curves), 1))
        curves = curves.mask((after >= 0) & (after < 10))
    return with_design(curves, weights)
