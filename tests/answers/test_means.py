from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import gmfpca
from benchmarks.coverage.samples import SampledDesign, survey_options
from gmfpca import FitWarning, InputError
from tests.helpers.fits import fit_of

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
ALL, WOMEN, MEN = (None, None), {"sex": "F"}, {"sex": "M"}


@cache
def skewed():
    """Counts whose log rates are far from normal, and vary more in one sex."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(50), 3)
    male = subject >= 15
    eta = (rng.exponential(size=50)[subject] * (0.3 + 0.5 * male) + rng.normal(0, 0.3, 150))[
        :, None
    ]
    values = rng.poisson(np.exp(eta + np.sin(np.arange(24) / 4)))
    table = {"sex": np.where(male, "M", "F")}
    curves = gmfpca.Curves(
        values, subject, grid=60 * np.arange(24), covariates=table, time_of_day=True
    )
    return gmfpca.fit(curves, "poisson", formula="sex", knots=6, n_components=1)


def subject_totals(fit):
    totals = pd.Series(fit.curves.values.sum(axis=1, dtype=float))
    return totals.groupby(fit.curves.subject).mean()


def test_totals_and_their_difference_are_those_of_welchs_test():
    totals = subject_totals(skewed())
    women, men = totals[:15], totals[15:]
    found = gmfpca.contrast(skewed(), WOMEN, MEN, window=ALL).iloc[0]
    assert found["estimate"] == pytest.approx(women.mean() - men.mean(), rel=1e-4)
    # The leverage is the contrast's, so each group's is right.
    assert found["se"] == pytest.approx(np.hypot(women.sem(), men.sem()), rel=1e-3)
    # Such skewed totals have fewer degrees of freedom than normal ones would.
    freedom = (1 / 15 + 1 / 35) ** 2 / (1 / 15**2 / 14 + 1 / 35**2 / 34)
    multiplier = (found["upper"] - found["estimate"]) / found["se"]
    assert stats.t.ppf(0.975, freedom) < multiplier < stats.t.ppf(0.975, 9)
    everyone = gmfpca.population_mean(skewed(), window=ALL).iloc[0]
    assert everyone["estimate"] == pytest.approx(totals.mean(), rel=1e-4)
    assert everyone["se"] == pytest.approx(totals.sem(), rel=1 / 50)  # one more coefficient
    ratio = gmfpca.contrast(skewed(), WOMEN, MEN, ratio=True, window=ALL).iloc[0]
    relative = np.hypot(women.sem() / women.mean(), men.sem() / men.mean())
    expected = women.mean() / men.mean() * np.array([1, relative])
    assert ratio[["estimate", "se"]].tolist() == pytest.approx(expected, rel=1e-3)


def test_windows_add_up_the_curve_and_the_band_is_joint():
    curve = gmfpca.population_mean(skewed(), MEN)
    for window, hours in [(("22:00", "02:00"), [22, 23, 0, 1]), ((60, 180), [1, 2])]:
        total = gmfpca.population_mean(skewed(), MEN, window=window)
        assert total["estimate"].item() == pytest.approx(curve["estimate"].iloc[hours].sum())
    one = gmfpca.population_mean(skewed(), MEN, window=(600, 601)).iloc[0]
    assert one["se"] == pytest.approx(curve["se"][600])
    assert curve["lower"][600] < one["lower"] < one["upper"] < curve["upper"][600]


@pytest.mark.parametrize("kind", ["ordinal", "negative binomial", "structured", "single level"])
def test_every_kind_of_fit_gives_the_observed_total(kind):
    found = gmfpca.population_mean(fit_of(kind), window=ALL)["estimate"].item()
    assert found == pytest.approx(subject_totals(fit_of(kind)).mean(), rel=1e-4, abs=1e-4)


def test_cells_have_the_usual_trials_or_else_one():
    minutes = gmfpca.simulate("binomial", n_subjects=20, n_visits=2, n_points=48, seed=0).curves
    fit = gmfpca.fit(minutes.coarsen(4), "binomial", n_components=1)
    found = gmfpca.population_mean(fit, window=ALL)["estimate"].item()
    assert found == pytest.approx(minutes.values.sum(axis=1).mean(), rel=1e-4)
    fit = fit_of("exposure")
    found = gmfpca.population_mean(fit, window=ALL)["estimate"].item()
    assert found == pytest.approx((fit.curves.values / fit.curves.exposure).mean() * 24, rel=1e-4)


def test_gaps_that_depend_on_the_subject_do_not_bias_the_mean():
    whole = gmfpca.simulate("gaussian", n_subjects=200, n_visits=3, n_points=30, seed=0).curves
    hidden = (whole.values[:, :10].mean(axis=1) > 0)[:, None] & (np.arange(30) >= 20)
    hidden &= (np.arange(600) % 3 > 0)[:, None]
    fit = gmfpca.fit(whole.mask(hidden), "gaussian", knots=15)
    found = gmfpca.population_mean(fit, window=(0.68, None)).iloc[0]
    truth = whole.values[:, 20:].sum(axis=1).mean()
    assert abs(found["estimate"] - truth) < found["se"]
    assert abs(np.nanmean(fit.curves.values[:, 20:]) * 10 - truth) > 2 * found["se"]


def test_a_covariate_that_varies_is_compared_within_subjects_as_a_mixed_model_does():
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(60), 4)
    level, visit = rng.normal(0, 2, 60)[subject], np.tile(np.arange(4), 60)
    values = (level + rng.normal(0, 0.5, 240))[:, None] + rng.normal(size=(240, 12))
    curves = gmfpca.Curves(values, subject, covariates={"years": visit})[(level > 0) | (visit < 2)]
    fit = gmfpca.mfpca(curves, formula="years")
    found = gmfpca.contrast(fit, {"years": 1}, {"years": 0}, window=ALL).iloc[0]
    table = curves.table.assign(total=curves.values.sum(axis=1))
    mixed = smf.mixedlm("total ~ years", table, groups="subject").fit()
    assert abs(found["estimate"] - mixed.params["years"]) < 0.1 * mixed.bse["years"]
    assert smf.ols("total ~ years", table).fit().params["years"] > 5 * found["se"]


def test_crossed_levels_give_the_two_way_cluster_error():
    rng = np.random.default_rng(0)
    subject, date = np.divmod(np.arange(300), 20)
    level = rng.normal(size=15)[subject] + rng.normal(size=20)[date] + rng.normal(size=300)
    values = level[:, None] + rng.normal(size=(300, 8))
    fit = gmfpca.sfpca(gmfpca.Curves(values, subject, covariates={"date": date}), "subject + date")
    totals = values.sum(axis=1).reshape(15, 20)
    variance = stats.sem(totals.mean(0)) ** 2 + stats.sem(totals.mean(1)) ** 2
    expected = np.sqrt(variance - stats.sem(totals, axis=None) ** 2)
    assert gmfpca.population_mean(fit, window=ALL)["se"].item() == pytest.approx(expected, 1e-3)


def test_a_survey_gives_the_weighted_mean_and_the_designs_error():
    design = SampledDesign(n_subjects=200, n_points=12)
    curves = design.draw(np.random.default_rng(0)).curves
    fit = gmfpca.mfpca(curves, **survey_options(design))
    table = curves.table.groupby("subject").first().assign(total=subject_totals(fit))
    mean = np.average(table["total"], weights=table["weight"])
    parts = table["weight"] * (table["total"] - mean) / table["weight"].sum()
    units = parts.groupby(table["psu"]).sum().reindex(range(30), fill_value=0).to_numpy()
    found = gmfpca.population_mean(fit, window=ALL).iloc[0]
    expected = [mean, np.linalg.norm(units[::2] - units[1::2])]
    assert found[["estimate", "se"]].tolist() == pytest.approx(expected, rel=1e-3)


def test_visit_effects_can_be_set():
    fit = fit_of("labelled")
    found = gmfpca.population_mean(fit, {"visit": "_café"}, window=ALL)["estimate"].item()
    assert found == pytest.approx(fit.curves.values[2::3].sum(axis=1).mean(), rel=1e-3)


def test_what_no_data_support_has_no_limits():
    fit = skewed()
    blind = replace(fit, curves=fit.curves.mask(np.arange(24) >= 8))
    with pytest.warns(FitWarning, match="No curve is observed near"):
        table = gmfpca.population_mean(blind)
    assert table["se"].isna().iloc[[2, -1]].tolist() == [False, True]
    with pytest.warns(FitWarning, match="Too few independent groups"):
        table = gmfpca.population_mean(gmfpca.mfpca(fit.curves[:9]), window=ALL)
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_bad_arguments():
    fit = skewed()
    for call, message in [
        (lambda: gmfpca.population_mean(fit.curves), "fit is a Curves"),
        (lambda: gmfpca.population_mean(fit, "F"), "at is a str"),
        (lambda: gmfpca.population_mean(fit, {"age": 3}), "no covariate of the fit.*'sex'"),
        (lambda: gmfpca.population_mean(fit, {"sex": "X"}), "choose among 'F', 'M'"),
        (lambda: gmfpca.population_mean(fit, window=5), "a start and a stop"),
        (lambda: gmfpca.population_mean(fit, window=(1, 2)), "No grid point"),
        (lambda: gmfpca.population_mean(fit, level=95), "between 0 and 1"),
        (lambda: gmfpca.population_mean(fit_of("labelled"), {"_dose": [1, 2]}), "one finite"),
        (lambda: gmfpca.contrast(fit, MEN, MEN), "are the same"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
