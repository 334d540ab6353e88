"""The variance inflation, the supported components, and honest SDs, against known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import gmfpca
from benchmarks.coverage.truth import Design
from benchmarks.truths import hidden_hours, sd_ratios
from tests.helpers.bouts import fitted, study

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def covered(fit, truth):
    lower, upper = fit.intervals(link=True)
    return np.mean((lower < truth) & (truth < upper))


def counts(fit):
    return [len(level.eigenvalues) for level in fit.levels.values()]


def draw(**design):
    return Design(**design).draw(np.random.default_rng(1))


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_bouts_get_true_intervals_variances_and_components(family):
    fit, truth = fitted(family), study(family)
    assert fit.inflation > 1.5 and counts(fit) == [3, 2] and not fit.warnings
    assert 0.92 < covered(fit, truth.linear_predictor) < 0.97
    for name, level in fit.levels.items():
        assert level.eigenvalues.sum() == pytest.approx(truth.scores[name].var(0).sum(), rel=0.1)
    assert f"Variance inflation {fit.inflation:.1f}" in fit.summary()


def test_the_inflation_is_the_long_run_variance_of_gaussian_noise():
    memories = np.array([0, 0.6, 0.93]) ** 5
    long_run = np.mean((1 + memories) / (1 - memories))
    assert fitted("gaussian").inflation == pytest.approx(long_run, rel=0.12)
    assert fitted("gaussian").noise_variance == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.slow
def test_repeating_every_cell_gives_that_inflation_and_the_same_sds(family):
    curves = draw(family=family).curves
    repeated = gmfpca.Curves(np.repeat(curves.values, 4, axis=1), curves.subject)
    # The repeats make steps, which would get knots of their own.
    options = {"n_components": (3, 2), "knots": 35}
    once, often = (gmfpca.fit(own, family, **options) for own in (curves, repeated))
    assert once.inflation == 1
    assert often.inflation == pytest.approx(4, rel=0.1)
    for name, level in once.levels.items():
        np.testing.assert_allclose(often.levels[name].score_sd.mean(), level.score_sd.mean(), 0.07)


def test_predicted_sds_are_calibrated_where_the_papers_are_not():
    new = study("binomial", seed=1).curves
    paper = gmfpca.fit(
        study("binomial").curves, "binomial", n_components=(3, 2), calibrate=False, refine=False
    )
    ours, theirs = (
        sd_ratios(gmfpca.predict(fit, new), gmfpca.predict(fit, new.mask(hidden_hours(new))))
        for fit in (fitted("binomial"), paper)
    )
    assert paper.inflation == 1 and min(theirs) > 1.2
    assert min(ours) > 0.8 and max(ours) < 1.1


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gaussian"])
def test_missing_components_are_not_taken_for_bouts(family):
    curves = draw(family=family, level=1).curves
    assert gmfpca.fit(curves, family, n_components=1).inflation == 1


@pytest.mark.parametrize(
    ("subject", "visit"), [((1, 0.5, 0.25), (0.6, 0.3)), ((), (0.6, 0.3)), ((1,), ()), ((), ())]
)
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_level_keeps_what_the_data_support(family, subject, visit, tmp_path):
    curves = draw(family=family, subject_variances=subject, visit_variances=visit).curves
    fit = gmfpca.fit(curves, family)
    assert counts(fit) == [len(subject), len(visit)] and fit.inflation == 1
    assert bool(fit.warnings) == (subject == visit == ())
    gmfpca.save(gmfpca.rotate(fit), tmp_path / "fit.nc")
    again = gmfpca.predict(gmfpca.load(tmp_path / "fit.nc"), curves)
    np.testing.assert_allclose(again.fitted(), fit.fitted(), atol=0.02)
    assert "Level visit" in again.summary()


def test_a_given_rule_keeps_its_meaning_level_by_level():
    curves = draw(family="binomial").curves
    paper = counts(gmfpca.fit(curves, "binomial", calibrate=False, refine=False, knots=12))
    assert counts(gmfpca.fit(curves, "binomial", explained=0.95, knots=12)) == paper
    assert counts(gmfpca.fit(curves, "binomial", n_components=(None, 4), knots=12)) == [3, 4]


def test_gaussian_units_change_nothing_else():
    curves, fit = study("gaussian").curves, fitted("gaussian")
    other = gmfpca.fit(curves.with_values(1e4 * curves.values - 3e5), "gaussian")
    assert other.inflation == pytest.approx(fit.inflation, rel=1e-3)
    np.testing.assert_allclose(other.se / 1e4, fit.se, rtol=1e-2)
    for theirs, ours in zip(other.intervals(), fit.intervals(), strict=True):
        np.testing.assert_allclose((theirs + 3e5) / 1e4, ours, atol=1e-2)


def test_mfpca_calibrates_its_scores_and_keeps_its_components():
    truth, options = study("gaussian"), {"n_components": (3, 2)}
    with pytest.warns(gmfpca.FitWarning, match="calibrate the fit"):
        plain = gmfpca.mfpca(truth.curves, calibrate=False, **options)
    fit = gmfpca.mfpca(truth.curves, calibrate=True, **options)
    assert fit.levels["visit"].eigenfunctions.equals(plain.levels["visit"].eigenfunctions)
    assert covered(plain, truth.linear_predictor) < 0.8 < 0.9 < covered(fit, truth.linear_predictor)


@pytest.mark.parametrize("n_components", [4, None])
def test_smooth_noise_is_calibrated_with_few_components_or_many(n_components):
    truth = draw(n_subjects=150, n_points=96)
    noise = ndimage.gaussian_filter1d(
        truth.curves.values - truth.linear_predictor, 1.5, mode="wrap"
    )
    curves = truth.curves.with_values(truth.linear_predictor + noise)
    new, ratios = curves[400:], []
    for calibrate in (True, False):
        fit = gmfpca.mfpca(curves[:400], n_components=n_components, calibrate=calibrate)
        fit.diagnostics.pop("estimated_from", None)  # the ratio holds the functions fixed
        parts = new, new.mask(hidden_hours(new))
        ratios.append(max(sd_ratios(*(gmfpca.predict(fit, part) for part in parts))))
    assert 0.8 < ratios[0] < 1.25 and ratios[1] > 1.4


def test_many_components_on_white_noise_have_no_inflation():
    assert gmfpca.mfpca(draw().curves, n_components=15, calibrate=True).inflation == 1


def test_new_curves_with_stronger_bouts_are_warned_of():
    curves = study("binomial", seed=1).curves
    with pytest.warns(gmfpca.FitWarning, match="more than the fit's inflation allows"):
        gmfpca.predict(fitted("binomial"), curves.with_values(curves.values[:, ::24].repeat(24, 1)))


@pytest.mark.slow
def test_with_large_counts_sds_include_the_error_of_the_functions():
    errors, bare = [], []
    for seed in range(6):
        truth = Design("poisson", n_subjects=30, level=8).draw(np.random.default_rng(seed))
        fit = gmfpca.fit(truth.curves, "poisson", n_components=(3, 2))
        level = fit.levels["subject"]
        sign = np.sign(level.eigenfunctions[1] @ truth.functions["subject"][0])
        errors += list((sign * level.scores[1] - truth.scores["subject"][:, 0]) / level.score_sd[1])
        without = replace(fit, internals=replace(fit.internals, function_covariance=None))
        bare.append([covered(own, truth.linear_predictor) for own in (fit, without)])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
    whole, conditional = np.mean(bare, axis=0)
    assert conditional < 0.935 < whole < 0.97


def test_the_mean_of_rare_events_is_not_biased():
    truth = draw(family="binomial", level=-4.5, n_subjects=600)
    fit = gmfpca.fit(truth.curves, "binomial")
    assert abs(np.mean(fit.mean - truth.linear_predictor.mean(axis=0))) < 0.1
    assert fit.levels["visit"].eigenvalues.sum() == pytest.approx(0.9, rel=0.2)


def test_real_minutes_are_calibrated(shared):
    curves = gmfpca.read_curves(shared / "data/fitbit_steps.csv.gz", "id", "day")
    new = np.arange(len(curves)) % 3 == 0
    fit = gmfpca.fit(curves[~new], "poisson", bin_width=30, periodic=True)
    # Among 33 subjects one choice of hours gives a ratio only to about 0.07.
    parts = [curves[new], *(curves[new].mask(hidden_hours(curves[new], k)) for k in range(1, 7))]
    ratios = sd_ratios(*(gmfpca.predict(fit, part) for part in parts))
    assert min(ratios) > 0.85 and max(ratios) < 1.15
