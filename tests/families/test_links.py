"""The binomial family's other links."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import gmfpca
from gmfpca.families import LINKS, get_family
from gmfpca.numerics.forms import normal_quadrature
from gmfpca.numerics.tabulated import Tabulated

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
LATENT = {"probit": stats.norm, "cloglog": stats.gumbel_l}


def test_a_table_gives_the_logits_exact_derivatives():
    rng, rule = np.random.default_rng(0), np.array(normal_quadrature(5))
    form = Tabulated(special.log_expit, lambda at: special.log_expit(-at), special.logit)
    y, mean, sd = rng.integers(0, 4, 200) * 1.0, rng.uniform(-40, 20, 200), rng.uniform(0, 1, 200)
    y[0], found = np.nan, np.empty((5, 200))
    form.expect(rule, y, np.full(200, 3.0), mean, sd, out=found)
    at, y = mean[:, None] + sd[:, None] * rule[0], y[:, None]
    p = special.expit(at)
    w = 3 * p * (1 - p)
    exact = y - 3 * p, w, w * (1 - 2 * p), w * (1 - 2 * w), y * at + 3 * special.log_expit(-at)
    wanted = np.array(exact) @ rule[1]
    assert not found[:, 0].any()
    # The fourth derivative is read at the nearest node, and the table ends at 12.
    for own, right, error in zip(found, wanted, (3e-4, 3e-5, 1e-4, 3e-3, 2e-3), strict=True):
        np.testing.assert_allclose(own[1:], right[1:], atol=error)


@pytest.mark.parametrize("link", LINKS)
def test_a_link_is_consistent(link):
    family, at = get_family("binomial", link), np.linspace(-5, 2, 15)
    rate = family.inverse_link(at)
    np.testing.assert_allclose(rate, LATENT[link].cdf(at))
    np.testing.assert_allclose(family.link(rate), at, atol=1e-9)
    np.testing.assert_allclose(np.exp(family.form.log_failure(at)), 1 - rate)
    for sd in (0.4, 1.2, 3.0):
        wanted = integrate.quad(lambda z: LATENT[link].cdf(sd * z - 1) * stats.norm.pdf(z), -9, 9)  # noqa: B023
        assert family.expected_rate(np.array([-1.0]), sd**2) == pytest.approx(wanted[0], abs=5e-4)
    assert pickle.loads(pickle.dumps(family)) is family


@pytest.mark.parametrize("link", LINKS)
def test_a_known_truth_is_recovered_predicted_and_saved(link, tmp_path):
    sim = gmfpca.simulate("binomial", n_subjects=60, n_visits=4, n_points=200, seed=1)
    truth = 0.6 * sim.truth.linear_predictor() - 0.5
    rate = LATENT[link].cdf(truth)
    curves = sim.curves.with_values(np.random.default_rng(1).random(rate.shape) < rate)
    fit = gmfpca.fit(curves, "binomial", link=link, knots=10)
    lower, upper = fit.intervals()
    assert 0.92 < np.mean((lower <= rate) & (rate <= upper)) < 0.98
    assert np.polyfit(fit.linear_predictor().ravel(), truth.ravel(), 1)[0] == pytest.approx(1, 0.05)
    gmfpca.save(fit, tmp_path / "fit.nc")
    again = gmfpca.predict(gmfpca.load(tmp_path / "fit.nc"), curves)
    assert again.link == link and f"Link: {link}" in str(again.summary())
    np.testing.assert_allclose(again.fitted(), fit.fitted(), atol=0.01)
    mean = gmfpca.population_mean(fit, window=(None, None))["estimate"].item()
    assert mean == pytest.approx(curves.values.sum(axis=1).mean(), rel=1e-3)


def test_the_usual_link_may_be_named_and_no_other():
    curves = gmfpca.simulate("binomial", n_subjects=20, n_visits=2, n_points=50, seed=1).curves
    plain, named = (gmfpca.fit(curves, "binomial", link=own, knots=5) for own in (None, "logit"))
    pd.testing.assert_series_equal(plain.mean, named.mean)
    for family, link in [("poisson", "probit"), ("ordinal", "probit"), ("binomial", "loglog")]:
        with pytest.raises(gmfpca.InputError, match="is no link of"):
            gmfpca.fit(curves, family, link=link)
    with pytest.raises(gmfpca.InputError, match="no other link"):
        gmfpca.fit(curves, "binomial", link="probit", local="statsmodels")
