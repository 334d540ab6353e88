"""Survey designs in both Cox models, against R's survey package and repeated subjects."""

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.inference.survey import SampleDesign
from tests.helpers.cox import exact_fit, followed, true_scores

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning", "error::RuntimeWarning")

# R 4, survey 4, on the data frame d below:
#   whole <- svydesign(~u, strata = ~h, weights = ~w, data = d, nest = TRUE)
#   fit <- svycoxph(Surv(time, event) ~ x + z, whole); c(coef(fit), SE(fit), degf(whole))
# then on subset(whole, keep); on svydesign(~1, weights = ~w, data = d); and with ~lone for ~u
# under options(survey.lonely.psu = "adjust").
SVYCOXPH = {
    "whole": [0.6449066495, 0.7126498678, 0.2274153849, 0.4493425868, 8],
    "subset": [0.8518917598, 1.0110091716, 0.2568132415, 0.4399008287, 7],
    "weights": [0.6449066495, 0.7126498678, 0.2551137015, 0.3090775871, 59],
    "lonely": [0.6449066495, 0.7126498678, 0.1479680193, 0.4487328697, 6],
}
ROW = np.arange(1, 61)
D = pd.DataFrame({"x": np.sin(ROW), "z": 1.0 * (ROW % 3 == 0), "event": ROW % 4 != 1}).assign(
    time=lambda d: np.floor(4 * np.exp(-0.6 * d.x - 0.5 * d.z) * (1.05 + np.cos(7 * ROW))),
    w=1 + ROW % 7,
    h=(ROW - 1) // 15,
    u=ROW % 5 // 2,
    keep=~((ROW <= 15) & (ROW % 5 == 4)) & (ROW % 11 > 0),
    lone=lambda d: np.where(d.h == 3, 0, d.u),
)
SURVEY = gmfpca.Survey("w", "h", "u")


def on_covariates(table, survey, formula="x + z"):
    fit = exact_fit(np.random.default_rng(0), np.zeros((len(table), 2)), table, visits=2)
    return gmfpca.score_cox(fit, "time", "event", formula, features="none", survey=survey)


@pytest.mark.parametrize(
    ("case", "table", "survey"),
    [
        ("whole", D, SURVEY),
        ("subset", D.assign(w=D.w * D.keep), SURVEY),
        ("subset", D[D.keep], SURVEY.of_sample(D)),
        ("weights", D.assign(w=1e4 * D.w), gmfpca.Survey("W")),
        ("lonely", D, gmfpca.Survey("w", "h", "lone", lonely="centre")),
    ],
)
def test_covariates_match_svycoxph(case, table, survey):
    result = on_covariates(table, survey)
    np.testing.assert_allclose([*result.coefficients, *result.se], SVYCOXPH[case][:4], rtol=1e-6)
    assert f" {SVYCOXPH[case][4]} degrees of freedom" in result.headline()[1]


def test_nhanes_matches_svycoxph(shared):
    # svycoxph(Surv(permth_exm, mortstat) ~ RIDAGEYR + Gender + BMI, subset(design, RIDAGEYR >= 50))
    table = pd.read_csv(shared / "data" / "nhanes_subjects.csv.gz")
    survey = gmfpca.Survey("WTMEC2YR", "SDMVSTRA", "SDMVPSU").of_sample(table)
    table = table.query("RIDAGEYR >= 50").assign(time=table.permth_exm, event=table.mortstat)
    with pytest.warns(gmfpca.FitWarning, match="left out"):
        result = on_covariates(table, survey, "RIDAGEYR + Gender + BMI")
    expected = [0.1025554506, 0.3254566395, -0.0056897576, 0.0066904384, 0.1234052795, 0.0099081332]
    np.testing.assert_allclose([*result.coefficients, *result.se], expected, rtol=1e-5)


