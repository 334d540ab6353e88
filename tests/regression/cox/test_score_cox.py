import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import gmfpca
from gmfpca.numerics.components import Components
from gmfpca.plot.cox import hazard_ratios
from gmfpca.results.level import label_level

pytestmark = pytest.mark.filterwarnings("error::gmfpca.FitWarning", "error::RuntimeWarning")


def known_fit(n=400, single=0, seed=0, levels=("subject", "visit"), **changes):
    """A fit with known scores; age, subject_1 and visit_2_sd alone move the hazard."""
    random = np.random.default_rng(seed)
    owner = np.repeat(np.arange(n), np.where(np.arange(n) < single, 1, 4))
    scores = {"subject": random.normal(0, 3, (n, 2)), "visit": random.normal(size=(len(owner), 2))}
    spread = pd.Series(scores["visit"][:, 1]).groupby(owner).std().fillna(1).to_numpy()
    age = random.uniform(50, 85, n)
    risk = 0.06 * (age - 65) - 0.2 * scores["subject"][:, 0] + spread
    table = pd.DataFrame(
        {
            "age": age,
            "site": random.choice(["a", "b", "c"], n),
            "months": np.ceil(random.exponential(60 * np.exp(-risk))),
            "died": random.random(n) < 0.7,
        }
    ).assign(**changes)
    curves = gmfpca.Curves(np.zeros((len(owner), 4)), 100 + owner, covariates=table.iloc[owner])
    components = Components(2 * np.eye(4)[:2], np.ones(2), 2.0)
    units = {
        "subject": (curves.subject.unique(), owner),
        "visit": (pd.MultiIndex.from_arrays([curves.subject, curves.visit]), np.arange(len(owner))),
    }
    found = {
        name: label_level(components, curves.grid, *units[name], scores[name], abs(scores[name]))
        for name in levels
    }
    mean = pd.Series(np.zeros(4))
    fit = gmfpca.Fit(method="fit", family="binomial", curves=curves, mean=mean, levels=found)
    return fit, pd.concat([table.set_axis(units["subject"][0]), fit.features()], axis=1)


def cox(fit, *arguments, **options):
    return gmfpca.score_cox(fit, "months", "died", *arguments, **options)


@pytest.fixture(scope="module")
def fit():
    return known_fit()[0]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_table_matches_a_direct_fit(ties):
    fit, table = known_fit()
    formula = "months ~ age + site + subject_1 + subject_2 + visit_1_sd + visit_2_sd"
    direct = PHReg.from_formula(
        formula, table, status=1 * table["died"].to_numpy(), ties=ties
    ).fit()
    result = cox(fit, "age + site", ties=ties)
    expected = np.column_stack(
        [
            direct.params,
            direct.bse,
            np.exp(direct.params),
            np.exp(direct.conf_int()),
            direct.pvalues,
        ]
    )
    np.testing.assert_allclose(result.table.loc[direct.model.exog_names], expected, rtol=1e-6)
    assert result.aic == pytest.approx(2 * 7 - 2 * direct.llf)
    assert result.counts.tolist() == [400, 0, 0, 0]


def test_strata_match_a_direct_fit():
    fit, table = known_fit()
    columns, died = table[["age", "subject_1"]].to_numpy(), 1 * table["died"].to_numpy()
    direct = PHReg(table["months"], columns, died, strata=table["site"].to_numpy(), ties="efron")
    result = cox(fit, "age + strata(site)", features=["subject_1"])
    np.testing.assert_allclose(result.coefficients, direct.fit().params, rtol=1e-6)
    hazard = [result.baseline_hazard[f"site={site}"].asof(30.0) for site in table["site"]]
    expected = np.exp(-np.exp(result.linear_predictor) * hazard)
    np.testing.assert_allclose(result.survival(fit, [30])[30.0], expected)
    with pytest.raises(gmfpca.InputError, match="no subject in the stratum 'site=d'"):
        result.predict(known_fit(site="d")[0])


def test_features_choose_the_terms(fit):
    def terms(*arguments, **options):
        return list(cox(fit, *arguments, **options).table.index)

    assert terms("age", features="none") == ["age"]
    assert terms(features="subject") == ["subject_1", "subject_2"]
    assert terms(features=["visit_2_sd"]) == ["visit_2_sd"]
    named = terms("age * subject_1", features="subject")
    assert named == ["age", "subject_1", "age:subject_1", "subject_2"]
    assert cox(fit, features="none").concordance == 0.5


def test_per_sd_rescales_features_only(fit):
    plain, scaled = cox(fit, "age"), cox(fit, "age", per_sd=True)
    expected = [1, *fit.features().std(ddof=0)]
    np.testing.assert_allclose(scaled.coefficients / plain.coefficients, expected, rtol=1e-6)
    np.testing.assert_allclose(scaled.predict(fit), plain.predict(), rtol=1e-6)


