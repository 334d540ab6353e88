"""The bands of `marginal`, with fewer splines than its defaults unless the name says otherwise."""

from dataclasses import replace
from functools import partial

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge
from benchmarks.coverage.samples import SampledDesign, survey_options
from benchmarks.coverage.truth import Design, by_subject, by_visit, no_effect


def _age(rng: np.random.Generator, subject: np.ndarray) -> np.ndarray:
    return rng.uniform(-1, 1, subject.max() + 1)[subject]


def _ageing(s: np.ndarray) -> np.ndarray:
    return 0.4 * np.cos(np.pi * s)


STANDARD = Design(covariates={"age": (_age, _ageing), "null": (by_subject, no_effect)})
BY_VISIT = {"age": (_age, _ageing), "null": (by_visit, no_effect)}
SMALL = {"knots": 12, "index_knots": 3}


def _run(design: Design, knots: dict[str, int], rng: np.random.Generator) -> dict[str, Outcome]:
    study = design.draw(rng)
    fit = gmfpca.marginal(study.curves, "age", "null", n_jobs=1, **knots, **survey_options(design))
    at = np.linspace(*fit.index_range, 11)
    mean = study.terms["Intercept"][:, None] + np.outer(study.terms["age"], at)
    return {
        f"{term}, {'joint' if joint else 'pointwise'}": judge(
            *fit.bands(term, at, joint=joint), truth, joint
        )
        for term, truth in (("Intercept", mean), ("null", 0))
        for joint in (True, False)
    }


SETTINGS = [
    Setting(name, partial(_run, design, knots), runs)
    for name, design, knots, runs in [
        ("100 subjects", STANDARD, SMALL, 100),
        (
            "survey of 300",
            SampledDesign(n_subjects=600, n_points=30, covariates=STANDARD.covariates),
            SMALL,
            60,
        ),
        ("25 subjects", replace(STANDARD, n_subjects=25), SMALL, 150),
        ("25 subjects, default knots", replace(STANDARD, n_subjects=25), {}, 40),
        (
            "25 subjects, other shapes, 30% missing, null varies by visit",
            Design(n_subjects=25, shapes="other", gap=0.3, covariates=BY_VISIT),
            SMALL,
            100,
        ),
    ]
]
