"""Every engine's density against a plain one, on small fits of every kind."""

import os
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gmfpca
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.arviz_compat import to_groups
from gmfpca.sampling.function import _target
from gmfpca.sampling.stan_build import find_cmdstan
from gmfpca.sampling.target import approximate
from gmfpca.sampling.whitened import Whitening

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")

PRIORS = {
    "default": (gmfpca.Prior(), stats.invgamma(1)),
    "inverse_gamma": (gmfpca.Prior(shape=3, scale=0.5), stats.invgamma(3, scale=0.5)),
    "half_cauchy": (gmfpca.Prior("half_cauchy", 0.2), stats.halfcauchy(0, 0.2)),
    "uniform": (gmfpca.Prior("uniform", 0.6), stats.uniform(0, 0.6)),
}
# name: family, prior, components, and whether the data are awkward (see `case`).
CASES = {
    "binary": ("binomial", "default", 2, False),
    "poisson": ("poisson", "default", 2, False),
    "trials": ("binomial", "half_cauchy", (2, 1), True),
    "exposure": ("poisson", "uniform", (1, 2), True),
    "negative_binomial": ("negative_binomial", "inverse_gamma", 2, True),
    "gaussian": ("gaussian", "half_cauchy", 2, True),
    "single_level": ("binomial", "uniform", 2, False),
    "no_subject_component": ("poisson", "default", (0, 2), False),
    "no_visit_component": ("binomial", "default", (2, 0), False),
}


def require_cmdstan():
    try:
        return find_cmdstan()
    except gmfpca.InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@cache
def case(name):
    """Awkward data have shuffled rows, text labels, unequal visits, missing cells, an empty curve,
    visit effects, a covariate, and their family's trials or exposure."""
    family, _, components, awkward = CASES[name]
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 21)
    n_subjects, n_visits = (40, 1) if name == "single_level" else (20, 3)
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    shapes = np.sqrt(2) * np.cos(np.pi * np.arange(1, 5)[:, None] * grid)
    eta = rng.normal(0, [0.9, 0.6], (n_subjects, 2))[subject] @ shapes[:2] + 0.3 * visit[:, None]
    eta += rng.normal(0, [0.7, 0.5], (len(subject), 2)) @ shapes[1:3]
    size, extra = np.ones(eta.shape, int), {}
    if awkward and family == "binomial":
        size = extra["trials"] = rng.integers(0, 6, eta.shape)
    elif awkward and family != "gaussian":
        size = extra["exposure"] = rng.uniform(0.5, 3, eta.shape)
    y = law_of_cells(family, eta, size, 2.0).rvs(random_state=rng).astype(float)
    rows, options = np.arange(len(y)), {}
    if awkward:
        y[rng.random(y.shape) < 0.15] = np.nan
        rows = rng.permutation(len(y))[:48]
        y[rows[5]] = np.nan
        options = {"visit_effects": True, "formula": "age"}
    curves = gmfpca.Curves(
        y[rows],
        [f"s{i}" for i in subject[rows]],
        visit[rows],
        grid=grid,
        covariates={"age": rng.normal(size=n_subjects)[subject[rows]]},
        **{key: value[rows] for key, value in extra.items()},
    )
    with warnings.catch_warnings(action="ignore", category=gmfpca.FitWarning):
        counts = np.broadcast_to(components, 2)
        options |= {"n_components": np.maximum(counts, 1).tolist(), "bin_width": 2}
        fit = gmfpca.fit(curves, family, **options)
    levels = dict(fit.levels)
    for level in (level for level, count in zip(levels, counts, strict=False) if not count):
        fields = vars(levels[level]).items()
        none = {key: value.T.iloc[:0].T for key, value in fields if hasattr(value, "iloc")}
        levels[level] = replace(levels[level], **none)
        fit = gmfpca.predict(replace(fit, levels=levels), curves)
    return fit


def prior_of(name):
    return PRIORS[CASES[name][1]]


def law_of_cells(family, eta, size, dispersion):
    if family == "binomial":
        return stats.binom(np.asarray(size, int), special.expit(eta))
    if family == "poisson":
        return stats.poisson(size * np.exp(eta))
    if family == "gaussian":
        return stats.norm(eta, np.sqrt(dispersion))
    return stats.nbinom(dispersion, dispersion / (dispersion + size * np.exp(eta)))


