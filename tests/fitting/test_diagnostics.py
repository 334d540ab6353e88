"""Model checks, the comparison of bin widths, and the bootstrap."""

import numpy as np
import pytest

import gmfpca

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def simulate(family, n_subjects=100, n_points=80, seed=0, **options):
    return gmfpca.simulate(
        family, n_subjects=n_subjects, n_visits=4, n_points=n_points, seed=seed, **options
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gaussian"])
def test_a_true_model_passes_its_checks(family):
    curves = simulate(family, n_points=200).curves
    fit = gmfpca.fit(curves, family, n_components=4, refine=family == "poisson")
    checks = gmfpca.check_model(fit)
    assert not checks.warnings
    assert 0.8 < checks.dispersion < 1.1
    assert abs(checks.correlation) < 0.06
    np.testing.assert_allclose(checks.by_point["observed"], curves.values.mean(axis=0))
    np.testing.assert_allclose(checks.by_point["fitted"], fit.fitted().mean(axis=0))
    if family != "gaussian":
        assert checks.observed_zeros == pytest.approx(np.mean(curves.values == 0))
        assert checks.fitted_zeros == pytest.approx(checks.observed_zeros, abs=0.02)


def test_repeated_cells_are_found_as_leftover_correlation():
    curves = simulate("binomial").curves
    repeated = gmfpca.Curves(np.repeat(curves.values, 4, axis=1), curves.subject)
    with pytest.warns(gmfpca.FitWarning, match="score SDs and intervals are too small"):
        fit = gmfpca.fit(repeated, "binomial", n_components=4, calibrate=False)
    checks = gmfpca.check_model(fit)
    assert checks.correlation == pytest.approx(0.75, abs=0.06)
    assert checks.sd_inflation == pytest.approx(2, abs=0.3)
    assert "Warning: Neighbouring" in repr(checks)


def test_extra_zeros_show():
    curves = simulate("poisson", intercept=2.0).curves
    kept = np.random.default_rng(0).random(curves.values.shape) > 0.3
    fit = gmfpca.fit(gmfpca.Curves(curves.values * kept, curves.subject), "poisson", n_components=4)
    checks = gmfpca.check_model(fit)
    assert checks.observed_zeros > checks.fitted_zeros + 0.1


@pytest.mark.slow
def test_a_bin_that_blurs_the_components_is_not_recommended():
    curves = simulate("binomial", 200, 101).curves
    options = {"n_components": 4, "refine": False}
    comparison = gmfpca.compare_bin_widths(curves, "binomial", [0.04, 8, 0.3], **options)
    table = comparison.table
    assert comparison.recommended in (0.04, 8)
    assert table["points"].tolist() == [7, 9, 33]
    assert table["recommended"].sum() == 1
    assert table["held_out_loss"].idxmax() == table["visit_agreement"].idxmin() == 0.3
    alone = gmfpca.fit(curves, "binomial", bin_width=8, **options)
    np.testing.assert_array_equal(comparison.fits[8].linear_predictor(), alone.linear_predictor())
    assert table["visit_sssod"].iloc[1] == pytest.approx(alone.levels["visit"].sssod.mean())
    assert f"Recommended bin width: {comparison.recommended}" in repr(comparison)


@pytest.mark.parametrize(
    ("widths", "options", "message"),
    [([], {}, "widths"), ([4, 4], {}, "distinct"), ([4, 500], {}, "500"), ([4], {"x": 1}, "x is")],
)
def test_bad_comparisons_are_refused(widths, options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        gmfpca.compare_bin_widths(simulate("binomial", 10).curves, "binomial", widths, **options)


def test_an_sssod_ceiling_drops_the_rough_components():
    curves = simulate("poisson").curves
    level = gmfpca.fit(curves, "poisson", n_components=4, refine=False).levels["subject"]
    ceiling = np.sqrt(level.sssod[2] * level.sssod[3])
    fit = gmfpca.fit(curves, "poisson", n_components=4, max_sssod=(ceiling, None))
    assert [len(level.eigenvalues) for level in fit.levels.values()] == [2, 4]


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.slow
def test_bootstrap_spread_matches_sampling_theory(family):
    data = simulate(family, 200, 50, case=2)
    fit = gmfpca.fit(data.curves, family, n_components=4, knots=12)
    boot = gmfpca.bootstrap(fit, 30, seed=0)
    ratio = boot.means.std(axis=0) / fit.se["Intercept"]
    assert 0.7 < ratio.mean() < 1.3
    # The log of a variance from n normal scores has an SD near sqrt(2 / n).
    assert 0.07 < np.log(boot.eigenvalues["subject"][:, 0]).std() < 0.17
    for name, level in fit.levels.items():
        cosines = np.mean(boot.eigenfunctions[name] * level.eigenfunctions.to_numpy().T, axis=2)
        assert (cosines > 0).all() and (np.median(cosines, axis=0) > 0.9).all()
    lower, upper = boot.eigenfunction_bands("subject", 0.99)
    true = data.truth.levels["subject"].eigenfunctions[1]
    true = true * np.sign(true @ fit.levels["subject"].eigenfunctions[1])
    assert ((lower[1] < true) & (true < upper[1])).mean() > 0.9
    lower, upper = boot.eigenvalue_bands("subject", 0.99)
    assert lower[1] < 1 < upper[1]
    lower, upper = boot.mean_bands(0.99)
    assert ((lower < 0) & (upper > 0)).all()


@pytest.mark.slow
def test_bootstrap_depends_on_the_seed_alone():
    fit = gmfpca.fit(simulate("poisson", 30, 30).curves, "poisson", n_components=2, knots=8)
    one, two, other = (
        gmfpca.bootstrap(fit, 3, seed=seed, n_jobs=jobs).means
        for seed, jobs in [(1, 1), (1, 2), (2, 1)]
    )
    np.testing.assert_array_equal(one, two)
    assert not np.allclose(one, other)
