from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import special

import gmfpca
from gmfpca import FitWarning, InputError
from tests.helpers.bouts import nights
from tests.helpers.cox import exact_fit, true_scores

OUTCOMES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.binomial(1, special.expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
}


def study(family, n, **options):
    """The first score matters, with coefficient 1; ``null`` only goes with it."""
    rng = np.random.default_rng(0)
    scores = true_scores(rng, n)
    table = {"y": OUTCOMES[family](rng, scores[:, 0]), "w": rng.uniform(1, 5, n)}
    table["null"] = 0.6 * scores[:, 0] + 0.8 * rng.normal(size=n)
    return exact_fit(rng, scores, table, **options)


@pytest.mark.parametrize("family", OUTCOMES)
def test_calibration_recovers_the_true_effect_and_clears_a_null_covariate(family):
    fit = study(family, 6000, visits=2, noise=np.tile([0.5, 3], 3000))
    found = gmfpca.score_glm(fit, "y", "null", family, features="subject")
    assert (abs(found.coefficients - [0, 0, 1, 0]) < 3 * found.se).all()
    plain = gmfpca.score_glm(fit, "y", "null", family, features="subject", calibrate=False)
    assert plain.table["p_value"]["null"] < 1e-6


@pytest.mark.parametrize(
    ("family", "law"), [("binomial", sm.families.Binomial), ("poisson", sm.families.Poisson)]
)
def test_exact_features_give_statsmodels_fit_and_a_survey_its_weighted_one(family, law):
    fit = study(family, 300)
    table = fit.curves.table.groupby("subject").first()
    columns = sm.add_constant(pd.concat([table["null"], fit.features()], axis=1))
    survey = gmfpca.Survey("w")
    found = gmfpca.score_glm(fit, "y", ["null"], family, calibrate=False, survey=survey)
    theirs = sm.GLM(table["y"], columns, law(), var_weights=table["w"]).fit(cov_type="HC0")
    np.testing.assert_allclose(found.coefficients, theirs.params, atol=1e-6)
    np.testing.assert_allclose(found.se, theirs.bse * np.sqrt(300 / 299), rtol=1e-5)


def test_a_gaussian_outcome_has_least_squares_with_hc2_errors():
    fit = study("gaussian", 60)
    found = gmfpca.score_glm(fit, "y", calibrate=False)
    theirs = sm.OLS(found.outcome, sm.add_constant(fit.features())).fit(cov_type="HC2")
    np.testing.assert_allclose(found.coefficients, theirs.params, atol=1e-6)
    np.testing.assert_allclose(found.se, theirs.bse, rtol=3e-3)  # the series' own tolerance


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        lambda fit: gmfpca.score_glm(
            fit, "months", features="subject", per_sd=True, calibrate=False
        ),
        lambda fit: gmfpca.score_cox(fit, "months", "died", features="subject", calibrate=False),
    ],
)
def test_the_effect_curve_gives_the_linear_predictor_whatever_the_rotation(model):
    found, level = model(nights()), nights().levels["subject"]
    curve = found.coefficient_function()
    averages = level.scores @ level.eigenfunctions.T @ curve["estimate"] / len(curve)
    predictor = found.fitted if isinstance(found, gmfpca.ScoreGlm) else found.linear_predictor
    assert np.ptp(predictor - averages) < 1e-5
    rotated = model(gmfpca.rotate(nights())).coefficient_function()
    np.testing.assert_allclose(rotated[["estimate", "se"]], curve[["estimate", "se"]], 5e-3, 1e-5)
    assert (found.coefficient_function(joint=False)["upper"] < curve["upper"]).all()
    np.testing.assert_allclose(
        gmfpca.plot.score_effect(found, Figure().subplots()).lines[0].get_ydata(), curve.estimate
    )


def test_it_is_saved_and_exported_with_those_left_out(tmp_path):
    fit = study("poisson", 200)
    outcome = fit.curves.table.groupby("subject")["y"].first().drop([3, 5])
    with pytest.warns(FitWarning, match="2 with missing outcome"):
        found = gmfpca.score_glm(fit, outcome, "null", "poisson", features="subject")
    gmfpca.save(found, tmp_path / "glm.nc")
    loaded = gmfpca.load(tmp_path / "glm.nc")
    assert loaded.summary() == found.summary() and list(loaded.excluded.index) == [3, 5]
    assert loaded.coefficient_function().equals(found.coefficient_function())
    gmfpca.export(found, tmp_path)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "glm.csv")["rate_ratio"], np.exp(found.coefficients)
    )


def test_bad_arguments():
    fit = study("poisson", 100)
    positive = (fit.features()["subject_1"] > 0).astype(int)
    renamed = replace(fit, levels={"site": fit.levels["subject"], "curve": fit.levels["visit"]})
    for arguments, message in [
        ((fit, "y", None, "ordinal"), "family='ordinal' is unknown"),
        ((fit, "y", None, "binomial"), "give 0 or 1"),
        ((fit, np.zeros(100)), "for every subject"),
        ((fit, "y", "strata(w)"), "only a Cox model"),
        ((fit, positive, None, "binomial"), "separates the outcomes"),
        ((renamed, "y"), r"levels are site, curve.*\(1 \| subject\)"),
    ]:
        with pytest.raises(InputError, match=message):
            gmfpca.score_glm(*arguments, features="subject", calibrate=False)
