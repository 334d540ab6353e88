"""The bands of `functional_cox`: the linear model's slope, and the additive model's surface."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gmfpca
from benchmarks.coverage.outcomes import Outcome, Setting, judge
from benchmarks.coverage.truth import bump, no_effect

GRID, ORDERS = np.linspace(0, 1, 60), np.arange(8)[:, None]
# Orthonormal cosines, the constant first, with SDs that fall as the power -0.75 of their number.
LOADINGS = np.cos(np.pi * ORDERS * GRID) * np.where(ORDERS, np.sqrt(2), 1) * (1 + ORDERS) ** -0.75
SLOPES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "sin(2 pi s), 300 subjects": (lambda s: np.sin(2 * np.pi * s), 300),
    "no effect, 300 subjects": (no_effect, 300),
    "a straight slope, 300 subjects": (lambda s: 2 * s - 0.5, 300),
    "a bump, 300 subjects": (lambda s: 1.5 * bump(s, 0.4, 0.12), 300),
    "cos(2 pi s), 100 subjects": (lambda s: np.cos(2 * np.pi * s), 100),
    "a smooth step, 2,000 subjects": (lambda s: np.tanh(6 * (s - 0.6)), 2000),
}


def _surface(fit: Any, values: np.ndarray, truth: np.ndarray) -> Outcome:
    estimate, reach = fit.surface(values), 1.96 * fit.surface_se(values)
    return judge(estimate - reach, estimate + reach, truth, joint=False)


def _slope(fit: Any, truth: np.ndarray) -> dict[str, Outcome]:
    pointwise, joint = (fit.coefficient_function(joint=kind) for kind in (False, True))
    return {
        "linear, pointwise": judge(pointwise["lower"], pointwise["upper"], truth, joint=False),
        "linear, joint": judge(joint["lower"], joint["upper"], truth),
        "null covariate": judge(*np.log(fit.table.loc["null", ["lower", "upper"]]), 0.0),
    }


def _linear(slope: np.ndarray, n_subjects: int, rng: np.random.Generator) -> dict[str, Outcome]:
    values, null = rng.normal(size=(n_subjects, 8)) @ LOADINGS, rng.normal(size=n_subjects)
    failure = rng.exponential(np.exp(-values @ slope / len(GRID)))
    censoring = rng.uniform(0, 1.6, n_subjects)
    curves = gmfpca.Curves(values, range(n_subjects), grid=GRID, covariates={"null": null})
    fit = partial(
        gmfpca.functional_cox, curves, np.minimum(failure, censoring), failure < censoring, "null"
    )
    linear, levels = fit(model="linear"), np.linspace(-2, 2, 8)
    surface = slope[:, None] * (levels - values.mean(axis=0)[:, None])
    return _slope(linear, slope) | {"additive, pointwise": _surface(fit(), levels, surface)}


def _additive(surface: str, rng: np.random.Generator) -> dict[str, Outcome]:
    simulated = gmfpca.simulate_survival(surface, n_subjects=2000, n_points=40, seed=rng)
    fit, truth = gmfpca.functional_cox(simulated.curves, "time", "event"), simulated.truth.surface
    return {"additive, pointwise": _surface(fit, truth.columns, truth)}


def _survey(rng: np.random.Generator) -> dict[str, Outcome]:
    """Sample 2 units in each of 15 strata; those who fail with a high morning are oversampled."""
    unit, slope = np.repeat(np.arange(30), 80), np.sin(2 * np.pi * GRID)
    values = (rng.normal(size=(len(unit), 8)) + 0.3 * rng.normal(size=(30, 8))[unit]) @ LOADINGS
    null = rng.normal(size=len(unit)) + 0.5 * rng.normal(size=30)[unit]
    # Units differ in how they are followed and in the null covariate's effect, which averages 0.
    risk = values @ slope / len(GRID) + 0.1 * rng.normal(size=30)[unit] * null
    failure = rng.exponential(np.exp(-risk))
    censoring = rng.uniform(0, 1.6, len(unit)) * rng.uniform(0.5, 1.5, 30)[unit]
    chance = np.where((failure < censoring) & (values[:, 10] > 0), 0.6, 0.25)
    table = {"null": null, "weight": 1 / chance, "stratum": unit // 2, "unit": unit % 2}
    table |= {"time": np.minimum(failure, censoring), "event": failure < censoring}
    curves = gmfpca.Curves(values, range(len(unit)), grid=GRID, covariates=table)
    sampled, survey = (
        curves[rng.random(len(unit)) < chance],
        gmfpca.Survey("weight", "stratum", "unit"),
    )
    fit = gmfpca.functional_cox(sampled, "time", "event", "null", model="linear", survey=survey)
    return _slope(fit, slope)


SETTINGS = [
    *(Setting(name, partial(_linear, f(GRID), n), 60) for name, (f, n) in SLOPES.items()),
    *(
        Setting(f"the surface {name}, 2,000 subjects", partial(_additive, name), 25)
        for name in ("xs", "x^3s", "sin(xs)")
    ),
    Setting("a stratified cluster sample of 800, drawn on the outcome", _survey, 150),
]
