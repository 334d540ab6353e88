"""The hurdle family, against a known truth and draws of its two predictors."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gmfpca
from gmfpca import InputError
from gmfpca.fitting.outcomes import block_and_model
from gmfpca.scores.sites import settle
from tests.helpers.outcomes import outcomes

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@pytest.fixture(scope="module", params=["counts", "amounts"])
def study(request):
    curves, truth = outcomes({"poisson": 60, "binomial": 60})
    present, rate = curves["binomial"].values, np.exp(truth["poisson"])
    amount, mean = curves["poisson"].values + 1, rate + 1
    if request.param == "amounts":
        amount, mean = np.random.default_rng(0).gamma(4 * rate + 0.5, 0.25), rate + 0.125
    hidden = np.outer(np.arange(180) % 2, np.arange(60) < 30) > 0
    whole = curves["poisson"].with_values(present * amount)
    fit = gmfpca.fit(whole.mask(hidden), "hurdle", knots=10)
    return whole, hidden, special.expit(truth["binomial"]) * mean, fit


@pytest.mark.slow
def test_it_finds_the_outcomes_mean(study):
    _, _, mean, fit = study
    poisson = gmfpca.fit(fit.curves, "quasi_poisson", knots=10)
    assert np.std(np.log(fit.fitted() / mean)) < np.std(np.log(poisson.fitted() / mean))
    assert fit.fitted().mean() == pytest.approx(mean.mean(), rel=0.06)


def test_its_mean_and_intervals_are_those_of_posterior_draws(study):
    fit, rng = study[3], np.random.default_rng(0)
    block, model = block_and_model(fit)
    block = tuple(own.clusters(np.arange(4)) for own in block)
    solved = settle(block, model)
    draws = np.array([solved.predictor + solved.posterior.draw(rng) for _ in range(1000)])
    a, b = (
        draws[..., at] @ own.smoother.design.T
        for at, own in zip(model.splines, model.outcomes, strict=True)
    )
    means = special.expit(a) * (np.exp(b) + (fit["amount"].family == "poisson"))
    rows = block[0].rows
    assert np.median(np.abs(fit.fitted(rows) / means.mean(axis=0) - 1)) < 0.02
    lower, upper = fit.intervals(0.8, rows)
    assert 0.8 < np.mean((lower < means) & (means < upper)) < 0.92  # they add the functions' error


def test_imputations_have_the_zeros(study):
    whole, hidden, _, fit = study
    drawn = gmfpca.impute(fit, 1, seed=0)[0].values
    np.testing.assert_array_equal(drawn[~hidden], whole.values[~hidden])
    assert np.mean(drawn[hidden] == 0) == pytest.approx(
        np.mean(whole.values[hidden] == 0), abs=0.03
    )
    assert (drawn == drawn.round()).all() == (fit["amount"].family == "poisson")


def test_it_predicts_and_is_saved(study, tmp_path):
    fit = study[3]
    gmfpca.save(fit, tmp_path / "fit.nc")
    again = gmfpca.predict(gmfpca.load(tmp_path / "fit.nc"), fit.curves[:6])
    np.testing.assert_allclose(again.fitted(), fit.fitted(slice(6)), rtol=0.02)
    idle = gmfpca.predict(fit, fit.curves[:1].with_values(np.zeros((1, 60))))
    assert idle.fitted().mean() < fit.fitted().mean() / 3


def test_it_predicts_zero_heavy_counts_better_than_poisson():
    curves, _ = outcomes({"poisson": 30, "binomial": 30}, n_subjects=30)
    counts = curves["poisson"].with_values(
        curves["binomial"].values * (curves["poisson"].values + 3)
    )
    models = {name: {"family": name, "knots": 6} for name in ("hurdle", "poisson")}
    table = gmfpca.cross_validate(counts, models, seed=0, folds=2)
    assert table["difference"]["poisson"] > 3 * table["difference_se"]["poisson"] > 0


def test_bad_input():
    curves = outcomes({"poisson": 20})[0]["poisson"]
    cases = {
        "0 or more": curves.with_values(curves.values - 1),
        "No value is 0": curves.with_values(curves.values + 1),
        "never varies": curves.threshold(1),
        "no trials or exposure": gmfpca.Curves(curves.values, curves.subject, exposure=2),
    }
    for words, own in cases.items():
        with pytest.raises(InputError, match=words):
            gmfpca.fit(own, "hurdle")
    with pytest.raises(InputError, match="takes no link"):
        gmfpca.fit(curves, "hurdle", link="probit")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fitbit_steps", "nhanes_counts"])
def test_hidden_hours_of_real_minutes(shared, name):
    table = pd.read_csv(shared / f"data/{name}.csv.gz", nrows=300)
    values, rng = table.filter(regex=r"^t\d").to_numpy(float), np.random.default_rng(0)
    worn = values.sum(axis=1) > 0
    curves = gmfpca.Curves(values[worn], table.iloc[worn, 0])
    hidden = ((np.arange(24) + rng.integers(6, size=(len(curves), 1))) % 6 == 0).repeat(60, axis=1)
    fit, wanted = gmfpca.fit(curves.mask(hidden), "hurdle", periodic=True), curves.values[hidden]
    drawn = np.array([own.values[hidden] for own in gmfpca.impute(fit, 9, seed=0)])
    totals = np.vstack([wanted, drawn]).reshape(10, -1, 60).sum(axis=2)
    totals += rng.random(totals.shape)  # breaks the ties among hours of zeros
    rank = np.sum(totals[1:] < totals[0], axis=0)
    assert np.mean(drawn == 0) == pytest.approx(np.mean(wanted == 0), abs=0.02)
    # Of 1,100 hours, so with an SD of 1.2 points.
    assert np.mean((rank > 0) & (rank < 9)) == pytest.approx(0.8, abs=0.04)
