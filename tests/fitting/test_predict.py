"""Scores and curves of new subjects."""

import numpy as np
import pandas as pd
import pytest

import gmfpca
from benchmarks.truths import with_covariates

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def simulate(family, n_subjects, seed):
    return gmfpca.simulate(family, n_subjects=n_subjects, n_visits=4, n_points=80, seed=seed)


@pytest.fixture(scope="module")
def fit():
    curves = simulate("binomial", 400, 0).curves
    return gmfpca.fit(curves, "binomial", n_components=4, visit_effects=True, refine=True)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gaussian"])
def test_the_training_curves_get_their_own_scores_back(family):
    curves = with_covariates(family, 40, seed=0)[0]
    fit = gmfpca.fit(curves, family, n_components=3, formula="age + group", visit_effects=True)
    rows = np.flatnonzero(curves.covariates.group == "b")[::-1]
    again = gmfpca.predict(fit, curves[rows])
    lower, upper = fit.intervals(0.68, rows, link=True)
    gap = np.abs(again.linear_predictor() - fit.linear_predictor(rows))
    assert np.max(gap / ((upper - lower) / 2)) < 0.03  # of a posterior SD
    for name, level in again.levels.items():
        np.testing.assert_allclose(
            level.score_sd, fit.levels[name].score_sd.loc[level.scores.index], rtol=0.01
        )
        pd.testing.assert_frame_equal(level.eigenfunctions, fit.levels[name].eigenfunctions)


def test_intervals_cover_the_unseen_part_of_a_day(fit):
    new = simulate("binomial", 300, 1)
    unseen = np.zeros(new.curves.values.shape, bool)
    unseen[:, 30:] = True
    predicted = gmfpca.predict(fit, new.curves.mask(unseen))
    true = new.truth.linear_predictor()
    lower, upper = predicted.intervals(0.9, link=True)
    assert 0.87 < ((lower < true) & (true < upper))[unseen].mean() < 0.93
    assert (upper - lower)[unseen].mean() > 1.2 * (upper - lower)[~unseen].mean()
    assert np.corrcoef(predicted.linear_predictor()[unseen], true[unseen])[0, 1] > 0.5


def test_one_curve_is_enough_and_an_empty_one_gets_the_prior(fit):
    empty = gmfpca.Curves(np.full((1, 80), np.nan), ["new"], [2], grid=fit.curves.grid)
    one = gmfpca.predict(fit, fit.curves[:1])
    assert (one.levels["subject"].score_sd.iloc[0] > fit.levels["subject"].score_sd.iloc[0]).all()
    both = gmfpca.Curves(
        np.vstack([empty.values, fit.curves.values[:1]]), ["new", "old"], [2, 1], grid=empty.grid
    )
    with pytest.warns(gmfpca.FitWarning, match="no observed value"):
        level = gmfpca.predict(fit, both).levels["subject"]
    np.testing.assert_allclose(level.scores.loc["new"], 0, atol=1e-9)
    np.testing.assert_allclose(level.score_sd.loc["new"] ** 2, level.eigenvalues, rtol=1e-5)


def test_a_single_level_fit_scores_each_subject_from_all_its_curves():
    data = simulate("poisson", 100, 2)
    fit = gmfpca.fit(data.curves[::4], "poisson", n_components=4)
    predicted = gmfpca.predict(fit, data.curves[:4:4])
    assert list(predicted.levels) == ["subject"]
    np.testing.assert_allclose(predicted.linear_predictor(), fit.linear_predictor([0]), atol=0.01)


def test_another_grid_visit_or_family_is_refused(fit):
    values, grid = fit.curves.values[:2], fit.curves.grid
    for curves, message in [
        (gmfpca.Curves(values[:, :50], [1, 1], [1, 2]), "grid"),
        (gmfpca.Curves(values, [1, 1], [1, 2], grid=grid * 2), "grid"),
        (gmfpca.Curves(values, [1, 1], [1, 9], grid=grid), "Visit 9"),
        (gmfpca.Curves(values * 2, [1, 1], [1, 2], grid=grid), "0 or 1"),
    ]:
        with pytest.raises(gmfpca.InputError, match=message):
            gmfpca.predict(fit, curves)


def test_an_unknown_category_is_refused():
    curves = with_covariates("binomial", 30, seed=3)[0]
    fit = gmfpca.fit(curves, "binomial", n_components=2, formula="group")
    table = curves.covariates.assign(group="c")
    other = gmfpca.Curves(curves.values, curves.subject, grid=curves.grid, covariates=table)
    with pytest.raises(gmfpca.InputError, match="group"):
        gmfpca.predict(fit, other)
