"""The bands of `functional_cox`: the linear model's slope, and the additive model's surface."""

from collections.abc import Callable
from functools import partial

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


def _surface(fit: gmfpca.FunctionalCox, values: np.ndarray, truth: np.ndarray) -> Outcome:
    estimate, reach = fit.surface(values), 1.96 * fit.surface_se(values)
    return judge(estimate - reach, estimate + reach, truth, joint=False)


def _linear(slope: np.ndarray, n_subjects: int, rng: np.random.Generator) -> dict[str, Outcome]:
    values, null = rng.normal(size=(n_subjects, 8)) @ LOADINGS, rng.normal(size=n_subjects)
    failure = rng.exponential(np.exp(-values @ slope / len(GRID)))
    censoring = rng.uniform(0, 1.6, n_subjects)
    curves = gmfpca.Curves(values, range(n_subjects), grid=GRID, covariates={"null": null})
    fit = partial(
        gmfpca.functional_cox, curves, np.minimum(failure, censoring), failure < censoring, "null"
    )
    linear, levels = fit(model="linear"), np.linspace(-2, 2, 8)
    pointwise, joint = (linear.coefficient_function(joint=kind) for kind in (False, True))
    surface = slope[:, None] * (levels - values.mean(axis=0)[:, None])
    return {
        "linear, pointwise": judge(pointwise["lower"], pointwise["upper"], slope, joint=False),
        "linear, joint": judge(joint["lower"], joint["upper"], slope),
        "additive, pointwise": _surface(fit(), levels, surface),
        "null covariate": judge(*np.log(linear.table.loc["null", ["lower", "upper"]]), 0.0),
    }


def _additive(surface: str, rng: np.random.Generator) -> dict[str, Outcome]:
    simulated = gmfpca.simulate_survival(surface, n_subjects=2000, n_points=40, seed=rng)
    fit, truth = gmfpca.functional_cox(simulated.curves, "time", "event"), simulated.truth.surface
    return {"additive, pointwise": _surface(fit, truth.columns, truth)}


SETTINGS = [
    *(Setting(name, partial(_linear, f(GRID), n), 100) for name, (f, n) in SLOPES.items()),
    *(
        Setting(f"the surface {name}, 2,000 subjects", partial(_additive, name), 40)
        for name in ("xs", "x^3s", "sin(xs)")
    ),
]
