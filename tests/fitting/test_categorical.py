"""Unordered classes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.cli import main
from tests.helpers.classes import multinomial

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
WORDS = np.array(["wake", "REM", "=deep"], object)
SMALL = {"n_subjects": 30, "n_visits": 3, "n_points": 120}


@cache
def fitted(bout):
    """Return a fit of text with gaps, the whole curves, and their probabilities in its order."""
    whole, truth = multinomial((1.5, 0, -0.5), 1, bout=bout)
    words = WORDS[whole.values]
    words[::4, 100:160] = None
    fit = gmfpca.fit(gmfpca.Curves(words, whole.subject), "categorical", knots=10)
    assert fit.classes == ("=deep", "REM", "wake")
    return fit, 2 - whole.values, truth[..., ::-1]


@pytest.mark.parametrize("bout", [1, 4])
def test_a_multinomial_logit_is_recovered(bout):
    fit, _, truth = fitted(bout)
    found, (lower, upper) = fit.probabilities(), fit.intervals()
    np.testing.assert_allclose(found.sum(axis=2), 1)
    assert np.polyfit(found.ravel(), truth.ravel(), 1)[0] == pytest.approx(1, abs=0.03)
    assert 0.92 < np.mean((lower <= truth) & (truth <= upper)) < 0.98
    if bout == 1:  # counted once for each class, the cells' noise would pass for components
        assert [len(own.eigenvalues) for own in fit.levels.values()] == [2, 2]


@pytest.mark.parametrize("bout", [1, 4])
def test_imputations_have_the_shares_and_the_bouts(bout):
    fit, whole, _ = fitted(bout)
    gaps = np.isnan(fit.curves.values)
    drawn = np.array([own.values for own in gmfpca.impute(fit, 10, seed=1)])
    assert np.all(drawn[:, ~gaps] == whole[~gaps])
    shares = np.mean(drawn[:, gaps, None] == fit.codes, axis=(0, 1))
    np.testing.assert_allclose(shares, fit.probabilities()[gaps].mean(axis=0), atol=0.02)
    changes = [np.mean(np.diff(own[..., ::4, 100:160]) != 0) for own in (drawn, whole)]
    assert changes[0] == pytest.approx(changes[1], rel=0.2)


def test_relabelling_changes_no_probability():
    curves = multinomial((0, 0, 0), 2, **SMALL)[0]
    relabelled = curves.with_values(np.array([7, -1, 3])[curves.values])
    one, other = (gmfpca.fit(own, "categorical", knots=6) for own in (curves, relabelled))
    assert other.classes == ("-1", "3", "7")
    np.testing.assert_allclose(
        one.probabilities()[..., [1, 2, 0]], other.probabilities(), atol=1e-9
    )


def test_two_classes_are_binomial():
    curves = multinomial((0, -1), 2, **SMALL)[0]
    binary, fit = (gmfpca.fit(curves, own, knots=6) for own in ("binomial", "categorical"))
    np.testing.assert_allclose(fit.probabilities()[..., 1], binary.fitted(), atol=1e-9)
    np.testing.assert_allclose(1 - fit.intervals().lower[..., 0], binary.intervals().upper)
    swapped = gmfpca.fit(curves.with_values(1 - curves.values), "categorical", knots=6)
    np.testing.assert_allclose(swapped.probabilities()[..., 0], binary.fitted(), atol=1e-3)
    assert "Level subject" in str(fit.summary())


def test_a_weak_component_of_few_subjects_does_not_run_away():
    curves = multinomial((1, 0, 0), 2, n_subjects=24, n_visits=3, n_points=80)[0]
    assert not gmfpca.fit(curves, "categorical", knots=5).warnings


def test_any_design():
    curves, truth = multinomial((0, 0, 0), 3, **SMALL)
    covariates = {"date": np.arange(90) % 7, "years": np.arange(90) % 3}
    curves = gmfpca.Curves(curves.values, curves.subject, covariates=covariates)
    formula = "years + (1 + years | subject) + (1 | date)"
    fit = gmfpca.fit(curves, "categorical", formula=formula, knots=6)
    assert list(fit.levels) == ["subject", "date", "curve"]
    assert np.corrcoef(fit.probabilities().ravel(), truth.ravel())[0, 1] > 0.9


def test_new_curves_are_matched_by_the_names_of_their_classes(tmp_path):
    fit = fitted(1)[0]
    gmfpca.save(fit, tmp_path / "fit.nc")
    loaded = gmfpca.load(tmp_path / "fit.nc")
    again = gmfpca.predict(loaded, loaded.curves[:8])
    np.testing.assert_allclose(again.probabilities(), fit.probabilities(slice(8)), atol=0.005)
    awake = gmfpca.predict(loaded, gmfpca.Curves([["wake"] * 5 + [None] * 235], ["new"]))
    drawn = gmfpca.impute(awake, 1, seed=1)[0].to_frame(long=True)["value"]
    assert set(drawn[:5]) == {"wake"} and set(drawn) == set(WORDS)
    with pytest.raises(gmfpca.InputError, match="'nap'"):
        gmfpca.predict(loaded, gmfpca.Curves([["nap"] * 240], ["new"]))
    with pytest.raises(gmfpca.InputError, match="no size or order"):
        gmfpca.fit(loaded.curves, "ordinal")


def test_text_is_no_number():
    curves = gmfpca.Curves([["b", "a", "", "c"], ["a", "a", np.nan, "b "]], [1, 2])
    np.testing.assert_array_equal(curves.values, [[1, 0, np.nan, 2], [0, 0, np.nan, 1]])
    for step in (
        lambda: curves.threshold(1),
        lambda: curves[:1].coarsen(2),
        lambda: curves.mask(curves),
    ):
        with pytest.raises(gmfpca.InputError, match="no size or order"):
            step()
    ranked = gmfpca.Curves([["low", "high"]], [1], classes=["low", "high"])
    np.testing.assert_array_equal(ranked.threshold(1).values, [[0, 1]])
    for values, message in [(np.arange(60), "more than 20"), (np.full(60, 0.5), "whole numbers")]:
        with pytest.raises(gmfpca.InputError, match=message):
            gmfpca.fit(gmfpca.Curves(values.reshape(2, 30), [1, 2]), "categorical")


def test_files_may_hold_different_words(tmp_path):
    (tmp_path / "a.csv").write_text("id,t1,t2,t3\n1,W,R,NA\n2,W,W,\n")
    (tmp_path / "b.csv").write_text("id,t1,t2,t3\n3,N2, W,N2\n")
    curves = gmfpca.read_curves([tmp_path / "a.csv", tmp_path / "b.csv"], "id", columns="t1:t3")
    assert curves.classes == ("N2", "R", "W")
    np.testing.assert_array_equal(curves.values, [[2, 1, np.nan], [2, 2, np.nan], [0, 2, 0]])


@pytest.mark.slow
def test_the_command_line(tmp_path):
    curves = multinomial((0, 0, 0), 2, **SMALL)[0]
    curves = gmfpca.Curves(WORDS[curves.values], curves.subject)
    curves.to_frame(long=True).to_csv(tmp_path / "data.csv", index=False)
    data = [str(tmp_path / "data.csv"), "--quiet", "--out"]
    model = (
        "--family categorical --knots 6 --subject subject --visit visit --time time --value value"
    )
    assert main(["fit", *data, str(tmp_path / "a"), *model.split()]) == 0
    assert "Class probabilities" in (tmp_path / "a" / "report.html").read_text("utf-8")
    assert main(["predict", str(tmp_path / "a"), *data, str(tmp_path / "b")]) == 0
    table = pd.read_csv(tmp_path / "b" / "fitted.csv")
    assert not table["outcome"].str.startswith("=").any()
    shares = table.groupby("outcome")[["observed", "fitted"]].mean()
    np.testing.assert_allclose(shares["observed"], shares["fitted"], atol=0.01)
