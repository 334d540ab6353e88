"""What real days do to a fit: sparse nights, zero-inflated steps, and days without the device."""

import numpy as np
import pytest
from scipy import ndimage

import gmfpca

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def sparse_nights():
    """Smooth curves of variance 1.5 that plunge where they vanish, as most do at first."""
    rng, points = np.random.default_rng(0), np.arange(180)
    noise = ndimage.gaussian_filter1d(rng.normal(size=(450, 180)), 3, mode="wrap")
    values = noise / noise.std() + rng.normal(0, 0.7, (150, 1)).repeat(3, axis=0)
    start = rng.integers(50, 80, (450, 1)) * (rng.random((450, 1)) < 0.92)
    values -= 2 * (start > 0) * np.exp(-np.abs(points - start) / 3)
    return gmfpca.Curves(np.where(points < start, np.nan, values), np.arange(450) // 3)


def test_a_sparsely_observed_stretch_keeps_its_variance_and_mean(monkeypatch):
    def night(fit):
        variance = sum(lv.eigenfunctions**2 @ lv.eigenvalues for lv in fit.levels.values())
        return variance.max(), np.abs(fit.mean[:40]).max()

    variance, mean = night(gmfpca.mfpca(sparse_nights(), calibrate=False))
    assert variance < 4 and mean < 1.5
    monkeypatch.setattr("gmfpca.decomposition.imputation._MOST_GROWTH", 1e12)
    assert night(gmfpca.mfpca(sparse_nights(), calibrate=False))[0] > 10


@pytest.mark.slow
def test_masked_nhanes_nights(shared):
    counts = gmfpca.read_curves(shared / "data/nhanes_active_50plus.csv.gz", "SEQN", "day")[:800]
    quiet = ndimage.maximum_filter1d(counts.values, 121, axis=1) == 0
    curves = counts.mask(ndimage.maximum_filter1d(quiet, 121, axis=1))
    fit = gmfpca.fit(curves, "binomial", bin_width=30, periodic=True)
    level, night = fit.levels["subject"], slice(60, 300)
    assert level.eigenvalues.max() < 2 and level.initial_eigenvalues.max() < 4
    seen = ~np.isnan(curves.values[:, night])
    observed = curves.values[:, night][seen].mean()
    assert fit.fitted()[:, night][seen].mean() == pytest.approx(observed, rel=0.1)
    assert np.mean(1 / (1 + np.exp(-fit.mean[night]))) == pytest.approx(observed, abs=0.06)


def walks():
    """Steps: a walk happens or not, by the hour, and is then about as long at any hour."""
    rng, hours = np.random.default_rng(0), np.arange(24)
    odds = -1 + 2 * np.sin((hours - 8) * np.pi / 12) + rng.normal(size=(60, 1)).repeat(5, axis=0)
    walking = rng.random(odds.shape) < 1 / (1 + np.exp(-odds))
    return gmfpca.Curves(walking * rng.poisson(rng.gamma(3, 200, odds.shape)), np.arange(300) // 5)


def test_a_negative_binomial_that_loses_the_mean_gives_way_to_the_inflation():
    curves = walks()
    with pytest.warns(gmfpca.FitWarning, match="fitted mean departs"):
        gmfpca.fit(curves, "negative_binomial", calibrate=False, refine=False)
    with pytest.warns(gmfpca.FitWarning, match="does not describe these counts") as caught:
        fit = gmfpca.fit(curves, "negative_binomial")
    assert len(caught) == 1 and fit.family == "negative_binomial" and fit.inflation > 100
    np.testing.assert_allclose(fit.fitted().mean(0), curves.values.mean(0), rtol=0.2, atol=15)
    np.testing.assert_allclose(gmfpca.predict(fit, curves).fitted(), fit.fitted(), rtol=0.02)
    assert np.abs(gmfpca.bootstrap(fit, 2, seed=1).means - fit.mean.to_numpy()).mean() < 0.3


@pytest.mark.parametrize(
    ("family", "minutes"), [("negative_binomial", 10), ("negative_binomial", 60), ("poisson", 60)]
)
@pytest.mark.slow
def test_fitbit_sums_keep_their_mean(shared, family, minutes):
    curves = gmfpca.read_curves(shared / "data/fitbit_steps.csv.gz", "id", "day").coarsen(minutes)
    fit = gmfpca.fit(curves, family)
    hours = [np.nanmean(x.reshape(len(x), 24, -1), (0, 2)) for x in (fit.fitted(), curves.values)]
    np.testing.assert_allclose(*hours, rtol=0.15, atol=0.2 * minutes)
    assert fit.fitted().max() < np.nanmax(curves.values)
    assert any("curves are all zero" in note for note in fit.warnings)
    assert not any("departs" in note for note in fit.warnings)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_mean_that_the_splines_cannot_follow_is_warned_of(family):
    made = gmfpca.simulate(family, n_subjects=60, n_visits=3, n_points=96, seed=1).curves
    values = made.values.copy()
    values[:, 48:52] = 1 if family == "binomial" else values[:, 48:52] + 10
    with pytest.warns(gmfpca.FitWarning, match=r"fitted mean departs.*around 0\.5"):
        gmfpca.fit(made.with_values(values), family, knots=4, n_components=1)


@pytest.mark.parametrize(("intercept", "zeroed", "warned"), [(0, 5, True), (-5, 0, False)])
def test_all_zero_curves_are_named_unless_chance_explains_them(intercept, zeroed, warned):
    size = {"n_subjects": 40, "n_visits": 3, "n_points": 60}
    made = gmfpca.simulate("binomial", **size, intercept=intercept, seed=1).curves
    values = made.values.copy()
    values[7 : 7 + zeroed] = 0
    notes = gmfpca.fit(made.with_values(values), "binomial", n_components=1).warnings
    assert not values.any(axis=1).all()
    assert any("5 curves are all zero, the first in row 7" in note for note in notes) == warned
    assert any("all zero" in note for note in notes) == warned
