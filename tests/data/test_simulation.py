"""Simulated curves follow their stated truth."""

import numpy as np
import pytest
from scipy import special

import gmfpca

SHAPE = {"n_subjects": 400, "n_visits": 3, "n_points": 51}


@pytest.mark.parametrize("case", [1, 2])
def test_the_truth_is_the_papers(case):
    truth = gmfpca.simulate("binomial", **SHAPE, case=case, intercept=-1.5, seed=0).truth
    s = np.linspace(0, 1, 51)
    waves = [np.sqrt(2) * f(k * np.pi * s) for k in (2, 4, 6, 8) for f in (np.sin, np.cos)]
    polynomials = [s**0, 3**0.5 * (2 * s - 1), 5**0.5 * (6 * s**2 - 6 * s + 1)]
    polynomials += [7**0.5 * (20 * s**3 - 30 * s**2 + 12 * s - 1)]
    subject, visit = truth.levels.values()
    lower = np.array(waves[4:] if case == 1 else polynomials)
    np.testing.assert_allclose(subject.eigenfunctions.T, waves[:4], atol=1e-12)
    np.testing.assert_allclose(visit.eigenfunctions.T, lower, atol=1e-12)
    for level in (subject, visit):
        assert level.eigenvalues.tolist() == [1, 0.5, 0.25, 0.125]
        np.testing.assert_allclose(level.scores.var(), level.eigenvalues, rtol=0.2)
    expected = -1.5 + subject.scores.loc[3] @ np.array(waves[:4]) + visit.scores.loc[3, 2] @ lower
    np.testing.assert_allclose(truth.linear_predictor()[7], expected)
    np.testing.assert_allclose(truth.linear_predictor([7])[0], expected)


@pytest.mark.parametrize(
    ("family", "mean_of", "variance_of"),
    [
        ("binomial", special.expit, lambda mean: mean * (1 - mean)),
        ("poisson", np.exp, lambda mean: mean),
        ("negative_binomial", np.exp, lambda mean: mean + mean**2 / 2),
        ("gaussian", np.asarray, lambda _: 2),
    ],
)
def test_values_scatter_around_the_truth_as_the_family_says(family, mean_of, variance_of):
    simulation = gmfpca.simulate(family, **SHAPE, dispersion=2, seed=1)
    mean = mean_of(simulation.truth.linear_predictor())
    residuals = (simulation.curves.values - mean) / np.sqrt(variance_of(mean))
    assert residuals.mean() == pytest.approx(0, abs=0.015)
    assert residuals.var() == pytest.approx(1, abs=0.08)


def test_the_seed_fixes_the_draws():
    first, again, other = (
        gmfpca.simulate("poisson", **SHAPE, seed=seed).curves.values for seed in (5, 5, 6)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_simulated_days_rest_at_night_and_activity_protects():
    days = gmfpca.simulate_activity(n_subjects=400, n_days=2, seed=0)
    active = days.curves.values.mean(axis=0)
    assert active[120:240].mean() < 0.05 < 0.3 < active[600:960].mean()
    for level in days.truth.levels.values():
        functions = level.eigenfunctions.to_numpy()
        np.testing.assert_allclose(
            functions.T @ functions / 1440, np.eye(len(functions.T)), atol=1e-9
        )
    people = days.curves.covariates[::2]
    activity = days.truth.levels["subject"].scores[1].to_numpy()
    assert np.corrcoef(activity, people["died"])[0, 1] < -0.15
    assert np.corrcoef(activity, people["age"])[0, 1] < -0.15


@pytest.mark.parametrize(
    "bad",
    [
        {"n_subjects": 0},
        {"n_points": 2.5},
        {"case": 3},
        {"intercept": np.nan},
        {"intercept": "high"},
        {"intercept": 1000},
        {"dispersion": 0},
        {"seed": -1},
        {"family": "gamma"},
    ],
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(gmfpca.InputError, match=f"{next(iter(bad))}="):
        gmfpca.simulate(**{"family": "poisson", **SHAPE, **bad})
