"""Simulated curves with covariates or shapes of our own, and errors against a known truth."""

import numpy as np
import pandas as pd

import gmfpca
from gmfpca.numerics.families import get_family


def mse(fit, truth):
    return np.mean((fit.linear_predictor() - truth.linear_predictor()) ** 2)


def ise(fit, truth):
    """Each eigenfunction's integrated squared error, up to its sign, subject level first."""
    errors = []
    for name, level in truth.levels.items():
        found, true = fit.levels[name].eigenfunctions.to_numpy(), level.eigenfunctions.to_numpy()
        errors += [np.min([np.mean((found - s * true) ** 2, axis=0) for s in (1, -1)], axis=0)]
    return np.concatenate(errors)


def with_covariates(family, n_subjects, seed, n_visits=4, n_points=60):
    """The paper's case 2, plus effects of `age` and `group` (by subject) and `dose` (by visit)."""
    rng = np.random.default_rng([seed, 1])
    base = gmfpca.simulate(
        family, n_subjects=n_subjects, n_visits=n_visits, n_points=n_points, case=2, seed=seed
    )
    s, subject = base.curves.grid, np.repeat(np.arange(n_subjects), n_visits)
    table = pd.DataFrame(
        {
            "age": rng.normal(60, 10, n_subjects)[subject],
            "group": rng.choice(["a", "b"], n_subjects)[subject],
            "dose": rng.normal(size=len(subject)),
        }
    )
    age = 0.03 * np.cos(np.pi * s)
    effects = pd.DataFrame(
        {
            "Intercept": -0.5 - 60 * age,
            "age": age,
            "group[T.b]": 0.6 * np.sin(2 * np.pi * s),
            "dose": 0.5 * np.exp(-(((s - 0.4) / 0.15) ** 2)),
        }
    )
    design = np.column_stack([np.ones(len(table)), table.age, table.group == "b", table.dose])
    eta = base.truth.linear_predictor() + design @ effects.to_numpy().T
    chosen = get_family(family)
    values = chosen.draw(rng, chosen.inverse_link(eta), 1, 1.0)
    return gmfpca.Curves(values, subject, grid=s, covariates=table), effects, eta
