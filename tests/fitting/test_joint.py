"""Outcomes that share their scores, against known truths and separate fits."""

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca import Curves, InputError
from gmfpca.data.outcomes import matched
from tests.helpers.equality import assert_same
from tests.helpers.outcomes import SDS, loadings, outcomes

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
POINTS = {"poisson": 60, "binomial": 24, "gaussian": 30}
FAMILIES = {name: name for name in POINTS}
KNOTS = 10


def error(fit, truth, rows=slice(None)):
    return np.sqrt(np.mean((fit.linear_predictor() - truth)[rows] ** 2))


@pytest.fixture(scope="module")
def study():
    curves, truth = outcomes(POINTS)
    curves["gaussian"] = curves["gaussian"][np.arange(180) % 7 > 0]
    return curves, truth, gmfpca.fit(curves, FAMILIES, knots=KNOTS)


def test_a_sparse_outcome_borrows_from_a_dense_one(study):
    curves, truth, joint = study
    alone = gmfpca.fit(curves["binomial"], "binomial", knots=KNOTS)
    assert error(joint["binomial"], truth["binomial"]) < error(alone, truth["binomial"]) / 2


def test_unrelated_outcomes_stay_apart():
    curves, truth = outcomes({"poisson": 60, "binomial": 60}, n_subjects=150, shared=False)
    joint = gmfpca.fit(curves, {name: name for name in curves}, knots=KNOTS)
    for name, own in curves.items():
        alone = gmfpca.fit(own, name, knots=KNOTS)
        lower, upper = joint[name].intervals(link=True)
        assert error(joint[name], truth[name]) < 1.05 * error(alone, truth[name])
        assert 0.92 < np.mean((lower < truth[name]) & (truth[name] < upper)) < 0.98
    # A sample correlation of 150 subjects has an SD of 0.08.
    assert np.sqrt(np.mean(joint.correlation(*curves).to_numpy() ** 2)) < 0.2


def test_a_curve_that_lacks_an_outcome_gets_it_predicted(study):
    _, truth, joint = study
    lacking, wanted = np.arange(180) % 7 == 0, truth["gaussian"]
    assert np.isnan(joint["gaussian"].curves.values[lacking]).all() and not joint.warnings
    assert error(joint["gaussian"], wanted, lacking) < wanted.std() / 4
    lower, upper = joint["gaussian"].intervals(rows=lacking)
    assert np.mean((lower < wanted[lacking]) & (wanted[lacking] < upper)) > 0.9


def test_the_correlation_is_the_true_one(study):
    roots = [loadings(name, POINTS[name])["visit"].T * SDS["visit"] for name in list(POINTS)[:2]]
    a, b = (own / np.linalg.norm(own, axis=1, keepdims=True) for own in roots)
    found = study[2].correlation("poisson", "binomial", "visit")
    assert found.shape == (60, 24)
    assert np.corrcoef(found.to_numpy().ravel(), (a @ b.T).ravel())[0, 1] > 0.9


def test_the_parts_of_a_component_add_up(study):
    joint = study[2]
    for name, level in joint.levels.items():
        np.testing.assert_allclose(joint.parts(name).sum(axis=1), 1)
        assert level.eigenfunctions.loc["binomial"].equals(
            joint["binomial"].levels[name].eigenfunctions
        )
        assert all(level.scores.equals(joint[own].levels[name].scores) for own in joint)
    # The truth has a signal of variance 2.01 beside noise of variance 1.
    assert joint["gaussian"].reliability == pytest.approx(2 / 3, abs=0.06)
    assert "binomial: binomial on 24 points" in joint.summary()


def test_order_and_unit_change_nothing(study, monkeypatch):
    monkeypatch.setattr("gmfpca.scores.step.SETTLED_GAIN", 1e-5)  # the paths differ, not the end
    curves = study[0]
    joint = gmfpca.fit(curves, FAMILIES, knots=KNOTS)
    other = dict(reversed(curves.items()))
    other["gaussian"] = other["gaussian"].with_values(1000 * other["gaussian"].values - 5)
    again = gmfpca.fit(other, FAMILIES, knots=KNOTS)
    keys = [
        pd.MultiIndex.from_arrays([own.subject, own.visit])
        for own in (again["poisson"].curves, curves["poisson"])
    ]
    rows = keys[0].get_indexer(keys[1])
    for name in joint:
        found = again[name].linear_predictor(rows)
        found = (found + 5) / 1000 if name == "gaussian" else found
        np.testing.assert_allclose(found, joint[name].linear_predictor(), atol=0.02)  # SDs are 0.15
    np.testing.assert_allclose(again.parts()[list(joint)], joint.parts(), atol=0.01)