def plain_law(fit, draw):
    """Return the cells' law given a draw, from the fit's public members alone."""
    curves = fit.curves
    eta = np.tile(fit.mean.to_numpy(), (len(curves), 1))
    if fit.visit_effects is not None:
        eta += fit.visit_effects[list(curves.visit)].to_numpy().T
        eta += np.outer(curves.covariates["age"], fit.coefficients["age"])
    for name, level in fit.levels.items():
        if len(level.eigenvalues):
            unit = pd.factorize(curves.subject)[0] if name == "subject" else slice(None)
            eta += np.asarray(draw[f"{name}_score"])[unit] @ level.eigenfunctions.to_numpy().T
    size = next((s for s in (curves.trials, curves.exposure) if s is not None), 1)
    return law_of_cells(fit.family, eta, size, fit.dispersion or fit.noise_variance)


def plain_log_likelihood(fit, draw):
    law = plain_law(fit, draw)
    return (law.logpdf if fit.family == "gaussian" else law.logpmf)(fit.curves.values)


def plain_log_posterior(name, draw):
    """Return the log density of the scores and eigenvalues, in the model's own terms."""
    fit = case(name)
    total = np.nansum(plain_log_likelihood(fit, draw))
    for level in fit.levels:
        if f"{level}_score" in draw:
            variances = np.asarray(draw[f"{level}_eigenvalue"])
            total += stats.norm(0, np.sqrt(variances)).logpdf(draw[f"{level}_score"]).sum()
            total += prior_of(name)[1].logpdf(variances).sum()
    return total


def log_jacobian(name, draws):
    """Return that of the map from whitened scores and unbounded eigenvalues, up to a constant."""
    prior = prior_of(name)[0]
    target = _target(case(name), prior, 1, "sample")
    with Workers(1) as workers:
        whitening = Whitening.of(target, approximate(target, workers), workers)
    levels = [key for key in ("subject_eigenvalue", "visit_eigenvalue") if key in draws[0]]
    eigenvalues = np.array([np.concatenate([draw[key] for key in levels]) for draw in draws])
    total = np.log(eigenvalues) @ (1 + np.sum(whitening.once * whitening.power, axis=0))
    if prior.kind == "uniform":
        total += np.log1p(-eigenvalues / prior.scale).sum(axis=1)
    return total


@pytest.mark.parametrize("name", CASES)
def test_stan_density_is_the_plain_one(name):
    require_cmdstan()
    options = {"chains": 1, "tune": 20, "draws": 10, "seed": 1, "prior": prior_of(name)[0]}
    groups = to_groups(gmfpca.sample(case(name), engine="stan", **options).idata)
    draws = [groups["posterior"].isel(chain=0, draw=k) for k in range(10)]
    plain = [plain_log_posterior(name, draw) for draw in draws] + log_jacobian(name, draws)
    assert np.ptp(plain) > 1
    assert np.ptp(groups["sample_stats"]["lp"].to_numpy()[0] - plain) < 2e-3


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
@pytest.mark.parametrize("name", CASES)
def test_pymc_density_is_the_plain_one(name):
    model = gmfpca.pymc_model(case(name), prior=prior_of(name)[0])
    wanted = [key for key in model.named_vars if key.endswith(("_score", "_eigenvalue"))]
    outputs = [model.logp(), *model.replace_rvs_by_values([model[key] for key in wanted])]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    rng, densities, draws = np.random.default_rng(0), [], []
    for _ in range(4):
        point = {
            model.rvs_to_values[variable].name: rng.normal(
                size=[len(model.coords[dim]) for dim in model.named_vars_to_dims[variable.name]]
            )
            for variable in model.free_RVs
        }
        density, *values = evaluate(point)
        densities.append(density)
        draws.append(dict(zip(wanted, values, strict=True)))
    plain = [plain_log_posterior(name, draw) for draw in draws] + log_jacobian(name, draws)
    assert np.ptp(plain) > 1
    assert np.ptp(densities - plain) < 1e-5


def test_pymc_model_is_labelled_and_can_be_extended():
    import pymc as pm

    fit = case("trials")
    with gmfpca.pymc_model(fit, grid_step=2) as model:
        slope = pm.Normal("slope", dims="subject_component")
        outcome = np.zeros(len(model.coords["subject"]))
        pm.Normal("outcome", model["subject_score"] @ slope, observed=outcome, dims="subject")
    assert list(model.coords["subject"]) == list(fit.levels["subject"].scores.index)
    assert list(model.coords["point"]) == list(fit.curves.grid[::2])
    assert tuple(model.named_vars_to_dims["visit_score"]) == ("curve", "visit_component")
    assert [variable.name for variable in model.observed_RVs] == ["y", "outcome"]
