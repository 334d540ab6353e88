"""Small fits of every kind for the samplers, and their plain likelihood."""

import os
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import gmfpca
from gmfpca.numerics.workers import Workers
from gmfpca.sampling.approximation import approximate
from gmfpca.sampling.external import whitening_of
from gmfpca.sampling.fits import target_of
from gmfpca.sampling.stan_build import find_cmdstan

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
    "ordinal": ("ordinal", "half_cauchy", 2, True),
    "quasi_poisson": ("quasi_poisson", "default", 2, True),
    "single_level": ("binomial", "uniform", 2, False),
    "no_subject_component": ("poisson", "default", (0, 2), False),
    "no_visit_component": ("binomial", "default", (2, 0), False),
    "nested": ("poisson", "half_cauchy", 2, True),
    "crossed": ("binomial", "inverse_gamma", 2, True),
    "slopes": ("binomial", "default", 2, True),
    "probit": ("binomial", "default", 2, True),
    "cloglog": ("binomial", "default", 2, False),
    "offset": ("gaussian", "default", 2, True),
}
FORMULAS = {
    "nested": "(1 | site/subject)",
    "crossed": "(1 | subject) + (1 | date)",
    "slopes": "(1 + years | subject)",
}
INFLATIONS = {"poisson": 2.5, "trials": 3.0, "negative_binomial": 2.0, "gaussian": 4.0}
INFLATIONS |= {"ordinal": 1.5, "quasi_poisson": 0.6}
LINKS = {"probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
CUTPOINTS = np.array([0, 0.8, 2.0])


def require_cmdstan():
    try:
        return find_cmdstan()
    except gmfpca.InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@cache
def case(name):
    """Awkward data have shuffled rows, text labels, unequal visits, missing cells, an empty curve,
    visit effects, a covariate, and their family's trials or exposure. No level has a remainder."""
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
    elif awkward and family not in ("gaussian", "ordinal"):
        size = extra["exposure"] = rng.uniform(0.5, 3, eta.shape)
    y = law_of_cells(family, eta, size, dispersion_for(family, 2.0)).rvs(random_state=rng) * 1.0
    rows, options = np.arange(len(y)), {}
    if awkward:
        y[rng.random(y.shape) < 0.15] = np.nan
        rows = rng.permutation(len(y))[:48]
        y[rows[5]] = np.nan
        options = {"visit_effects": True, "formula": "age"}
    covariates = {"age": rng.normal(size=n_subjects)[subject]}
    if name in LINKS:
        options["link"] = name
    offsets = {"offset": rng.normal(0, 0.3, y.shape)[rows]} if name in ("probit", "offset") else {}
    if name in FORMULAS:
        options["formula"] += f" + {FORMULAS[name]}"
        covariates |= {"site": subject % 6, "date": (subject + 2 * visit) % 7, "years": 2.0 * visit}
    curves = gmfpca.Curves(
        y[rows],
        [f"s{i}" for i in subject[rows]],
        visit[rows],
        grid=grid,
        covariates={key: value[rows] for key, value in covariates.items()},
        **{key: value[rows] for key, value in extra.items()},
    )
    with warnings.catch_warnings(action="ignore", category=gmfpca.FitWarning):
        counts = np.broadcast_to(components, 2)
        options["n_components"] = 2 if name in FORMULAS else np.maximum(counts, 1).tolist()
        fit = gmfpca.fit(curves, family, calibrate=False, bin_width=2, **options, **offsets)
        levels = {
            key: leading(own, counts[int(key != "subject")]) for key, own in fit.levels.items()
        }
        return gmfpca.predict(
            replace(fit, levels=levels, inflation=INFLATIONS.get(name, 1)), curves, **offsets
        )


def leading(level, count):
    """Return a level with only its first components, and no remainder."""
    tables = {key: own for key, own in vars(level).items() if hasattr(own, "iloc")}
    slopes = {key: own.iloc[:, :count] for key, own in level.slopes.items()}
    cut = {key: own.T.iloc[:count].T for key, own in tables.items()}
    return replace(level, **cut, slopes=slopes, remainder=None)


def approximated(fit, prior):
    """Return the target, its approximation and its whitening."""
    target = target_of(fit, prior, 1)
    with Workers(1) as workers:
        start = approximate(target, workers)
        return target, start, whitening_of(target, start, workers)


def prior_of(name):
    return PRIORS[CASES[name][1]]


def dispersion_for(family, number):
    return CUTPOINTS if family == "ordinal" else number


class Classes:
    """The cumulative logit, by differences of its distribution function."""

    def __init__(self, eta, cutpoints):
        self.below = special.expit(np.r_[-np.inf, cutpoints, np.inf] - np.asarray(eta)[..., None])
        self.shares = np.diff(self.below)

    def rvs(self, random_state):
        return np.sum(self.below[..., 1:] < random_state.random(self.below[..., :1].shape), -1)

    def logpmf(self, y):
        own = np.asarray(y)[..., None] == np.arange(self.shares.shape[-1])
        return np.sum(own * np.log(self.shares), -1) + 0 * y


class Amounts:
    """Poisson's likelihood, for fractions too and less its value at a perfect fit."""

    def __init__(self, mean):
        self.mean = mean

    def rvs(self, random_state):
        return 0.7 * random_state.poisson(self.mean / 0.7)

    def logpmf(self, y):
        return special.xlogy(y, self.mean) - special.xlogy(y, y) + y - self.mean


def law_of_cells(family, eta, size, dispersion):
    if family == "ordinal":
        return Classes(eta, dispersion)
    if family == "quasi_poisson":
        return Amounts(size * np.exp(eta))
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
            scores = np.asarray(draw[f"{name}_score"])[level.unit_of_curve]
            eta += scores @ level.eigenfunctions.to_numpy().T
            for slope, functions in level.slopes.items():
                eta += curves.covariates[[slope]].to_numpy() * scores @ functions.to_numpy().T
    eta += 0 if fit.offset is None else fit.offset
    if fit.link in LINKS:
        return stats.binom(1 if curves.trials is None else curves.trials, LINKS[fit.link](eta))
    size = next((s for s in (curves.trials, curves.exposure) if s is not None), 1)
    extra = fit.cutpoints if fit.family == "ordinal" else fit.dispersion or fit.noise_variance
    return law_of_cells(fit.family, eta, size, extra)


def plain_log_likelihood(fit, draw):
    law = plain_law(fit, draw)
    return (law.logpdf if fit.family == "gaussian" else law.logpmf)(
        fit.curves.values
    ) / fit.inflation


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


def as_draw(fit, target, whitening, eigenvalues, z):
    """Return the labelled draw that z stands for."""
    scores, data, draw = whitening.scores(eigenvalues, z) * whitening.sd, target.data[0], {}
    by_level = np.split(eigenvalues, np.cumsum(target.counts)[:-1])
    for k, (name, level) in enumerate(fit.levels.items()):
        if target.counts[k]:
            units = level.unit_of_curve[data.rows[data.levels.groupings[k].first]]
            draw[f"{name}_score"] = scores[whitening.layout.numbers[k]][np.argsort(units)]
            draw[f"{name}_eigenvalue"] = by_level[k]
    return draw


def linear_part(whitening, eigenvalues):
    """Return the matrix that takes z to the scores, less a constant."""
    size = len(whitening.mean)
    columns = np.array([whitening.scores(eigenvalues, z) for z in np.eye(size + 1, size)]).T
    return columns[:, :-1] - columns[:, -1:]