def test_whole_weights_are_repeated_subjects():
    random = np.random.default_rng(1)
    scores = true_scores(random, 600)
    table = followed(random, scores[:, 0], w=1 + (scores[:, 0] > 0), one=np.ones(600))
    fit = exact_fit(random, scores, table)
    options = {"features": "subject", "ties": "breslow", "calibrate": False, "horizon": 1}
    weighted = gmfpca.score_cox(fit, "time", "event", survey=gmfpca.Survey("w"), **options)
    rows = (
        pd.DataFrame(table)
        .join(fit.features().add_prefix("x_"))
        .loc[np.repeat(range(600), table["w"])]
    )
    copies = exact_fit(random, np.zeros((len(rows), 2)), rows)
    options["features"] = "none"
    repeated = gmfpca.score_cox(copies, "time", "event", "x_subject_1 + x_subject_2", **options)
    np.testing.assert_allclose(weighted.coefficients, repeated.coefficients, rtol=1e-5)
    np.testing.assert_allclose(weighted.baseline_hazard, repeated.baseline_hazard, rtol=1e-5)
    assert weighted.concordance == pytest.approx(repeated.concordance)
    assert weighted.brier == pytest.approx(repeated.brier, rel=1e-5)
    # Equal weights leave the calibrated estimate alone, and give it much the same errors.
    plain, equal = (
        gmfpca.score_cox(fit, "time", "event", survey=s) for s in (None, gmfpca.Survey("one"))
    )
    np.testing.assert_allclose(equal.coefficients, plain.coefficients)
    np.testing.assert_allclose(equal.se, plain.se, rtol=0.15)


def test_scores_follow_their_fits_design():
    table = D.assign(w=D.w * D.keep).iloc[np.repeat(range(60), 3)]
    random = np.random.default_rng(3)
    values = random.normal(size=(180, 8)) + random.normal(size=(60, 1))[table.index]
    fit = gmfpca.mfpca(
        gmfpca.Curves(values, table.index, covariates=table),
        n_components=1,
        survey=SURVEY,
        n_jobs=1,
    )
    result = gmfpca.score_cox(fit, "time", "event", "x + z", features="none")
    np.testing.assert_allclose([*result.coefficients, *result.se], SVYCOXPH["subset"][:4], 1e-6)
    assert result.counts["weight zero"] == (~D.keep).sum()


def test_weights_undo_sampling_on_the_outcome():
    simulated = gmfpca.simulate_survival("xs", n_subjects=12_000, n_points=12, seed=0).curves
    random, table = np.random.default_rng(2), simulated.covariates
    chance = np.where((table["event"] == 1) & (simulated.values[:, 0] > 0), 1, 0.2)
    table = table.assign(w=(random.random(12_000) < chance) / chance, u=np.arange(12_000) % 30)
    curves = gmfpca.Curves(
        simulated.values, simulated.subject, grid=simulated.grid, covariates=table
    )

    def covers(curves, survey):
        fit = gmfpca.functional_cox(curves, "time", "event", model="linear", survey=survey)
        band = fit.coefficient_function(joint=True)
        return ((band["lower"] < 2 * band.index) & (2 * band.index < band["upper"])).all()

    assert covers(curves, gmfpca.Survey("w", psu="u"))
    assert not covers(curves[(table["w"] > 0).to_numpy()], None)


@pytest.mark.parametrize(
    ("changes", "survey", "message"),
    [
        ({"w": D.w.mask(ROW == 3)}, SURVEY, "missing for 1 subjects, first for subject 2"),
        ({"w": D.w - 2}, SURVEY, "is -1 for subject 6"),
        ({"w": "heavy"}, SURVEY, "is heavy for subject 0"),
        ({"w": 0}, SURVEY, "fewer than two subjects"),
        ({}, gmfpca.Survey("visit"), "differs between the curves of subject 0"),
        ({}, gmfpca.Survey("w", "h", "lone"), "Stratum 3 has one sampling unit"),
        ({}, gmfpca.Survey("w", "region"), "not a column"),
        ({}, SURVEY.of_sample(D[D.keep]), "3 sampling units in the curves, but 2"),
        ({}, "w", "survey is a str"),
    ],
)
def test_bad_designs_are_refused(changes, survey, message):
    table = D.assign(**changes).iloc[np.repeat(range(60), 2)]
    with pytest.raises(gmfpca.InputError, match=message):
        SampleDesign.of(survey, gmfpca.Curves(np.zeros((120, 4)), table.index, covariates=table))


def test_a_design_of_two_units_supports_no_test():
    with pytest.warns(gmfpca.FitWarning, match="1 degrees of freedom, too few"):
        result = on_covariates(D.assign(u=ROW % 2), gmfpca.Survey("w", psu="u"))
    assert result.table["p_value"].isna().all()
