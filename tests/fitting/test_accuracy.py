"""The paper's method and the default fit against known truths."""

from functools import partial

import numpy as np
import pytest

import gmfpca
from benchmarks.truths import ise, mse, oracle
from tests.helpers.fits import PAPER

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def simulate(family, n_subjects=300, n_visits=6, seed=0, **options):
    return gmfpca.simulate(
        family, n_subjects=n_subjects, n_visits=n_visits, n_points=101, seed=seed, **options
    )


@pytest.mark.parametrize(
    ("family", "case", "most"),
    [("binomial", 1, 0.285), ("binomial", 2, 0.305), ("poisson", 1, 0.045), ("poisson", 2, 0.1)],
)
@pytest.mark.slow
def test_the_papers_simulation(family, case, most):
    errors = []
    for seed in range(3):
        data = simulate(family, 500, 10, seed, case=case)
        errors.append(mse(gmfpca.fit(data.curves, family, n_components=4, **PAPER), data.truth))
    assert np.mean(errors) <= most


@pytest.mark.parametrize(("family", "case"), [("binomial", 2), ("poisson", 1)])
def test_the_default_finds_the_papers_components_and_nears_the_oracle(family, case):
    data = simulate(family, case=case)
    fit = gmfpca.fit(data.curves, family)
    assert fit.inflation == 1
    assert [len(level.eigenvalues) for level in fit.levels.values()] == [4, 4]
    assert mse(fit, data.truth) < 1.04 * mse(oracle(fit, data.truth), data.truth)


def test_a_straight_eigenfunction_beside_a_rough_one_converges():
    curves = gmfpca.simulate("binomial", n_subjects=100, n_visits=4, n_points=101, case=2, seed=0)
    assert gmfpca.fit(curves.curves, "binomial").diagnostics["refinement"]["rounds"] < 40


def test_eigenvalues_mean_and_intervals_are_calibrated():
    data = simulate("binomial", 400, intercept=-1.0)
    fit = gmfpca.fit(data.curves, "binomial", n_components=4)
    for name, level in data.truth.levels.items():
        np.testing.assert_allclose(fit.levels[name].eigenvalues, level.scores.var(), rtol=0.2)
    true = data.truth.linear_predictor()
    assert np.abs(fit.mean - true.mean(axis=0)).max() < 0.12
    lower, upper = fit.intervals(0.9, link=True)
    assert 0.87 < np.mean((lower < true) & (true < upper)) < 0.92


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.slow
def test_refinement_does_not_depend_on_the_bin_width(family):
    data = simulate(family, 200, 5)
    paper = gmfpca.fit(data.curves, family, n_components=4, bin_width=0.2, **PAPER)
    wide, narrow = (
        gmfpca.fit(data.curves, family, n_components=4, bin_width=width) for width in (0.2, 0.02)
    )
    assert ise(paper, data.truth).max() > 1.5
    assert ise(wide, data.truth).max() < 0.1
    assert mse(wide, data.truth) == pytest.approx(mse(narrow, data.truth), rel=0.01)
    for level in wide.levels.values():
        assert level.eigenvalues.is_monotonic_decreasing
        gram = np.trapezoid(np.einsum("kp,kq->pqk", *[level.eigenfunctions] * 2), dx=0.01)
        np.testing.assert_allclose(gram, np.eye(4), atol=0.03)
    assert "Global model: converged" in wide.summary()


def test_refinement_helps_with_rare_events():
    data = simulate("binomial", 400, intercept=-3.5)
    default, refined = (
        gmfpca.fit(data.curves, "binomial", n_components=4, refine=refine) for refine in (0, 1)
    )
    assert mse(refined, data.truth) < 0.97 * mse(default, data.truth)


@pytest.mark.slow
def test_uncalibrated_refinement_stops_before_it_inflates_real_nights(shared):
    curves = gmfpca.read_curves(shared / "data/nhanes_active_50plus.csv.gz", "SEQN", "day")[:1000]
    fit = partial(gmfpca.fit, curves, "binomial", bin_width=30, periodic=True, n_components=4)
    paper = fit(**PAPER)
    with pytest.warns(gmfpca.FitWarning, match="began to inflate"):
        refined = fit(calibrate=False)
    largest = [own.levels["subject"].eigenvalues.max() for own in (paper, refined)]
    assert largest[1] < 3 * largest[0]
    assert refined.mean.min() > paper.mean.min() - 4


@pytest.mark.parametrize("theta", [0.5, 4.0])
def test_negative_binomial_recovers_its_dispersion_and_beats_poisson(theta):
    data = simulate("negative_binomial", 150, 4, dispersion=theta, intercept=1.0)
    fit = gmfpca.fit(data.curves, "negative_binomial", n_components=4, refine=theta > 1)
    assert fit.dispersion == pytest.approx(theta, rel=0.1)
    with pytest.warns(gmfpca.FitWarning, match="overdispersed.*calibrate the fit"):
        poisson = gmfpca.fit(data.curves, "poisson", n_components=4, **PAPER)
    assert mse(fit, data.truth) < mse(poisson, data.truth)


def test_negative_binomial_on_poisson_counts_finds_little_overdispersion():
    data = simulate("poisson", 100, 4, case=2)
    fit = gmfpca.fit(data.curves, "negative_binomial", n_components=4, refine=True)
    assert fit.dispersion > 200


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_coarse_start_and_the_acceleration_change_only_the_path(family, monkeypatch):
    made = gmfpca.simulate(family, n_subjects=60, n_visits=3, n_points=700, intercept=-3, seed=0)
    curves = made.curves.mask(np.random.default_rng(0).random((180, 700)) < 0.1)
    quick = gmfpca.fit(curves, family, n_components=3, **PAPER)
    monkeypatch.setattr("gmfpca.scores.step.coarsened", lambda blocks, model, _: (blocks, model))
    monkeypatch.setattr("gmfpca.scores.rounds._NEAR", 0)
    monkeypatch.setattr("gmfpca.scores.rounds._TINY_CHANGE", 2e-4)
    monkeypatch.setattr("gmfpca.scores.step.SETTLED_GAIN", 1e-5)
    plain = gmfpca.fit(curves, family, n_components=3, **PAPER)
    assert np.any(quick.mean != plain.mean) and plain.diagnostics["global_model"]["converged"]
    np.testing.assert_allclose(quick.linear_predictor(), plain.linear_predictor(), atol=0.03)
    for name, level in quick.levels.items():
        np.testing.assert_allclose(level.eigenvalues, plain.levels[name].eigenvalues, rtol=0.01)
