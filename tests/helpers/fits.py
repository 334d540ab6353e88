"""Small fits of every kind, shared by the tests of figures and reports."""

import dataclasses
import warnings
from functools import cache

import numpy as np

import gmfpca
from gmfpca import Curves
from tests.helpers import designs

LABELS = [r"$\nonsense{$", "<b>A&B</b>", "_café"]
PAPER = {"calibrate": False, "refine": False}
OPTIONS = {"bin_width": 4, "n_components": 2}


@cache
def simulated(family):
    return gmfpca.simulate(family, n_subjects=30, n_visits=3, n_points=24, seed=1).curves


def _like(curves, values=None, **options):
    values = curves.values if values is None else values
    return Curves(values, curves.subject, options.pop("visit", None), grid=curves.grid, **options)


def _trials():
    rng, curves = np.random.default_rng(0), simulated("gaussian")
    trials = rng.integers(2, 9, curves.values.shape)
    values = rng.binomial(trials, 1 / (1 + np.exp(-curves.values))).astype(float)
    values[rng.random(values.shape) < 0.1] = values[0] = np.nan
    return gmfpca.fit(_like(curves, values, trials=trials), "binomial", **OPTIONS)


def _exposure():
    curves = _like(simulated("poisson"), exposure=np.linspace(0.5, 2, 90))
    return gmfpca.fit(curves, "poisson", **OPTIONS)


def _labelled():
    rng = np.random.default_rng(0)
    dose, months, died = np.repeat([*rng.uniform(1, 9, (2, 30)), rng.random(30) < 0.7], 3, axis=1)
    covariates = {"_dose": dose, "months": months, "died": died}
    curves = _like(simulated("binomial"), visit=LABELS * 30, covariates=covariates)
    return gmfpca.fit(curves, "binomial", visit_effects=True, formula="_dose", **OPTIONS)


def _structured(**options):
    curves = _like(simulated("gaussian"), covariates={"room": np.arange(90) // 15})
    return gmfpca.sfpca(curves, "room/subject + visit", n_components=1, **options)


def _emptied(*names):
    fit = fit_of("gaussian")
    levels = dict(fit.levels)
    for name in names:
        fields = {
            field: getattr(levels[name], field).T.iloc[:0].T
            for field in (
                "eigenfunctions",
                "eigenvalues",
                "initial_eigenvalues",
                "scores",
                "score_sd",
            )
        }
        levels[name] = dataclasses.replace(levels[name], **fields)
    kept = np.repeat([name not in names for name in levels], (2, 3))
    first, second = np.triu_indices(5)
    covariance = fit.internals.score_covariance[:, kept[first] & kept[second]]
    internals = dataclasses.replace(fit.internals, score_covariance=covariance)
    return dataclasses.replace(fit, levels=levels, internals=internals)


def _of_design(kind, formula=None, **options):
    truth = designs.simulate(kind, "poisson", 12, 6, seed=1, n_points=16)
    formula = formula or truth.formula
    return gmfpca.fit(truth.curves, "poisson", formula=formula, knots=6, n_components=2, **options)


def _collapsed():
    fit = fit_of("nested")
    subject = fit.levels["subject"]
    subject = dataclasses.replace(subject, eigenvalues=subject.eigenvalues * [1e-7, 1])
    return dataclasses.replace(fit, levels={**fit.levels, "subject": subject})


KINDS = {
    "nested": lambda: _of_design("three"),
    "crossed": lambda: _of_design("crossed", "(1 | site) + (1 | date)"),
    "slopes": lambda: _of_design("slopes", "(1 + years | subject) + (0 + years | site)"),
    "collapsed": _collapsed,
    "trials": _trials,
    "exposure": _exposure,
    "labelled": _labelled,
    "negative binomial": lambda: gmfpca.fit(
        simulated("negative_binomial"), "negative_binomial", **OPTIONS
    ),
    "ordinal": lambda: gmfpca.fit(simulated("ordinal"), "ordinal", **OPTIONS),
    "quasi-Poisson": lambda: gmfpca.fit(simulated("quasi_poisson"), "quasi_poisson", **OPTIONS),
    "gaussian": lambda: gmfpca.mfpca(simulated("gaussian"), n_components=(2, 3)),
    "structured": _structured,
    "unsmoothed": lambda: _structured(smooth=False),
    "single level": lambda: gmfpca.fit(
        simulated("binomial")[::3], "binomial", bin_width=6, n_components=1
    ),
    "no subject components": lambda: _emptied("subject"),
    "no components": lambda: _emptied("subject", "visit"),
    "sampled": lambda: gmfpca.sample(fit_of("exposure"), draws=20, tune=20, chains=2, seed=1),
    "predicted": lambda: gmfpca.predict(fit_of("trials"), fit_of("trials").curves[:1]),
}


@cache
def fit_of(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfpca.FitWarning)
        return KINDS[kind]()


@cache
def widths():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfpca.FitWarning)
        return gmfpca.compare_bin_widths(simulated("poisson"), "poisson", [0.25, 2], n_components=2)
