"""What the kept components leave out: rough curves, sparse curves, and too few components."""

from functools import cache

import numpy as np
import pytest

import gmfpca
from tests.helpers import designs

VARIANCES = np.arange(1, 16) ** -1.3


@cache
def rough(family):
    roots = [lambda grid, a=a: designs.cosines(grid, a * VARIANCES, 1) for a in (0.64, 0.36)]
    return designs.simulate("two", family, 150, 4, seed=1, n_points=100, roots=roots)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_many_small_components_are_covered_without_an_inflation(family):
    truth = rough(family)
    fit = gmfpca.fit(truth.curves, family, knots=20)
    assert fit.inflation == 1
    assert 0.92 < designs.coverage(fit, truth.predictor) < 0.98
    oracle = designs.error(designs.oracle(fit, truth), truth.predictor)
    assert designs.error(fit, truth.predictor) < 1.2 * oracle
    for name, level in fit.levels.items():
        whole = level.eigenvalues.sum() / level.retained
        assert whole == pytest.approx(truth.variances[name], rel=0.15)


def test_too_few_components_still_cover_and_say_what_they_hold():
    truth = rough("poisson")
    fit = gmfpca.fit(truth.curves, "poisson", knots=20, n_components=2)
    assert not fit.warnings
    assert 0.92 < designs.coverage(fit, truth.predictor) < 0.98
    for level in fit.levels.values():
        assert level.retained == pytest.approx(VARIANCES[:2].sum() / VARIANCES.sum(), abs=0.08)
    again = gmfpca.predict(fit, truth.curves)
    np.testing.assert_allclose(again.intervals(link=True), fit.intervals(link=True), atol=0.01)


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_six_points_a_curve_are_covered(family):
    truth = gmfpca.simulate(family, n_subjects=300, n_visits=4, n_points=101, case=2, seed=1)
    hidden = np.random.default_rng(1).random((1200, 101)).argsort(axis=1) >= 6
    fit = gmfpca.fit(truth.curves.mask(hidden), family)
    assert fit.diagnostics["global_model"]["converged"]
    # The variances are so uncertain here that one study's coverage has an SD of 2 points.
    assert 0.90 < designs.coverage(fit, truth.truth.linear_predictor()) < 0.99


@pytest.mark.slow
def test_a_clear_second_component_is_not_left_to_the_remainder():
    """Its direction is searched for beside the first, of which the search may bring any part."""
    variances = np.arange(1, 26) ** -1.3
    roots = [lambda grid, a=a: designs.cosines(grid, a * variances, 1) for a in (0.64, 0.36)]
    truth = designs.simulate("two", "poisson", 400, 5, seed=0, n_points=200, roots=roots)
    found = gmfpca.fit(truth.curves, "poisson").levels["subject"].eigenvalues[:3]
    np.testing.assert_allclose(found, 0.64 * variances[:3], rtol=3 * np.sqrt(2 / 400))


def test_overdispersion_without_bouts_leaves_single_curves_their_remainder():
    truth = rough("poisson")
    counts = 4 * np.random.default_rng(1).poisson(np.exp(truth.predictor) / 4)
    fit = gmfpca.fit(truth.curves.with_values(counts), "poisson", knots=20)
    assert fit.inflation == pytest.approx(4, rel=0.2)  # it may be 0.8 of what single cells show
    assert 0.92 < designs.coverage(fit, truth.predictor) < 0.98
    visits = fit.levels["visit"]
    whole = visits.eigenvalues.sum() / visits.retained
    assert whole == pytest.approx(truth.variances["visit"], rel=0.15)
