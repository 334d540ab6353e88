"""The figures of docs/answers.md.

    python benchmarks/answers.py [means] [reliability] [glm] [choice] [nhanes] [--replicates N]

Shares come with their Monte Carlo standard errors.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, shared
from scipy import special

import gmfpca
from gmfpca.answers.means import Population

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.answer_designs import DESIGNS, averaged, draw
from benchmarks.coverage.outcomes import judge
from benchmarks.coverage.samples import SampledDesign, survey_options
from benchmarks.coverage.truth import Design, by_subject, by_visit

ALL = (None, None)
COVARIATES = {
    "group": (lambda rng, subject: (by_subject(rng, subject) > 0) * 1.0, lambda s: 0.6 * s),
    "weekend": (lambda rng, subject: (by_visit(rng, subject) > 0.5) * 1.0, lambda s: 0.3 - s),
}
WEEKEND_SHARE = special.ndtr(-0.5)
BOUTS = Design("binomial", n_points=48, bouts=5, gap=0.25, covariates=COVARIATES)
TWO_LEVELS = {
    "binary, bouts and gaps": BOUTS,
    "counts, bouts and gaps": replace(
        BOUTS, family="poisson", subject_variances=(0.4, 0.2, 0.1), visit_variances=(0.2, 0.1)
    ),
    "Gaussian, bouts and gaps, 30 subjects": replace(BOUTS, family="gaussian", n_subjects=30),
    "binary survey, bouts and gaps": SampledDesign(**vars(replace(BOUTS, n_subjects=400))),
}


def tally(name: str, run: Callable[[np.random.Generator], dict], replicates: int) -> None:
    """Print the mean of each of a setting's findings."""
    found = defaultdict(list)
    for seed in np.random.SeedSequence(25).spawn(replicates):
        for key, value in run(np.random.default_rng(seed)).items():
            found[key].append(value)
    error = {key: np.std(own, ddof=1) / np.sqrt(len(own)) for key, own in found.items()}
    row(name, *(f"{100 * np.mean(found[key]):.1f} ± {100 * error[key]:.1f}" for key in found))


def covers(table: pd.DataFrame, truth: np.ndarray) -> float:
    """Tell whether a band holds the whole truth."""
    return judge(table["lower"], table["upper"], truth).covered


def judge_means(fit: gmfpca.Fit, name: str, within: str, mean: Callable[..., np.ndarray]) -> dict:
    """Score a mean and two contrasts, as curves and as totals; ``mean`` takes covariates."""
    population = Population.of(fit)
    calls = {
        "mean": (partial(population.mean, {name: 1}), mean(**{name: 1})),
        **{
            key: (
                partial(population.contrast, {key: 1}, {key: 0}, False),
                mean(**{key: 1}) - mean(**{key: 0}),
            )
            for key in (name, within)
        },
    }
    found = {}
    for key, (call, truth) in calls.items():
        found[key] = covers(call(window=None), truth)
        found[f"{key} total"] = covers(call(window=ALL), truth.sum())
    return found


def two_level_means(design: Design, rng: np.random.Generator) -> dict:
    """Simulate subjects and visits."""
    study = design.draw(rng)
    variance = sum(study.eigenvalues[k] @ study.functions[k] ** 2 for k in study.functions)

    def mean(group: float = 0.5, weekend: float = WEEKEND_SHARE) -> np.ndarray:
        return sum(
            (group if g else 1 - group)
            * (weekend if w else 1 - weekend)
            * averaged(design.family, np.dot([1, g, w], list(study.terms.values())), variance)
            for g in (0, 1)
            for w in (0, 1)
        )

    options = {"formula": study.formula, "knots": 10, "n_jobs": 1, **survey_options(design)}
    return judge_means(gmfpca.fit(study.curves, design.family, **options), *COVARIATES, mean)


def other_means(design: str, rng: np.random.Generator) -> dict:
    """Simulate another design."""
    study = draw(design, rng, gap=0.25)
    fit = gmfpca.fit(study.curves, "binomial", formula=study.formula, knots=10, n_jobs=1)
    return judge_means(fit, "group", "x", study.mean)


def means(replicates: int) -> None:
    """Print the coverage of means and contrasts."""
    header("setting", "mean", "total", "between", "total", "within", "total")
    for name, design in TWO_LEVELS.items():
        tally(name, partial(two_level_means, design), replicates)
    for name in DESIGNS:
        tally(f"binary, {name}, gaps", partial(other_means, name), replicates)


