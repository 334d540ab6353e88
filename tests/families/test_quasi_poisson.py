"""Non-negative measurements: their unit, their scale, and their likeness to counts."""

from functools import cache

import numpy as np
import pytest

import gmfpca
from tests.helpers import bouts
from tests.helpers.equality import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning", "error::RuntimeWarning")


@cache
def study():
    size = {"n_subjects": 100, "n_visits": 4, "n_points": 60}
    return gmfpca.simulate("quasi_poisson", **size, case=2, intercept=1, dispersion=3, seed=0)


@cache
def fitted(unit=1.0, **options):
    curves = study().curves.with_values(unit * study().curves.values)
    return gmfpca.fit(curves, "quasi_poisson", **options)


def test_the_scale_is_recovered_and_intervals_cover():
    fit, true = fitted(), study().truth.linear_predictor()
    lower, upper = fit.intervals(link=True)
    assert np.mean(fit.curves.values == 0) > 0.1
    # A few large values set the scale that a sample shows: 2.6 to 3.2 over six seeds, for 3.
    shown = np.sum((fit.curves.values - np.exp(true)) ** 2) / np.exp(true).sum()
    assert fit.inflation == pytest.approx(shown, rel=0.12)
    assert 0.91 < np.mean((lower < true) & (true < upper)) < 0.97
    assert not fit.warnings


@pytest.mark.parametrize("unit", [1e-4, 1e5])
@pytest.mark.parametrize("options", [{}, {"calibrate": False, "refine": False, "n_components": 3}])
def test_a_change_of_unit_moves_the_mean_and_nothing_else(unit, options):
    fit, other = fitted(**options), fitted(unit, **options)
    np.testing.assert_allclose(other.mean, fit.mean + np.log(unit), atol=1e-3)
    np.testing.assert_allclose(other.se, fit.se, rtol=1e-3)
    assert other.inflation == pytest.approx(unit * fit.inflation, rel=1e-3)
    assert other.warnings == fit.warnings
    for one, two in zip(fit.levels.values(), other.levels.values(), strict=True):
        for part in ("eigenvalues", "eigenfunctions", "scores", "score_sd"):
            np.testing.assert_allclose(getattr(two, part), getattr(one, part), atol=5e-3)
    checks = [gmfpca.check_model(each) for each in (fit, other)]
    assert checks[1].sd_inflation == pytest.approx(checks[0].sd_inflation, rel=1e-3)


def test_bursty_counts_fit_as_calibrated_poisson_ones():
    counts = bouts.fitted("poisson")
    fit = gmfpca.fit(counts.curves, "quasi_poisson")
    assert fit.inflation == pytest.approx(counts.inflation, rel=0.05)
    np.testing.assert_allclose(fit.linear_predictor(), counts.linear_predictor(), atol=0.15)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_a_fit_predicts_rotates_imputes_and_saves_in_its_unit(unit, tmp_path):
    fit, hidden = fitted(unit), np.zeros((400, 60), bool)
    for same in (gmfpca.predict(fit, fit.curves), gmfpca.rotate(fit)):
        np.testing.assert_allclose(same.intervals(link=True), fit.intervals(link=True), atol=0.03)
    hidden[::2, 20:35] = True
    filled = gmfpca.impute(gmfpca.predict(fit, fit.curves.mask(hidden)), 39, seed=0)
    totals = np.array([curves.values[::2].sum(axis=1) for curves in filled])
    true = fit.curves.values[::2].sum(axis=1)
    assert 0.89 < np.mean((totals.min(axis=0) <= true) & (true <= totals.max(axis=0))) < 0.99
    gmfpca.save(fit, tmp_path / "fit.nc")
    assert_same(gmfpca.load(tmp_path / "fit.nc"), fit)


def test_errors_lead_to_the_right_family():
    curves = study().curves
    with pytest.raises(gmfpca.InputError, match="quasi_poisson"):
        gmfpca.fit(curves, "poisson")
    with pytest.raises(gmfpca.InputError, match=r"0 or more.*gaussian"):
        gmfpca.fit(curves.with_values(curves.values - 1), "quasi_poisson")
    with pytest.raises(gmfpca.InputError, match="fui has no"):
        gmfpca.fui(curves, "1 + (1 | subject)", "quasi_poisson")