def test_incomplete_subjects_are_counted_and_models_share_the_rest():
    fit, table = known_fit(
        single=10,
        age=lambda t: t["age"].mask(t.index.isin([9, 20, 21])),
        site=lambda t: t["site"].mask(t.index == 30),
        unused=np.nan,
    )
    with pytest.warns(gmfpca.FitWarning, match="14 of 400 subjects are left out"):
        result = gmfpca.score_cox(fit, table["months"].iloc[:-1], "died", "age + site")
    assert result.counts.tolist() == [386, 1, 4, 9]
    assert result.excluded[[100, 109, 499]].tolist() == [
        "one visit",
        "missing covariates",
        "missing follow-up",
    ]
    assert (result.compare().measures["n_subjects"] == 386).all()
    with pytest.warns(gmfpca.FitWarning, match="13 subjects"):
        predicted = result.predict(fit)
    np.testing.assert_allclose(predicted[result.follow_up.index], result.linear_predictor)
    assert predicted.isna().sum() == 13
    assert cox(fit, features="subject").n_subjects == 400


def test_compare_gives_the_four_models(fit):
    comparison = cox(fit, "age + site").compare()
    separate = {
        "covariates": {"features": "none"},
        "subject scores": {"features": "subject"},
        "visit SDs": {},
        "stepwise": {"stepwise": True},
    }
    assert list(comparison.table.columns) == list(separate)
    for name, options in separate.items():
        expected = cox(fit, "age + site", **options).table
        pd.testing.assert_frame_equal(comparison.models[name].table, expected)
    assert comparison.measures["aic"].is_monotonic_decreasing
    assert {"age", "subject_1", "visit_2_sd"} <= set(comparison.models["stepwise"].table.index)
    row = comparison.models["visit SDs"].table.loc["subject_1"]
    cell = f"{row.hazard_ratio:.2f}*** ({row.lower:.2f}, {row.upper:.2f})"
    assert comparison.table.loc["subject_1", ["covariates", "visit SDs"]].tolist() == ["", cell]


def test_single_level_fit_has_three_models():
    comparison = cox(known_fit(levels=["subject"])[0], "age").compare()
    assert list(comparison.models) == ["covariates", "subject scores", "stepwise"]


def test_cross_validation_removes_the_optimism_of_noise():
    random = np.random.default_rng(5)
    noise = {f"z{k}": random.normal(size=200) for k in range(12)}
    fit, _ = known_fit(200, months=random.random(200), **noise)
    result = cox(fit, " + ".join(noise))
    assert result.cross_validate(5, n_jobs=1)["concordance"].mean() < result.concordance - 0.04
    assert result.cv_concordance == result.cross_validate(10)["concordance"].mean()
    assert f"{result.cv_concordance:.3f} cross-validated" in result.summary()
    selected = cox(fit, " + ".join(noise), stepwise=True)
    assert selected.cross_validate(3, n_jobs=1)["brier"].mean() > selected.brier


def test_doubtful_models_warn():
    fit, _ = known_fit(spared=lambda t: ~t["died"] & (t.index < 40))
    with pytest.warns(gmfpca.FitWarning, match="do not bound the effect of 'spared'"):
        result = cox(fit, "age + spared")
    assert result.table.loc["spared", "upper"] > 1e6
    plt.close(hazard_ratios(result).figure)
    with pytest.warns(gmfpca.FitWarning, match="events are few"):
        cox(known_fit(25)[0], "age")


def test_bad_input_is_refused(fit):
    for data, options, message in [
        (fit.curves, {}, "come from a Fit"),
        (fit, {"features": ["subject_9"]}, "features="),
        (fit, {"features": 3}, "features="),
        (fit, {"calibrate": True}, "covariances of the scores"),
        (fit, {"formula": "site + strata(site)"}, "constant within strata"),
        (fit, {"formula": "strata(age)"}, "No event shares its stratum"),
        (fit, {"formula": "visit"}, "differs between the rows of subject 100"),
        (known_fit(subject_1=1.0)[0], {}, "name of a feature"),
        (known_fit(single=400)[0], {}, "400 with one visit"),
        (known_fit(died=lambda t: t.index < 3)[0], {}, "3 events cannot determine 4"),
    ]:
        with pytest.raises(gmfpca.InputError, match=message):
            cox(data, **options)
    with pytest.raises(gmfpca.InputError, match="other eigenfunctions"):
        cox(fit).predict(known_fit(levels=["subject"])[0])


def test_plot_shows_the_table():
    result = cox(known_fit(**{"$a$": lambda t: t["age"]})[0], "`$a$`")
    ax = hazard_ratios(result)
    intervals, points = ax.collections
    plt.close(ax.figure)
    np.testing.assert_allclose(points.get_offsets()[:, 0], result.table["hazard_ratio"])
    ends = np.array(intervals.get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, result.table[["lower", "upper"]])
    assert ax.get_yticklabels()[0].get_text() == r"\$a\$"


@pytest.mark.slow
def test_nhanes_scores_add_to_age_and_gender(shared):
    path = shared / "data" / "nhanes_active_50plus.csv.gz"
    curves = gmfpca.read_curves(path, subject="SEQN", visit="day").coarsen(30, "mean")
    with warnings.catch_warnings(action="ignore", category=gmfpca.FitWarning):
        fit = gmfpca.mfpca(curves, periodic=True, n_components=4, n_jobs=1)
    measures = gmfpca.score_cox(fit, "permth_exm", "mortstat", "age + gender").compare().measures
    assert measures.loc["covariates", "concordance"] == pytest.approx(0.758, abs=5e-4)
    held_out = measures["cv_concordance"]
    assert 0.005 < held_out["subject scores"] - held_out["covariates"] < 0.02
