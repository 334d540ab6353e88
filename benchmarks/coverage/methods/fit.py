"""The bands, intervals and score SDs of `fit`, `predict` and `sample`, with their defaults."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

import gmfpca
from benchmarks.coverage.methods.mfpca import EFFECTS, NULL_BY_VISIT
from benchmarks.coverage.outcomes import Outcome, Setting, judge, judge_terms
from benchmarks.coverage.truth import Design, Study, by_subject, marking, no_effect

BINARY, COUNTS = Design("binomial"), Design("poisson", n_subjects=60)
UNEVEN = (*np.linspace(0, 0.2, 45, endpoint=False), *np.linspace(0.2, 1, 15))
CURVES = {
    "binary": BINARY,
    "binary, level -2.5": replace(BINARY, level=-2.5),
    "binary, level -2.5, 600 subjects": replace(BINARY, level=-2.5, n_subjects=600),
    "binary, level -4.5, 150 subjects": replace(BINARY, level=-4.5, n_subjects=150),
    "binary, other shapes, level -3, 30% missing": replace(
        BINARY, shapes="other", level=-3, gap=0.3
    ),
    "binary, uneven grid": replace(BINARY, grid=UNEVEN),
    "binary, bouts": replace(BINARY, n_points=720, bouts=2),
    "Poisson, median 1.5": replace(COUNTS, level=0.4),
    "Poisson, median 55": replace(COUNTS, level=4),
    "Poisson, median 3,000": replace(COUNTS, level=8),
    "Poisson, uneven grid": replace(COUNTS, level=0.4, grid=UNEVEN),
    "Poisson, other shapes, 25 subjects": replace(COUNTS, shapes="other", n_subjects=25, level=3),
    "Poisson, bouts": replace(COUNTS, n_points=288, bouts=5, level=1),
    "negative binomial": Design("negative_binomial", level=1),
    "Gaussian": Design(),
    "Gaussian, bouts": Design(n_points=288, bouts=5),
}
COVARIATES = {
    "binary, covariates": replace(BINARY, covariates=EFFECTS | NULL_BY_VISIT),
    "binary, covariates, bouts": replace(
        BINARY, n_points=720, bouts=2, covariates=EFFECTS | NULL_BY_VISIT
    ),
    "binary, 5 subjects marked": replace(BINARY, covariates={"null": (marking(5), no_effect)}),
    "Poisson, 20 subjects, covariate": replace(
        COUNTS, n_subjects=20, level=2, covariates={"null": (by_subject, no_effect)}
    ),
}


def _first_score(fit: gmfpca.Fit, study: Study, name: str) -> Outcome:
    level = fit.levels[name]
    if not len(level.eigenvalues):
        return Outcome(0.0, np.nan)
    sign = np.sign(level.eigenfunctions[1] @ study.functions[name][0])
    score, reach = sign * level.scores[1], special.ndtri(0.975) * level.score_sd[1]
    return judge(score - reach, score + reach, study.scores[name][:, 0], joint=False)


def _curves(design: Design, rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    fit = gmfpca.fit(study.curves, design.family, n_jobs=1)
    return {
        "mean, joint": judge_terms(fit, study.terms)["Intercept, joint"],
        "linear predictor": judge(*fit.intervals(link=True), study.linear_predictor, joint=False),
        **{f"first {name} score": _first_score(fit, study, name) for name in fit.levels},
    }


def _covariates(design: Design, rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    fit = gmfpca.fit(study.curves, design.family, formula=study.formula, n_jobs=1)
    return judge_terms(fit, study.terms)


def _visit_effects(rng: np.random.Generator) -> dict[str, Outcome]:
    curves = BINARY.draw(rng).curves
    fit = gmfpca.fit(curves, "binomial", visit_effects=True, n_jobs=1)
    return judge_terms(fit, {f"visit[{curves.visit[0]}]": np.zeros(len(curves.grid))})


def _half_curves(rng: np.random.Generator) -> dict[str, Outcome]:
    fit, new = gmfpca.fit(BINARY.draw(rng).curves, "binomial", n_jobs=1), BINARY.draw(rng)
    unseen = new.curves.grid > 0.5
    edges = gmfpca.predict(fit, new.curves.mask(unseen), n_jobs=1).intervals(link=True)
    inside = (part[:, unseen] for part in (*edges, new.linear_predictor))
    return {"unseen half": judge(*inside, joint=False)}


def _sampled(rng: np.random.Generator) -> dict[str, Outcome]:
    study = BINARY.draw(rng)
    fit = gmfpca.fit(study.curves, "binomial", n_jobs=1)
    draws = gmfpca.sample(fit, draws=200, tune=100, chains=2, seed=rng, n_jobs=1).idata.posterior
    totals = {name: np.sum(np.array(draws[f"{name}_eigenvalue"]), axis=2) for name in fit.levels}
    return {
        f"{name} variance": judge(*np.quantile(own, [0.025, 0.975]), study.eigenvalues[name].sum())
        for name, own in totals.items()
    }


SETTINGS = [
    *(Setting(name, partial(_curves, design), 60) for name, design in CURVES.items()),
    *(Setting(name, partial(_covariates, design), 60) for name, design in COVARIATES.items()),
    Setting("binary, visit effects", _visit_effects, 60),
    Setting("binary, predict on half curves", _half_curves, 20),
    Setting("binary, sample", _sampled, 40),
]