def reliability(replicates: int) -> None:
    """Print the coverage of four visits' reliability; the truth is from 100,000 subjects."""
    header("setting", "coverage")
    for name, design in TWO_LEVELS.items():
        design = replace(design, covariates={}, subject_variances=design.visit_variances)
        large = Design(**vars(replace(design, n_subjects=100_000, n_visits=2, gap=0)))
        totals = large.draw(np.random.default_rng(0)).curves.values.sum(axis=1).reshape(-1, 2)
        one = np.corrcoef(totals.T)[0, 1]

        def run(rng: np.random.Generator, design: Design = design, one: float = one) -> dict:
            options = {"knots": 10, "n_jobs": 1, **survey_options(design)}
            fit = gmfpca.fit(design.draw(rng).curves, design.family, **options)
            return {"covered": covers(gmfpca.reliability(fit, 4), 4 * one / (1 + 3 * one))}

        tally(name, run, replicates)


def glm_run(rng: np.random.Generator) -> dict:
    """Regress three outcomes on noisy scores, with a null covariate correlated 0.6 with one."""
    study = Design("binomial", n_subjects=400, n_visits=3, n_points=24, gap=0.25).draw(rng)
    score, found = study.scores["subject"][:, 0], {}
    table = pd.DataFrame({"null": 0.6 * score + 0.8 * rng.normal(size=len(score))})
    table["gaussian"] = rng.normal(0.7 * score)
    table["binomial"] = rng.binomial(1, special.expit(0.7 * score))
    table["poisson"] = rng.poisson(rng.gamma(3, np.exp(0.7 * score) / 3))
    curves = study.curves.join(table.rename_axis("subject"))
    fit = gmfpca.fit(curves, "binomial", bin_width=3, n_components=(3, 2), n_jobs=1)
    shown = fit.levels["subject"].eigenfunctions.to_numpy()
    effect = shown @ (shown.T @ (0.7 * study.functions["subject"][0])) / len(shown)
    for family in ("gaussian", "binomial", "poisson"):
        model = partial(gmfpca.score_glm, fit, family, "null", family)
        found[family] = (glm := model()).table["p_value"]["null"] < 0.05
        found[f"{family} plain"] = model(calibrate=False).table["p_value"]["null"] < 0.05
        found[f"{family} band"] = covers(glm.coefficient_function(), effect)
    return found


def glm(replicates: int) -> None:
    """Print how often a null covariate is rejected, and the coverage of the effect's band."""
    parts = ("rejected", "uncalibrated", "band")
    header("", *(f"{kind}: {part}" for kind in ("continuous", "binary", "count") for part in parts))
    tally("400 subjects, 3 visits, gaps", glm_run, replicates)


def choice(replicates: int) -> None:
    """Print how often each design has the least held-out loss."""
    formulas = {"subject": "group + x"} | {name: own.formula for name, own in DESIGNS.items()}
    header("true design", "true one first", "true one within 2 se of the first")
    for truth, rival in [*((name, "subject") for name in DESIGNS), ("subject", "crossed")]:

        def run(rng: np.random.Generator, truth: str = truth, rival: str = rival) -> dict:
            curves = draw(rival, rng, scale=0) if truth == "subject" else draw(truth, rng)
            options = {"family": "binomial", "knots": 10, "n_jobs": 1}
            models = {name: options | {"formula": formulas[name]} for name in (truth, rival)}
            own = gmfpca.cross_validate(curves.curves, models, seed=rng).loc[truth]
            return {"first": not own.difference, "near": own.difference <= 2 * own.difference_se}

        tally(f"{truth}, against {rival}", run, max(replicates // 10, 2))


def nhanes(_: int) -> None:
    """Print the daily totals and the reliability of three days, beside the raw figures."""
    counts = gmfpca.read_curves(shared("data/nhanes_counts.csv.gz"), "SEQN", "day")
    counts = counts.join(gmfpca.read_table(shared("data/nhanes_subjects.csv.gz")))
    header("outcome", "figure", "estimate", "raw, by day", "raw, by subject")
    for family, curves in {"binomial": counts.threshold(100), "poisson": counts}.items():
        fit = gmfpca.fit(curves, family, formula="Gender", periodic=True)
        days = curves.table.assign(total=np.nansum(curves.values, axis=1, dtype=float))
        for sex in (None, "Female", "Male"):
            own = days[days["Gender"] == sex] if sex else days
            found = gmfpca.population_mean(fit, sex and {"Gender": sex}, window=ALL)["estimate"]
            figures = found.iloc[0], own["total"].mean(), own.groupby("subject").total.mean().mean()
            row(family, sex or "all", *map("{:,.1f}".format, figures))
        halves = []
        for seed in range(20):
            mixed = days[["subject", "total"]].sample(frac=1, random_state=seed)
            half = mixed.groupby("subject").cumcount() // 3
            cells = mixed[half < 2].groupby(["subject", half])["total"].agg(["mean", "size"])
            halves.append(cells["mean"][cells["size"] == 3].unstack().corr().iloc[0, 1])
        found = gmfpca.reliability(fit, 3)["estimate"].iloc[0]
        row(family, "reliability of 3 days", f"{found:.3f}", "", f"{np.mean(halves):.3f}")


if __name__ == "__main__":
    parts = {own.__name__: own for own in (means, reliability, glm, choice, nhanes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.replicates)
