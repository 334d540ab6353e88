"""Each shortcut for speed, against the full computation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca.fitting import steps
from gmfpca.local.bins import Bins
from gmfpca.scores import rounds, sites, step

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
FINE = {"n_subjects": 40, "n_visits": 3, "n_points": 720, "case": 2, "seed": 0}


@cache
def fine(family):
    """Shuffled curves with gaps, on a grid fine enough for sums."""
    curves, rng = gmfpca.simulate(family, **FINE).curves, np.random.default_rng(0)
    gaps = (np.arange(720) - rng.integers(0, 720, (120, 1))) % 720 < 100
    return gmfpca.fit(curves.mask(gaps)[rng.permutation(120)], family, n_components=2, knots=12)


def assert_alike(one, other, shift):
    """Compare the linear predictors in units of their SD, and the SDs."""
    spreads = [np.subtract(*fit.intervals(link=True)[::-1]) / 3.92 for fit in (one, other)]
    gaps = (one.linear_predictor() - other.linear_predictor()) / spreads[1]
    assert np.sqrt(np.mean(gaps**2)) < shift
    assert np.mean(spreads[0] / spreads[1]) == pytest.approx(1, abs=0.02)


def check_every_step(monkeypatch):
    monkeypatch.setattr(rounds, "ROUGH", sites.FINE)


def test_fewer_bins_give_the_fit_of_all(monkeypatch):
    thinned = fine("binomial")
    monkeypatch.setattr(Bins, "thinned", lambda bins, _: bins)
    whole = gmfpca.fit(thinned.curves, "binomial", n_components=2, knots=12)
    assert (len(thinned.bins), len(whole.bins)) == (65, 720)
    assert_alike(thinned, whole, 0.02)
    variances = ["subject_variance", "visit_variance"]
    np.testing.assert_allclose(
        thinned.bins[variances], whole.bins.loc[thinned.bins.index, variances], atol=0.01
    )
    for one, other in zip(thinned.levels.values(), whole.levels.values(), strict=True):
        np.testing.assert_allclose(one.initial_eigenvalues, other.initial_eigenvalues, rtol=0.05)


def test_an_unrefined_fit_has_a_bin_at_every_point():
    fit = gmfpca.fit(fine("binomial").curves, "binomial", n_components=2, knots=12, refine=False)
    np.testing.assert_array_equal(fit.bins.index, fit.curves.grid)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rounds_with_rough_sites_end_where_those_with_settled_ones_do(family, monkeypatch):
    quick = fine(family)
    check_every_step(monkeypatch)
    assert_alike(quick, gmfpca.fit(quick.curves, family, n_components=2, knots=12), 0.03)


@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal"])
def test_rounds_on_sums_end_where_those_on_the_cells_do(family, monkeypatch):
    summed = fine(family)
    monkeypatch.setattr(step, "coarsened", lambda blocks, model, _: (blocks, model))
    cells = gmfpca.fit(summed.curves, family, n_components=2, knots=12)
    assert summed.diagnostics["global_model"] != cells.diagnostics["global_model"]
    assert_alike(summed, cells, 0.15)
    for one, other in zip(summed.levels.values(), cells.levels.values(), strict=True):
        np.testing.assert_allclose(one.eigenvalues, other.eigenvalues, rtol=0.01)


def test_a_start_on_part_of_the_curves_ends_at_the_same_fit(monkeypatch):
    size = {"n_subjects": 900, "n_visits": 3, "n_points": 40}
    curves = gmfpca.simulate("binomial", **size, case=2, intercept=-1, seed=0).curves
    whole = gmfpca.fit(curves, "binomial", knots=10)
    monkeypatch.setattr(step, "_SAMPLE_CURVES", 500)
    monkeypatch.setattr(steps, "_START_CURVES", 1000)
    partly = gmfpca.fit(curves, "binomial", knots=10)
    assert partly.bins["n_curves"].max() == 1350 < whole.bins["n_curves"].min()
    assert_alike(partly, whole, 0.03)
    for one, other in zip(partly.levels.values(), whole.levels.values(), strict=True):
        np.testing.assert_allclose(one.eigenvalues, other.eigenvalues, rtol=0.02)


@pytest.mark.parametrize("rule", [{"explained": 0.9}, {}], ids=["a share", "a lone stretch"])
def test_the_bins_hold_all_curves_where_a_part_would_not_do(rule, monkeypatch):
    curves = gmfpca.simulate("binomial", n_subjects=200, n_visits=2, n_points=24, seed=0).curves
    if not rule:
        curves = curves.mask((np.arange(400)[:, None] > 1) & (np.arange(24) == 5))
    monkeypatch.setattr(steps, "_START_CURVES", 200)
    assert gmfpca.fit(curves, "binomial", knots=6, **rule).bins["n_curves"].max() == 400


def test_reused_information_ends_where_renewed_information_does(monkeypatch):
    reused = fine("binomial")
    monkeypatch.setattr(rounds, "_LONGEST_DRIFT", -1)
    assert_alike(reused, gmfpca.fit(reused.curves, "binomial", n_components=2, knots=12), 0.03)


@pytest.mark.parametrize("family", ["binomial", "ordinal"])
@pytest.mark.slow
def test_draws_on_sums_are_those_on_the_cells(family):
    fit, options = fine(family), {"chains": 2, "tune": 50, "draws": 300, "seed": 1}
    summed = gmfpca.sample(fit, **options)
    cells = gmfpca.sample(replace(fit, settings={**fit.settings, "refine": False}), **options)
    assert summed.diagnostics["sampler"]["points_summed"] > 1
    assert cells.diagnostics["sampler"]["points_summed"] == 1
    assert_alike(summed, cells, 0.08)
    assert summed.idata.observed_data["y"].shape == (120, 720)
    drawn = [
        each.idata.posterior["visit_score"].mean(("chain", "draw")) for each in (summed, cells)
    ]
    np.testing.assert_allclose(*drawn, atol=0.05)


@pytest.mark.slow
def test_curves_so_precise_that_sums_would_move_the_scores_are_not_summed():
    curves = gmfpca.simulate("poisson", **FINE | {"case": 1}, intercept=9).curves
    fit = gmfpca.fit(curves, "poisson", n_components=4)
    drawn = gmfpca.sample(fit, chains=1, tune=4, draws=4, seed=1)
    assert drawn.diagnostics["sampler"]["points_summed"] == 1


@pytest.mark.slow
def test_rounds_converge_where_empty_nights_leave_wide_posteriors(shared, monkeypatch):
    frame = pd.read_csv(shared / "data" / "nhanes_active_50plus.csv.gz", nrows=900)
    curves = gmfpca.Curves(frame.filter(regex=r"^t\d+$").to_numpy(), frame["SEQN"])
    options = {"n_components": 6, "periodic": True, "calibrate": False, "refine": False}
    quick = gmfpca.fit(curves, "binomial", bin_width=30, **options)
    check_every_step(monkeypatch)
    checked = gmfpca.fit(curves, "binomial", bin_width=30, **options)
    assert quick.diagnostics["global_model"]["converged"]
    for one, other in zip(quick.levels.values(), checked.levels.values(), strict=True):
        np.testing.assert_allclose(one.eigenvalues, other.eigenvalues, rtol=0.01)