def test_predicting_the_same_curves_gives_the_fit(study):
    curves, _, joint = study
    again = gmfpca.predict(joint, curves)
    for name in joint:
        np.testing.assert_allclose(again[name].fitted(), joint[name].fitted(), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("known", [False, True])
def test_an_outcome_may_be_missing_altogether(study, known):
    curves, truth, joint = study
    new = gmfpca.predict(joint, {"poisson": curves["poisson"][:30]}, known=known)
    assert list(new) == list(joint) and not new.warnings
    assert error(new["gaussian"], truth["gaussian"][:30]) < truth["gaussian"].std() / 4


def test_imputations_rest_on_the_other_outcomes(study):
    curves, truth, joint = study
    drawn, lacking = gmfpca.impute(joint, 1, seed=0)[0], np.arange(180) % 7 == 0
    np.testing.assert_array_equal(drawn["poisson"].values, curves["poisson"].values)
    np.testing.assert_array_equal(drawn["gaussian"].values[~lacking], curves["gaussian"].values)
    # The noise's SD is 1; without the other outcomes this would be 1.5.
    assert np.std((drawn["gaussian"].values - truth["gaussian"])[lacking]) == pytest.approx(
        1, abs=0.12
    )


def test_regressions_take_the_shared_scores(study):
    _, truth, joint = study
    level, rng = (
        truth["gaussian"].mean(axis=1).reshape(60, 3).mean(axis=1),
        np.random.default_rng(0),
    )
    cox = gmfpca.score_cox(joint, rng.exponential(np.exp(-level)), np.ones(60), features="subject")
    assert cox.coefficients["subject_1"] > 0
    effect, shared = cox.coefficient_function()["estimate"], joint.levels["subject"].eigenfunctions
    read = sum(np.trapezoid(effect[name] * shared[1][name], effect[name].index) for name in joint)
    assert read == pytest.approx(cox.coefficients["subject_1"], rel=0.03)  # the rule at the ends
    assert len(gmfpca.plot.score_effect(cox)) == 3
    assert gmfpca.score_glm(joint, level).coefficients["subject_1"] > 0


def test_it_is_saved_exported_and_reported(study, tmp_path):
    joint = study[2]
    gmfpca.save(joint, tmp_path / "fit.nc")
    assert_same(dict(gmfpca.load(tmp_path / "fit.nc").outcomes), dict(joint.outcomes))
    gmfpca.export(joint, tmp_path)
    assert pd.read_csv(tmp_path / "mean.csv")["outcome"].value_counts().to_dict() == POINTS
    assert len(pd.read_csv(tmp_path / "subject_scores.csv")) == 60
    page = gmfpca.report(joint, tmp_path / "report.html").read_text("utf-8")
    assert "Correlation of poisson and binomial" in page and "Outcome gaussian" in page


@pytest.mark.parametrize("formula", ["x + (1 + x | subject)", "(1 | subject) + (1 | day)"])
def test_any_design_and_a_survey(formula):
    curves, truth = outcomes({"poisson": 30, "binomial": 20}, n_subjects=30, n_visits=6)
    table = {
        "x": np.tile(np.arange(6.0), 30),
        "day": np.tile(np.arange(6), 30),
        "w": np.arange(180) // 6 % 5,
    }
    own = curves["poisson"]
    curves["poisson"] = Curves(own.values, own.subject, grid=own.grid, covariates=table)
    survey = gmfpca.Survey("w") if "x" in formula else None
    joint = gmfpca.fit(
        curves, {name: name for name in curves}, formula=formula, survey=survey, knots=8
    )
    alone = gmfpca.fit(
        joint["binomial"].curves, "binomial", formula=formula, survey=survey, knots=8
    )
    assert error(joint["binomial"], truth["binomial"]) < error(alone, truth["binomial"]) * 2 / 3
    again = gmfpca.predict(joint, curves)["binomial"]
    np.testing.assert_allclose(again.fitted(), joint["binomial"].fitted(), atol=0.01)


def test_curves_are_matched_by_their_labels():
    a = Curves(np.array([[1], [2], [3]]), ["p", "p", "q"], [1, 2, 1], covariates={"x": [5, 6, 7]})
    b = Curves(np.array([[4], [5], [6]]), ["q", "q", "p"], [2, 1, 1], trials=[[7], [8], [9]])
    found = matched({"a": a, "b": b})
    np.testing.assert_array_equal(found["a"].values[:, 0], [1, 2, 3, np.nan])
    np.testing.assert_array_equal(found["b"].values[:, 0], [6, np.nan, 5, 4])
    np.testing.assert_array_equal(found["b"].trials[:, 0], [9, np.nan, 8, 7])
    np.testing.assert_array_equal(found["b"].covariates["x"], [5, 6, 7, np.nan])
    assert list(found["b"].subject) == list("ppqq") and list(found["a"].visit) == [1, 2, 1, 2]


def test_bad_input(study):
    curves, _, joint = study
    a, b = curves["poisson"], curves["binomial"]
    aged = [
        Curves(own.values, own.subject, covariates={"age": np.arange(180) % k})
        for own, k in ((a, 4), (b, 5))
    ]
    cases = {
        r"'a' lacks \[58, 59\]; 'b' lacks \[0\]": lambda: gmfpca.fit(
            {"a": a[:174], "b": b[3:]}, "poisson"
        ),
        "Label the visits alike": lambda: gmfpca.fit(
            {"a": a, "b": Curves(b.values, b.subject, b.visit + 9)}, "poisson"
        ),
        "Outcome 'a': values has": lambda: gmfpca.fit({"a": a, "b": b}, "binomial"),
        "name the outcomes": lambda: gmfpca.fit({"a": a, "b": b}, {"a": "poisson"}),
        "two outcomes or more": lambda: gmfpca.fit({"a": a}, "poisson"),
        "refinement": lambda: gmfpca.fit(curves, FAMILIES, refine=False),
        "one outcome only": lambda: gmfpca.fit(
            dict(zip("ab", aged, strict=True)), "poisson", formula="age"
        ),
        "array of offsets": lambda: gmfpca.fit(
            {"a": a, "b": b[::-1]}, "poisson", offset={"b": b.values}
        ),
        "outcome='steps' is unknown": lambda: gmfpca.predict(joint, {"steps": a}),
        "dict of Curves": lambda: gmfpca.predict(joint, a),
        r"as fit\['poisson'\]": lambda: gmfpca.plot.mean(joint),
        "rest on the other": lambda: gmfpca.bootstrap(joint["poisson"]),
    }
    for words, call in cases.items():
        with pytest.raises(InputError, match=words):
            call()
