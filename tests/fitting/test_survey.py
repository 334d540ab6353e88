"""Survey weights in fit and mfpca: against plain fits, repeated subjects and R's svyglm."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmfpca
from gmfpca.inference.survey import SampleDesign
from tests.helpers.surveys import SURVEY, simulated, with_design

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning", "error::RuntimeWarning")

WHOLE = 1 + np.arange(45) * 7 % 4
PAPER = {"calibrate": False, "refine": False}
CASES = [
    ("binomial", {}),
    ("poisson", PAPER | {"visit_effects": True}),
    ("negative_binomial", {"n_components": 2}),
    ("gaussian", {"n_components": 2}),
    ("mfpca", {"n_components": 2}),
    ("mfpca", {"n_components": 2, "weight": "subject", "visit_effects": True}),
]


def study(family, weights, **options):
    return simulated(family.replace("mfpca", "gaussian"), weights, gaps=True, **options)


def run(curves, family, survey=SURVEY, **options):
    options = {"formula": "x", "knots": 8, "survey": survey, "n_jobs": 1} | options
    if family == "mfpca":
        return gmfpca.mfpca(curves, **options)
    return gmfpca.fit(curves, family, bin_width=0.15, **options)


def estimates(fit):
    found = {"mean": fit.mean, "x": fit.coefficients, "inflation": fit.inflation}
    found["dispersion"] = fit.dispersion or fit.noise_variance or 0
    if fit.bins is not None:
        found["bins"] = fit.bins[["intercept", "subject_variance", "visit_variance"]]
    for name, level in fit.levels.items():
        for part in ("eigenvalues", "initial_eigenvalues", "eigenfunctions"):
            found[f"{name} {part}"] = getattr(level, part)
    return found


def assert_alike(one, other, tolerance, rows=slice(None)):
    for (name, first), second in zip(
        estimates(one).items(), estimates(other).values(), strict=True
    ):
        np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance, err_msg=name)
    np.testing.assert_allclose(
        one.intervals(link=True, rows=rows),
        other.intervals(link=True),
        rtol=2 * tolerance,
        atol=3 * tolerance,
    )


@pytest.mark.parametrize(("family", "options"), CASES[::2])
def test_equal_weights_give_the_plain_estimates(family, options):
    curves = study(family, 2500.0)
    assert_alike(run(curves, family, **options), run(curves, family, None, **options), 1e-3)


@pytest.mark.parametrize(("family", "options"), CASES)
def test_whole_weights_give_the_estimates_of_repeated_subjects(family, options, monkeypatch):
    # Unscaled weights claim the sample size of the repeats, which fixes the same smoothness.
    monkeypatch.setattr(SampleDesign, "effective_weight", property(lambda design: design.weight))
    curves = study(family, WHOLE)
    rows = np.repeat(np.arange(len(curves)), curves.table["w"])
    copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    repeated = gmfpca.Curves(
        curves.values[rows],
        curves.subject[rows] * 10 + copy,
        curves.visit[rows],
        grid=curves.grid,
        covariates=curves.covariates.iloc[rows].reset_index(drop=True),
    )
    weighted, plain = run(curves, family, **options), run(repeated, family, None, **options)
    assert_alike(weighted, plain, 3e-3, rows)
    assert weighted.diagnostics["checks"] == pytest.approx(plain.diagnostics["checks"], abs=3e-3)
    turned = [gmfpca.rotate(fit).levels["subject"].eigenvalues for fit in (weighted, plain)]
    np.testing.assert_allclose(*turned, rtol=3e-3)
    assert np.abs(run(curves, family, None, **options).mean - weighted.mean).max() > 0.03


@pytest.mark.parametrize("family", ["poisson", "mfpca"])
def test_the_scale_of_the_weights_changes_nothing(family):
    small, large = (run(study(family, WHOLE * scale), family) for scale in (1e-200, 3.7e4))
    assert_alike(small, large, 1e-6)
    np.testing.assert_allclose(small.bands(), large.bands(), atol=1e-5)
    np.testing.assert_allclose(*(f.levels["visit"].score_sd for f in (small, large)), rtol=1e-5)


@pytest.mark.parametrize("family", ["negative_binomial", "mfpca"])
def test_subjects_of_weight_zero_are_scored_and_estimate_nothing(family):
    weights = np.where(np.arange(45) % 15 < 12, WHOLE, 0)  # three units are empty
    curves = study(family, weights)
    curves = curves[np.random.default_rng(0).permutation(len(curves))]
    counted = curves.table["w"].to_numpy() > 0
    curves = curves.with_values(np.where(counted[:, None], 1, 3) * curves.values)
    whole = run(curves, family, n_components=2)
    survey = SURVEY.of_sample(curves.table.drop_duplicates("subject"))
    part = run(curves[counted], family, survey, n_components=2)
    assert_alike(whole, part, 1e-3, counted)
    np.testing.assert_allclose(whole.bands(), part.bands(), atol=2e-3)
    assert "strata h, sampling units u" in whole.summary()
    assert "; 7 degrees of freedom" in whole.summary()
    new = gmfpca.predict(whole, curves[~counted])
    np.testing.assert_allclose(
        whole.intervals(rows=~counted), new.intervals(), rtol=0.01, atol=0.01
    )


def test_a_weight_does_not_enter_its_subjects_scores():
    fit = run(study("binomial", np.where(np.arange(45) % 3, 1, 20)), "binomial", n_components=2)
    plain = gmfpca.Curves(
        fit.curves.values,
        fit.curves.subject,
        grid=fit.curves.grid,
        covariates=fit.curves.covariates[["x"]],
    )
    again = gmfpca.predict(fit, plain)
    for name, level in fit.levels.items():
        np.testing.assert_allclose(level.scores, again.levels[name].scores, atol=0.02)
        np.testing.assert_allclose(level.score_sd, again.levels[name].score_sd, atol=0.005)


@pytest.mark.parametrize("family", ["binomial", "mfpca"])
def test_weights_remove_the_bias_of_a_sample_that_favours_high_scores(family):
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 24)
    scores = stats.norm.ppf((np.arange(1600) + 0.5) / 1600)
    weights = np.where(scores > 0.5, 1, 5)
    kept = np.arange(1600) % weights == weights // 2
    subject = np.repeat(np.arange(kept.sum()), 2)
    eta = scores[kept][subject, None] + rng.normal(size=(len(subject), 1)) * np.cos(np.pi * s)
    y = (
        eta + rng.normal(size=eta.shape)
        if family == "mfpca"
        else eta > rng.logistic(size=eta.shape)
    )
    curves = with_design(gmfpca.Curves(y, subject, grid=s), weights[kept])
    weighted, plain = (
        run(curves, family, own, n_components=1, formula=None) for own in (SURVEY, None)
    )
    assert abs(weighted.mean.mean()) < 0.05 and plain.mean.mean() > 0.5
    found = [fit.levels["subject"].eigenvalues.item() for fit in (weighted, plain)]
    if family == "binomial":  # over twelve seeds it has mean 0.99 and SD 0.042; the plain one 0.92
        assert found[0] == pytest.approx(1, abs=3 * 0.042) and found[0] > found[1]
    else:
        assert found[0] == pytest.approx(1, abs=0.06) and found[1] < 0.94


def test_unequal_weights_do_not_pass_noise_for_components_or_bouts():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 60)
    subject = np.repeat(np.arange(300), 2)
    eta = rng.normal(size=(300, 1))[subject] + rng.normal(size=(600, 1)) * np.cos(np.pi * s)
    curves = gmfpca.Curves(rng.poisson(np.exp(eta / 1.5)), subject, grid=s)
    curves = with_design(curves, np.where(np.arange(300) % 10, 1, 100))
    fit = gmfpca.fit(curves, "poisson", bin_width=0.1, survey=SURVEY, n_jobs=1)
    assert [len(level.eigenvalues) for level in fit.levels.values()] == [1, 1]
    assert fit.inflation == 1
    assert fit.diagnostics["effective_subjects"] == pytest.approx(3270**2 / 300270)


# R 4, survey 4, on the data frame below:
#   whole <- svydesign(~u, strata = ~h, weights = ~w, data = d, nest = TRUE)
#   for (y in c(y1 ~ x, y4 ~ x)) { fit <- svyglm(y, whole); c(coef(fit), SE(fit)) }; degf(whole)
# and then on subset(whole, keep).
SVYGLM = {
    8: [
        [0.76511533976, 0.58364407243, 0.24810618559, 0.11434074556],
        [0.79435260606, 2.0445752995, 0.22466249019, 0.26640676789],
    ],
    7: [
        [0.75566392854, 0.49879067985, 0.26078396982, 0.13441835296],
        [0.67404193742, 1.9990442671, 0.22625305339, 0.29945851209],
    ],
}


@pytest.mark.parametrize("freedom", SVYGLM)
def test_four_points_are_not_smoothed_and_match_svyglm(freedom):
    i, k = np.arange(1, 61), np.arange(1, 5)
    d = pd.DataFrame({"x": np.sin(i), "w": 1 + i % 7, "h": (i - 1) // 15, "u": i % 5 // 2})
    d["w"] *= ~((i <= 15) & (i % 5 == 4)) & (i % 11 > 0) | (freedom == 8)
    y = np.outer(d.x, k / 2) + np.cos(np.outer(i, k)) + d[["u"]].to_numpy()
    fit = gmfpca.mfpca(gmfpca.Curves(y, i, covariates=d), formula="x", survey=SURVEY)
    found = pd.concat([fit.mean, fit.coefficients, fit.se], axis=1)
    np.testing.assert_allclose(found.iloc[[0, 3]], SVYGLM[freedom], rtol=1e-6)
    reach = (fit.bands(joint=False).upper["x"] - fit.coefficients["x"]) / fit.se["x"]
    np.testing.assert_allclose(reach, {8: 2.306004, 7: 2.364624}[freedom], rtol=1e-6)


def test_errors_grow_with_what_the_units_share():
    """Twins in one unit hold no more than one subject; in units of their own they would."""
    curves = simulated("poisson", 1.0, n_subjects=60)
    table = pd.concat([curves.covariates] * 4, ignore_index=True).assign(h=0)
    table["u"] = np.tile(curves.subject, 4)
    subject = table["u"].to_numpy() * 4 + np.repeat(np.arange(4), len(curves))
    twins = gmfpca.Curves(np.tile(curves.values, (4, 1)), subject, covariates=table)
    apart, together = (run(twins, "poisson", s, **PAPER).se for s in (gmfpca.Survey("w"), SURVEY))
    np.testing.assert_allclose((together / apart).median(), 2, rtol=0.1)


def test_rescaled_resamples_have_the_designs_variance():
    curves = simulated("gaussian", WHOLE)
    design = SampleDesign.of(SURVEY, curves).select(np.arange(45) % 15 < 13)
    rng = np.random.default_rng(0)
    terms = design.weight * rng.normal(1, size=len(design.weight))
    totals = np.array([design.resample(rng) @ terms for _ in range(4000)])
    assert totals.mean() == pytest.approx(terms.sum(), rel=0.02)
    assert totals.var() == pytest.approx(design.covariance(terms[:, None])[0, 0], rel=0.08)


def test_the_bootstrap_follows_the_design_of_its_fit_or_the_one_given():
    curves = simulated("gaussian", WHOLE, seed=2)
    shift = np.random.default_rng(0).normal(size=15)[curves.subject % 15]
    curves = curves.with_values(curves.values + 3 * shift[:, None])
    weighted, plain = (
        run(curves, "mfpca", s, n_components=1, formula=None) for s in (SURVEY, None)
    )
    own = gmfpca.bootstrap(weighted, 60, seed=1, n_jobs=1)
    spread = own.means.std(axis=0) / weighted.se["Intercept"]
    assert spread.median() == pytest.approx(1, abs=0.15)
    given = gmfpca.bootstrap(plain, 3, seed=1, survey=SURVEY, n_jobs=1)
    np.testing.assert_allclose(given.fit.mean, weighted.mean)
    np.testing.assert_allclose(given.means, own.means[:3])


def test_bin_widths_are_compared_under_the_design():
    curves = simulated("binomial", np.where(np.arange(45) % 4, WHOLE, 0))
    options = PAPER | {"knots": 8, "n_components": 2, "survey": gmfpca.Survey("w"), "n_jobs": 1}
    whole, part = (
        gmfpca.compare_bin_widths(own, "binomial", [4, 16], **options).table
        for own in (curves, curves[curves.table["w"].to_numpy() > 0])
    )
    np.testing.assert_allclose(whole["held_out_loss"], part["held_out_loss"], rtol=1e-5)
    np.testing.assert_allclose(whole["loss_se"], part["loss_se"], rtol=0.01)


def test_a_saved_fit_keeps_its_design(tmp_path):
    fit = run(study("mfpca", WHOLE), "mfpca", n_components=1)
    gmfpca.save(fit, tmp_path / "fit.nc")
    loaded = gmfpca.load(tmp_path / "fit.nc")
    assert gmfpca.Survey(**loaded.settings["survey"]) == SURVEY
    np.testing.assert_array_equal(*(gmfpca.bootstrap(f, 3, seed=1).means for f in (fit, loaded)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey": "w"}, r"gmfpca\.Survey"),
        ({"local": "statsmodels"}, "no survey weights"),
        ({"formula": "I(w > 0)"}, "constant or collinear"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        run(simulated("binomial", WHOLE - 1), "binomial", **options)
