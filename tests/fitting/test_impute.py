"""Multiple imputation, against cells that were hidden."""

from dataclasses import replace

import numpy as np
import pytest

import gmfpca
from benchmarks.truths import hidden_hours
from tests.helpers.bouts import fitted, study
from tests.helpers.sampling import case

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def stacked(fit, n):
    return np.array([curves.values for curves in gmfpca.impute(fit, n, seed=1)])


def lag_one(values, cells):
    pairs = cells[:, 1:] & cells[:, :-1]
    return np.corrcoef(values[:, 1:][pairs], values[:, :-1][pairs])[0, 1]


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_hidden_hours_get_true_means_spreads_and_bouts(family):
    curves = study(family, seed=1).curves[:200]
    hidden = hidden_hours(curves)
    partial = gmfpca.predict(fitted(family), curves.mask(hidden))
    drawn = stacked(partial, 19)
    assert (drawn[:, ~hidden] == curves.values[~hidden]).all()
    totals, true = (x.reshape(*x.shape[:-1], 24, 12).sum(-1) for x in (drawn, curves.values))
    # With ties broken at random, the truth's rank among 19 draws is uniform.
    jitter = np.random.default_rng(0).random((20, *true.shape)) * 1e-6
    rank = np.sum(totals + jitter[1:] < true + jitter[0], axis=0)[hidden[:, ::12]]
    # With so few donors the share is 88%, and varies by 1% between studies.
    assert 0.85 < np.mean((rank > 0) & (rank < 19)) < 0.93
    assert rank.mean() == pytest.approx(9.5, abs=0.5)
    assert lag_one(drawn[0], hidden) == pytest.approx(lag_one(curves.values, hidden), abs=0.05)


@pytest.mark.parametrize("inflation", [1.0, 3.0])
@pytest.mark.parametrize("name", ["trials", "exposure", "negative_binomial", "gaussian"])
def test_scattered_gaps_sizes_and_an_empty_curve(name, inflation):
    fit = gmfpca.predict(replace(case(name), inflation=inflation), case(name).curves)
    imputations, missing = gmfpca.impute(fit, 60, seed=1), np.isnan(fit.curves.values)
    gmfpca.predict(fit, imputations[0])  # which refuses values outside the family's support
    drawn = np.array([curves.values for curves in imputations])
    assert np.isfinite(drawn).all() and imputations[0].subject.equals(fit.curves.subject)
    assert drawn[:, missing].mean() == pytest.approx(fit.fitted()[missing].mean(), 0.12, 0.05)


def test_points_that_nobody_was_observed_at_borrow_from_other_points():
    curves = study("binomial", seed=1).curves[:4]
    unseen = (np.arange(288) > 150) | (np.arange(288) % 2 == 0)
    drawn = stacked(gmfpca.predict(fitted("binomial"), curves.mask(unseen)), 3)
    assert set(np.unique(drawn)) == {0, 1}


def test_imputations_are_repeatable_and_distinct():
    first, second = (gmfpca.impute(case("gaussian"), 3, seed=1) for _ in range(2))
    assert len(first) == 3 and len(first[1:]) == 2
    assert np.array_equal(first[-1].values, second[1:][1].values)
    assert not np.array_equal(first[0].values, first[1].values)


def test_bad_arguments():
    with pytest.raises(gmfpca.InputError, match="n=0"):
        gmfpca.impute(case("gaussian"), 0)
    curves = study("binomial").curves[:2]
    empty = gmfpca.predict(fitted("binomial"), curves.with_values(curves.values * np.nan))
    with pytest.raises(gmfpca.InputError, match="no observed cells to borrow"):
        gmfpca.impute(empty)
