"""Flat curves in several designs, with lme4's and glmmTMB's fits (fixtures/designs/glmm.R)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gmfpca

FOLDER = Path(__file__).parents[1] / "fixtures" / "designs"
POINTS = 40
FORMULAS = {
    "nested": "x + (1 | subject/session)",
    "crossed": "x + (1 | subject) + (1 | date)",
    "slopes": "years + (1 + years | subject)",
    "two_level": "x + (1 | subject)",
}
OUTCOMES = {
    "binomial": {"family": "binomial"},
    "poisson": {"family": "poisson"},
    "gaussian": {"family": "gaussian"},
    "probit": {"family": "binomial", "link": "probit"},
    "cloglog": {"family": "binomial", "link": "cloglog"},
    "exposed": {"family": "poisson", "offset": "log_exposure"},
}
ESTIMATES = pd.read_csv(FOLDER / "glmm.csv")
CASES = list(dict.fromkeys(zip(ESTIMATES["design"], ESTIMATES["outcome"], strict=True)))


class FlatCurves(NamedTuple):
    curves: gmfpca.Curves
    options: dict  # of gmfpca.fit
    # Maximum likelihood, by Laplace's approximation; a column for each package. Rows are "beta x",
    # "se x", "variance subject years", "correlation subject" and "noise". The level of single
    # curves is always "curve".
    estimates: pd.DataFrame


def _cells(table, outcome, rng):
    """Draw each curve's cells from their distribution given its total."""
    totals, family = table[outcome].to_numpy(), OUTCOMES[outcome]["family"]
    if family == "binomial":
        return rng.permuted(np.arange(POINTS) < totals[:, None], axis=1).astype(float)
    if family == "poisson":
        return rng.multinomial(totals, np.full(POINTS, 1 / POINTS)).astype(float)
    noise = rng.normal(size=(len(totals), POINTS))
    noise -= noise.mean(axis=1, keepdims=True)
    noise *= np.sqrt(table["squares"].to_numpy() / np.sum(noise**2, axis=1))[:, None]
    return totals[:, None] / POINTS + noise


def flat_curves(design, outcome, seed=1):
    """Return one of `CASES`. R's estimates hold for every seed."""
    table = pd.read_csv(FOLDER / f"{design}.csv")
    covariates = table.filter(["session", "date", "x", "years"])
    if outcome == "exposed":
        covariates = covariates.assign(log_exposure=np.log(table["exposure"]))
    cells = _cells(table, outcome, np.random.default_rng(seed))
    own = ESTIMATES[(ESTIMATES["design"] == design) & (ESTIMATES["outcome"] == outcome)]
    return FlatCurves(
        gmfpca.Curves(cells, table["subject"], covariates=covariates),
        OUTCOMES[outcome] | {"formula": FORMULAS[design]},
        own.set_index("name")[["lme4", "glmmTMB"]],
    )
