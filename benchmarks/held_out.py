"""Prediction of hidden half-hours: refinement on NHANES, and the count families on Fitbit steps."""

import numpy as np
from common import shared, timed

import gmfpca
from gmfpca.families import get_family

DAY = {"bin_width": 30, "periodic": True}


def hidden_loss(fit: gmfpca.Fit, curves: gmfpca.Curves) -> float:
    """Hide a fifth of the half-hours, and return minus their mean log density."""
    hidden = np.repeat(np.random.default_rng(1).random((len(curves), 48)) < 0.2, 30, axis=1)
    fitted = gmfpca.predict(fit, curves.mask(hidden)).fitted()
    scored = hidden & ~np.isnan(curves.values)
    density = get_family(fit.family).log_density
    return float(-density(curves.values[scored], fitted[scored], 1, fit.dispersion).mean())


def split(curves: gmfpca.Curves) -> tuple[gmfpca.Curves, gmfpca.Curves]:
    """Hold every fourth subject out."""
    held = curves.subject.factorize()[0] % 4 == 0
    return curves[~held], curves[held]


train, test = split(gmfpca.read_curves(shared("data/nhanes_active_50plus.csv.gz"), "SEQN", "day"))
for refine in (False, True):
    fit, seconds = timed(gmfpca.fit, train, "binomial", n_components=6, refine=refine, **DAY)
    largest = max(level.eigenvalues.max() for level in fit.levels.values())
    print(
        f"NHANES, refine={refine}: log loss {hidden_loss(fit, test):.4f}, largest eigenvalue "
        f"{largest:.2f}, {seconds:.0f} s; {fit.diagnostics.get('refinement', '')}"
    )

train, test = split(gmfpca.read_curves(shared("data/fitbit_steps.csv.gz"), "id", "day"))
for family in ("poisson", "negative_binomial"):
    fit = gmfpca.fit(train, family, n_components=4, **DAY)
    print(f"Fitbit, {family}: log score {-hidden_loss(fit, test):.3f}, theta {fit.dispersion}")
