"""Smooth covariate effects in the global model."""

import numpy as np
import pytest

import gmfpca
from benchmarks.truths import with_covariates

FORMULA = "age + group + dose"
pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def fit_with(curves, family="binomial", formula=FORMULA, **options):
    return gmfpca.fit(curves, family, formula=formula, n_components=4, **options)


def replaced(curves, **columns):
    table = curves.covariates.assign(**columns)
    return gmfpca.Curves(curves.values, curves.subject, grid=curves.grid, covariates=table)


@pytest.mark.parametrize(
    ("family", "refine"),
    [("binomial", False), ("poisson", True), ("negative_binomial", False), ("gaussian", False)],
)
def test_effects_are_recovered_within_their_bands(family, refine):
    curves, effects, eta = with_covariates(family, 300, seed=0)
    fit = fit_with(curves, family, refine=refine)
    assert list(fit.coefficients.columns) == list(effects.columns[1:])
    lower, upper = (edge.to_numpy() for edge in fit.bands(0.999))
    assert ((lower < effects) & (effects < upper)).all(axis=None)
    assert (fit.se.to_numpy().mean(axis=0) < 0.45 * effects.abs().max()).all()
    assert np.mean((fit.linear_predictor() - eta) ** 2) < 0.2 * eta.var()


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_data_sets():
    errors = []
    for seed in range(14):
        curves, effects, _ = with_covariates("binomial", 80, seed, n_points=40)
        fit = fit_with(curves, knots=12)
        errors.append(
            (fit.coefficients.to_numpy() - effects.to_numpy()[:, 1:]) / fit.se.iloc[:, 1:]
        )
    spread = np.sqrt(np.mean(np.square(errors), axis=(0, 1)))
    assert ((spread > 0.75) & (spread < 1.25)).all(), spread
    assert (fit.bands(joint=True).upper > fit.bands(joint=False).upper).all(axis=None)


def test_a_covariates_unit_and_origin_change_only_its_coefficient():
    curves = with_covariates("binomial", 60, seed=1)[0]
    years = fit_with(curves)
    days = fit_with(replaced(curves, age=(curves.covariates.age - 60) * 365))
    np.testing.assert_allclose(days.coefficients.age * 365, years.coefficients.age, atol=1e-4)
    np.testing.assert_allclose(days.linear_predictor(), years.linear_predictor(), atol=0.01)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + twice", "twice"),
        ("gappy", "gappy"),
        ("weight", "weight"),
        ("constant", "constant"),
        ("0 + age", "intercept"),
    ],
)
def test_bad_covariates_are_named(formula, message):
    curves = with_covariates("binomial", 20, seed=2)[0]
    age = curves.covariates.age
    curves = replaced(curves, twice=2 * age, gappy=age.mask(age > 70), constant=3.0)
    with pytest.raises(gmfpca.InputError, match=message):
        fit_with(curves, formula=formula)
