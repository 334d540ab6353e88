"""Nested levels, crossed levels and random slopes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmfpca
from tests.helpers import designs
from tests.helpers.flat_curves import CASES, flat_curves

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
LEVELS = {
    "three": ["subject", "subject:session", "curve"],
    "four": ["site", "site:subject", "site:subject:session", "curve"],
    "crossed": ["subject", "date", "curve"],
    "slopes": ["subject", "visit"],
}


@cache
def fitted(kind, family="poisson"):
    truth = designs.simulate(kind, family, 80, 6, seed=1, n_points=30)
    return gmfpca.fit(truth.curves, family, formula=truth.formula, knots=10), truth


def with_covariates(curves, **columns):
    covariates = curves.covariates.assign(**columns)
    return gmfpca.Curves(curves.values, curves.subject, grid=curves.grid, covariates=covariates)


@pytest.mark.parametrize(
    ("kind", "family"), [*((kind, "poisson") for kind in LEVELS), ("crossed", "binomial")]
)
def test_every_design_finds_its_truth(kind, family):
    fit, truth = fitted(kind, family)
    assert list(fit.levels) == LEVELS[kind]
    assert fit.diagnostics["global_model"]["converged"]
    assert fit.inflation == 1
    assert 0.92 < designs.coverage(fit, truth.predictor) < 0.98
    oracle = designs.error(designs.oracle(fit, truth), truth.predictor)
    assert designs.error(fit, truth.predictor) < 1.15 * oracle
    for name, level in fit.levels.items():
        # A variance of two components among n groups has a relative SD of about 1.5 / sqrt(n).
        reach = 3 * 1.5 / np.sqrt(len(level.scores))
        assert level.eigenvalues.sum() == pytest.approx(truth.variances[name], rel=reach)


@pytest.mark.parametrize(("design", "outcome"), CASES)
def test_flat_curves_agree_with_lme4(design, outcome):
    curves, options, estimates = flat_curves(design, outcome)
    wanted = estimates["lme4"]
    counts = {"subject": 2, "visit": 1} if design == "slopes" else 1
    fit = gmfpca.fit(curves, **options, n_components=counts, knots=1)
    effects = pd.concat([fit.mean.rename("Intercept"), fit.coefficients], axis=1).mean()
    for name, found in effects.items():
        assert found == pytest.approx(wanted[f"beta {name}"], abs=0.15 * wanted[f"se {name}"])
    for name, level in fit.levels.items():
        for term, functions in {"Intercept": level.eigenfunctions, **level.slopes}.items():
            variance = functions.mean() ** 2 @ level.eigenvalues
            label = f"variance {'curve' if name == 'visit' else name} {term}"
            assert variance == pytest.approx(wanted[label], rel=0.08, abs=0.005), label


def test_one_subject_term_is_the_default():
    curves = fitted("three")[1].curves[:150]
    plain, spelt = (
        gmfpca.fit(curves, "poisson", formula=f, knots=8) for f in (None, "(1 | subject)")
    )
    assert list(spelt.levels) == ["subject", "visit"]
    np.testing.assert_array_equal(plain.linear_predictor(), spelt.linear_predictor())
    pd.testing.assert_frame_equal(plain.levels["subject"].scores, spelt.levels["subject"].scores)


def test_slopes_share_their_levels_scores_in_any_unit():
    fit, truth = fitted("slopes")
    subject, visit = fit.levels.values()
    years, scores = fit.curves.table[["years"]].to_numpy(), subject.scores.loc[fit.curves.subject]
    rebuilt = fit.mean.to_numpy() + years * fit.coefficients["years"].to_numpy()
    rebuilt += scores.to_numpy() @ subject.eigenfunctions.to_numpy().T
    rebuilt += years * (scores.to_numpy() @ subject.slopes["years"].to_numpy().T)
    rebuilt += visit.scores.to_numpy() @ visit.eigenfunctions.to_numpy().T
    np.testing.assert_allclose(fit.linear_predictor(), rebuilt, atol=1e-10)
    in_days = with_covariates(fit.curves, years=365 * years[:, 0] + 5000)
    other = gmfpca.fit(in_days, "poisson", formula=truth.formula, knots=10)
    np.testing.assert_allclose(other.intervals(link=True), fit.intervals(link=True), atol=2e-3)


@pytest.mark.slow
def test_independent_slopes_are_a_level_of_their_own():
    curves = fitted("slopes")[1].curves[:200]
    one, other = (
        gmfpca.fit(curves, "poisson", formula=formula, knots=6)
        for formula in ("(1 + years || subject)", "(1 | subject) + (0 + years | subject)")
    )
    assert list(one.levels) == ["subject", "subject:years", "visit"]
    assert not one.levels["subject:years"].eigenfunctions.to_numpy().any()
    np.testing.assert_array_equal(one.linear_predictor(), other.linear_predictor())


def test_a_level_without_variance_is_empty_and_says_so():
    curves = fitted("three")[1].curves
    curves = with_covariates(curves, room=np.random.default_rng(0).integers(12, size=len(curves)))
    formula = "(1 | subject/session) + (1 | room)"
    fit = gmfpca.fit(curves, "poisson", formula=formula, knots=10)
    assert fit.levels["room"].scores.shape == (12, 0)
    assert any("0 components at the room level" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("(1 | subject) + (1 | person)", r"\(1 \| subject\) and \(1 \| person\).*only one"),
        ("(1 | subject) + (1 | study)", r"\(1 \| study\) has one group.*remove"),
        ("(1 + age | subject)", r"age never varies.*'age \+ \(1 \| subject\)'"),
        ("(1 | subject) + (1 | gappy)", "'gappy' is missing in row 3"),
        ("(1 | subjekt)", "subjekt"),
    ],
)
def test_a_design_that_cannot_be_identified_is_refused(formula, words):
    curves = fitted("three")[1].curves
    subject, gappy = np.asarray(curves.subject), np.where(np.arange(len(curves)) == 3, np.nan, 1)
    curves = with_covariates(curves, person=-subject, study="a", age=subject * 2.0, gappy=gappy)
    with pytest.raises(gmfpca.InputError, match=words):
        gmfpca.fit(curves, "poisson", formula=formula)


@pytest.mark.parametrize("kind", ["crossed", "slopes"])
def test_a_fit_predicts_rotates_imputes_and_is_saved(kind, tmp_path):
    fit = fitted(kind)[0]
    gmfpca.save(fit, tmp_path / "fit.nc")
    again, turned = gmfpca.predict(gmfpca.load(tmp_path / "fit.nc"), fit.curves), gmfpca.rotate(fit)
    np.testing.assert_allclose(again.intervals(link=True), fit.intervals(link=True), atol=5e-3)
    np.testing.assert_allclose(turned.intervals(link=True), fit.intervals(link=True), atol=1e-4)
    hidden = np.broadcast_to(np.arange(30) < 10, fit.curves.values.shape)
    partial = gmfpca.predict(fit, fit.curves.mask(hidden))
    drawn = [own.values[hidden].mean() for own in gmfpca.impute(partial, 40, seed=1)]
    assert np.mean(drawn) == pytest.approx(
        partial.fitted()[hidden].mean(), abs=4 * stats.sem(drawn)
    )


@pytest.mark.parametrize("kind", ["three", "crossed", "slopes"])
def test_known_groups_start_from_their_posterior(kind):
    fit = fitted(kind)[0]
    later = (np.arange(len(fit.curves)) % 7 == 0) | (fit.curves.subject == 5)
    earlier = gmfpca.predict(fit, fit.curves[~later])
    known = gmfpca.predict(earlier, fit.curves[later], known=True)
    np.testing.assert_allclose(known.linear_predictor(), fit.linear_predictor(later), atol=5e-3)
    alone = gmfpca.predict(fit, fit.curves[later])
    assert np.abs(alone.linear_predictor() - known.linear_predictor()).max() > 0.05


@pytest.mark.parametrize("kind", ["three", "crossed"])
@pytest.mark.slow
def test_bootstrap_bands_have_the_width_of_the_models(kind):
    fit = fitted(kind)[0]
    spread = gmfpca.bootstrap(fit, 12, seed=1).means.std(axis=0, ddof=1)
    # Twelve replicates give an SD to 21% at a point, and to about 10% over five components.
    assert np.mean(spread / fit.se["Intercept"]) == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_a_survey_takes_levels_that_nest_in_its_units():
    curves = fitted("four")[1].curves
    weight = np.where(np.asarray(curves.subject) % 2, 1.0, 3.0)
    values = curves.values + np.random.default_rng(0).poisson(
        weight[:, None] - 1, curves.values.shape
    )
    curves = with_covariates(curves, w=weight).with_values(values)
    survey, options = gmfpca.Survey("w", psu="site"), {"formula": "(1 | site/subject)", "knots": 6}
    fit = gmfpca.fit(curves, "poisson", survey=survey, **options)
    plain = gmfpca.fit(curves, "poisson", **options)
    assert fit.mean.mean() > plain.mean.mean() + 0.15
    with pytest.raises(gmfpca.InputError, match="nest in the sampling units"):
        gmfpca.fit(curves, "poisson", survey=gmfpca.Survey("w"), **options)
