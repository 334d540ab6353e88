"""One small case of every method. Released records bear these names, so keep them."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd

import gmfpca

OPTIONS = {"bin_width": 4, "n_components": 2, "knots": 6, "n_jobs": 1}
FORMULA = "scale(age) + sex + np.log(`body mass`):C(site, contr.sum) + I(age > 60)"


def curves(family, n_subjects=24, seed=1, **changes):
    """Three dated visits a subject, with covariates of several types and some missing cells."""
    simulated = gmfpca.simulate(
        family, n_subjects=n_subjects, n_visits=3, n_points=20, case=2, seed=seed
    ).curves
    values, rng = np.array(simulated.values, float), np.random.default_rng(seed)
    values[4, 5:9] = np.nan
    person, day = np.divmod(np.arange(len(values)), 3)
    covariates = {
        "age": rng.uniform(40, 80, n_subjects)[person],
        "sex": pd.Categorical(["m", "f"])[person % 2],
        "body mass": rng.integers(50, 100, n_subjects)[person],
        "site": np.array(["north", "south", "west"])[person % 3],
        "months": rng.exponential(50, n_subjects)[person],
        "died": (rng.random(n_subjects) < 0.7)[person],
    }
    arguments = {
        "values": values,
        "subject": pd.Series([f"{k:03}" for k in person], name="id"),
        "visit": [dt.date(2024, 3, 1 + k) for k in day],
        "covariates": covariates,
    }
    return gmfpca.Curves(**(arguments | changes))


def _with_trials():
    rng, latent = np.random.default_rng(0), np.nan_to_num(curves("gaussian").values)
    trials = rng.integers(2, 9, latent.shape)
    return curves("gaussian", values=rng.binomial(trials, 1 / (1 + np.exp(-latent))), trials=trials)


def _fit(data, family, **options):
    return gmfpca.fit(data, family, **(OPTIONS | options))


def _sampled():
    options = {"log_likelihood": True, "posterior_predictive": True, "n_jobs": 1}
    return gmfpca.sample(result("exposure"), draws=8, tune=10, chains=2, seed=3, **options)


def _cohort():
    return curves("gaussian", n_subjects=80)


def _surveyed():
    cohort = _cohort()
    person = cohort.subject.factorize()[0]
    design = {"w": 1.0 + person % 4, "h": person % 5, "u": person // 5 % 4}
    covariates = cohort.covariates.assign(**design)
    return gmfpca.Curves(cohort.values, cohort.subject, cohort.visit, covariates=covariates)


def _transformed_cox(transform, **options):
    return gmfpca.functional_cox(
        _cohort(), "months", "died", "sex", transform=transform, basis_size=4, **options
    )


FITS = {
    "binary": lambda: _fit(curves("binomial"), "binomial", periodic=True),
    "trials": lambda: _fit(_with_trials(), "binomial"),
    "exposure": lambda: _fit(curves("poisson", exposure=np.linspace(0.5, 2, 72)), "poisson"),
    "negative_binomial": lambda: _fit(curves("negative_binomial"), "negative_binomial"),
    "mfpca": lambda: gmfpca.mfpca(_cohort(), n_components=2, knots=6),
    "single_level": lambda: _fit(curves("poisson", n_subjects=40)[::3], "poisson"),
    "refined": lambda: _fit(curves("poisson"), "poisson", refine=True),
    "formula": lambda: _fit(curves("binomial"), "binomial", formula=FORMULA, visit_effects=True),
    "spline_formula": lambda: gmfpca.mfpca(
        _cohort(), n_components=2, knots=6, formula="bs(age, df=4) + poly(months, 2)"
    ),
    "sampled": _sampled,
    "predicted": lambda: gmfpca.predict(result("formula"), curves("binomial", 3, seed=2)),
    "sfpca": lambda: gmfpca.sfpca(curves("gaussian"), "site/id + visit", n_components=1, knots=6),
    # Since 0.2.0:
    "ordinal": lambda: _fit(curves("ordinal"), "ordinal"),
    "quasi_poisson": lambda: _fit(curves("quasi_poisson"), "quasi_poisson"),
    "paper": lambda: _fit(curves("binomial"), "binomial", calibrate=False, refine=False),
    "rotated": lambda: gmfpca.rotate(result("exposure")),
    "surveyed": lambda: gmfpca.mfpca(_surveyed(), n_components=2, knots=6, survey=result("survey")),
}
OTHERS = {
    "curves": lambda: curves("poisson"),
    "level": lambda: result("binary").levels["subject"],
    "bands": lambda: result("formula").bands(),
    "prior": lambda: gmfpca.Prior("half_cauchy", 2.0),
    "simulation": lambda: gmfpca.simulate_activity(n_subjects=4, n_days=2, seed=1),
    "truth": lambda: result("simulation").truth,
    "true_level": lambda: result("truth").levels["subject"],
    "survival": lambda: gmfpca.simulate_survival(n_subjects=30, n_points=12, seed=1),
    "survival_truth": lambda: result("survival").truth,
    "local_fits": lambda: gmfpca.local_fits(curves("poisson"), "poisson", bin_width=4),
    "bin_widths": lambda: gmfpca.compare_bin_widths(
        curves("poisson"), "poisson", [2, 6], n_components=2, knots=6
    ),
    "checks": lambda: gmfpca.check_model(result("exposure")),
    "bootstrap": lambda: gmfpca.bootstrap(result("mfpca"), 20, seed=1, n_jobs=1),
    "fui": lambda: gmfpca.fui(_cohort(), "age + sex + (1 | id)", knots=6),
    "marginal": lambda: gmfpca.marginal(_cohort(), "age", "sex", knots=6, index_knots=3),
    "score_cox": lambda: gmfpca.score_cox(result("mfpca"), "months", "died", "age + sex"),
    "cox_comparison": lambda: result("score_cox").compare(),
    "linear_cox": lambda: gmfpca.functional_cox(_cohort(), "months", "died", model="linear"),
    "functional_cox": lambda: gmfpca.functional_cox(
        _cohort(), "months", "died", "age", basis_size=4
    ),
    # Since 0.2.0:
    "survey": lambda: gmfpca.Survey("w", "h", "u").of_sample(_surveyed().covariates[::3]),
    "prepared": lambda: curves("poisson").mask(np.eye(72, 20, dtype=bool)),
    "survey_cox": lambda: gmfpca.score_cox(
        result("surveyed"), "months", "died", "age + strata(sex)", survey=result("survey")
    ),
    "visit_cox": lambda: gmfpca.score_cox(
        result("mfpca"), "months", "died", "age", features=["subject_1", "visit_1_sd"]
    ),
    "quantile_cox": lambda: _transformed_cox("quantile", given="age"),
    "standardised_cox": lambda: _transformed_cox("standardised"),
    "cumulative_cox": lambda: _transformed_cox("cumulative"),
}


@cache
def result(name):
    return (FITS | OTHERS)[name]()
