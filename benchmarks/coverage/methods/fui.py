"""The bands of `fui`."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special, stats

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge_terms
from benchmarks.coverage.samples import SampledDesign, survey_options
from benchmarks.coverage.truth import Design, bump, by_subject, by_visit, marking, no_effect

TERMS = {
    "trend": (by_subject, lambda s: 0.3 * np.cos(np.pi * s)),
    "peak": (by_visit, lambda s: 0.4 * bump(s, 0.4, 0.08)),
    "null": (by_visit, no_effect),
}
SUBJECT, VISIT = "(1 | subject)", "(1 | subject) + (1 | subject:visit)"
STANDARD = Design(covariates=TERMS, n_points=40)
NO_VISITS = replace(STANDARD, visit_variances=())
COUNTS = replace(STANDARD, family="poisson")
SLOPE = "(1 + null | subject)"
RARE_BINARY = replace(NO_VISITS, family="binomial", level=-3.5)
RARE_COUNTS = replace(COUNTS, level=-2.5)
FEW = Design(n_subjects=30, visit_variances=(0.25, 0.12), covariates=TERMS)


def _run(
    design: Design, random: str, rng: np.random.Generator, **options: int
) -> dict[str, Outcome]:
    study = design.draw(rng)
    formula = f"{study.formula} + {random}"
    fit = gmfpca.fui(
        study.curves, formula, design.family, n_jobs=1, seed=1, **options, **survey_options(design)
    )
    if design.family == "poisson" and random == SUBJECT and design.visit_variances:
        del study.terms["Intercept"]  # which then includes the visits' variation, with a warning
    return judge_terms(fit, study.terms)


def _published(family: str, rng: np.random.Generator) -> dict[str, Outcome]:
    """Run the bumpy setting (S2) of Cui, Leroux, Smirnova and Crainiceanu, with 50 subjects."""
    s, density = np.linspace(0, 1, 50), stats.norm.pdf
    slope = density(s, 0.2, 0.1) / 60 + density(s, 0.35, 0.1) / 200
    slope += density(s, 1, 0.07) / 60 - density(s, 0.65, 0.06) / 250
    intercept = 0.53 + 0.06 * np.sin(3 * np.pi * s) - 0.03 * np.sin(6.5 * np.pi * s)
    subject = np.repeat(np.arange(50), np.maximum(rng.poisson(5, 50), 1))
    x = rng.normal(0, 2, len(subject))
    fixed = intercept + np.outer(x, slope)
    shapes = np.array([1.5 - np.sin(2 * np.pi * s) - np.cos(2 * np.pi * s), np.sin(4 * np.pi * s)])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    random = (rng.normal(0, [np.sqrt(2), 1], (50, 2)) @ shapes)[subject]
    eta = fixed + 2 * random * fixed.std() / random.std()
    y = rng.normal(eta, eta.std()) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    curves = gmfpca.Curves(y, subject, grid=s, covariates={"x": x})
    fit = gmfpca.fui(curves, f"x + {SUBJECT}", family, n_jobs=1, seed=1)
    return judge_terms(fit, {"Intercept": intercept, "x": slope})


def _setting(
    name: str, design: Design, random: str = SUBJECT, runs: int = 200, **options: int
) -> Setting:
    return Setting(name, partial(_run, design, random, **options), runs)


SETTINGS = [
    _setting("Gaussian, 30 subjects", FEW),
    _setting("Gaussian, 30 subjects, no visit variation", replace(FEW, visit_variances=())),
    _setting("Gaussian, 8 subjects with 20 visits", replace(FEW, n_subjects=8, n_visits=20)),
    _setting(
        "Gaussian, other shapes, 30% missing, 6 subjects marked",
        replace(STANDARD, shapes="other", gap=0.3, covariates={"null": (marking(6), no_effect)}),
    ),
    _setting("binary, no visit variation", replace(NO_VISITS, family="binomial"), runs=100),
    _setting(
        "binary, bouts",
        replace(NO_VISITS, family="binomial", n_subjects=40, n_visits=8, bouts=2),
        runs=100,
    ),
    _setting("rare binary, mean of -3.5", RARE_BINARY, runs=100),
    _setting("rare binary, 1,000 subjects", replace(RARE_BINARY, n_subjects=1000), runs=60),
    _setting("rare binary, random slope", RARE_BINARY, SLOPE, runs=100),
    _setting(
        "rare binary, random slope, 400 subjects", replace(RARE_BINARY, n_subjects=400), SLOPE, 60
    ),
    _setting("rare binary, 50 resamples", RARE_BINARY, runs=40, n_boot=50),
    _setting("rare Poisson, mean of -2.5", replace(RARE_COUNTS, visit_variances=()), runs=100),
    _setting("rare Poisson, (1 | subject:visit)", RARE_COUNTS, VISIT, runs=100),
    _setting(
        "rare negative binomial",
        replace(RARE_COUNTS, family="negative_binomial", visit_variances=()),
        runs=60,
    ),
    _setting("Poisson, (1 | subject:visit)", COUNTS, VISIT, runs=100),
    _setting("Poisson, visit variation left out", COUNTS, runs=100),
    _setting("negative binomial", replace(NO_VISITS, family="negative_binomial"), runs=60),
    _setting(
        "survey of 300, Gaussian",
        SampledDesign(n_subjects=600, n_points=30, covariates=TERMS),
        runs=150,
    ),
    _setting(
        "survey of 300, binary",
        SampledDesign("binomial", 600, n_points=30, visit_variances=(), covariates=TERMS),
        runs=100,
    ),
    _setting("Gaussian, 30 subjects, 50 resamples", FEW, runs=60, n_boot=50),
]
SETTINGS += [
    Setting(f"{name}, the method's own simulation", partial(_published, family), 100)
    for name, family in (("Gaussian", "gaussian"), ("binary", "binomial"))
]
