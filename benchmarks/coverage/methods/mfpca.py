"""The bands of `mfpca`'s mean, covariate effects and visit effects."""

from dataclasses import replace
from functools import partial

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge_terms
from benchmarks.coverage.truth import Design, bump, by_subject, by_visit, marking, no_effect

NULL_BY_VISIT = {"null": (by_visit, no_effect)}
NULL_BY_SUBJECT = {"null": (by_subject, no_effect)}
EFFECTS = {
    "trend": (by_subject, lambda s: 0.3 * np.cos(np.pi * s)),
    "peak": (by_visit, lambda s: 0.4 * bump(s, 0.4, 0.05)),
    "ripple": (by_subject, lambda s: 0.08 * np.sin(8 * np.pi * s)),
}
DESIGNS = {
    "standard": Design(covariates=EFFECTS | NULL_BY_VISIT),
    "a quarter of each curve missing": Design(n_points=30, gap=0.25, covariates=NULL_BY_VISIT),
    "half of each curve missing": Design(n_points=30, gap=0.5, covariates=NULL_BY_VISIT),
    "5 subjects marked": Design(covariates={"null": (marking(5), no_effect)}),
    "2 subjects marked": Design(covariates={"null": (marking(2), no_effect)}),
    "20 subjects": Design(n_subjects=20, covariates=NULL_BY_SUBJECT),
    "40 subjects, 70% with one visit": Design(
        n_subjects=40, single_visit=0.7, covariates=NULL_BY_SUBJECT
    ),
    "other shapes, 30% missing, 8 subjects marked": Design(
        shapes="other", n_points=40, gap=0.3, covariates=EFFECTS | {"null": (marking(8), no_effect)}
    ),
    "bouts": Design(n_points=144, bouts=10, covariates=EFFECTS | NULL_BY_VISIT),
}


def _covariates(design: Design, rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    return judge_terms(gmfpca.mfpca(study.curves, formula=study.formula, n_jobs=1), study.terms)


def _visit_effects(rng: np.random.Generator) -> dict[str, Outcome]:
    curves = replace(DESIGNS["standard"], covariates={}, n_subjects=40).draw(rng).curves
    codes, labels = curves.visit.factorize()
    shifts = np.outer([0, 1, -1, 0], 0.4 * bump(curves.grid, 0.6))
    fit = gmfpca.mfpca(
        curves.with_values(curves.values + shifts[codes]), visit_effects=True, n_jobs=1
    )
    return judge_terms(fit, {f"visit[{labels[k]}]": shifts[k] for k in (0, 1)})


SETTINGS = [
    *(Setting(name, partial(_covariates, design)) for name, design in DESIGNS.items()),
    Setting("visit effects, 40 subjects", _visit_effects),
]
