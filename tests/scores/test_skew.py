"""The correction for skewed posteriors, against exact maximum likelihood by quadrature."""

import numpy as np
import pytest
from scipy import optimize, special

import gmfpca
from gmfpca.numerics.forms import normal_quadrature

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


@pytest.mark.parametrize(("variance", "events"), [(1.0, 0.7), (2.0, 0.5)])
def test_few_events_get_the_exact_likelihoods_variance_and_mean(variance, events, monkeypatch):
    rng, (nodes, weights) = np.random.default_rng(0), normal_quadrature(60)
    rates = events / 8 * np.exp(rng.normal(0, np.sqrt(variance), (4000, 1)))
    values = rng.poisson(rates, (4000, 8))
    totals, repeats = np.unique(values.sum(axis=1), return_counts=True)

    def loss(parameters):
        eta = parameters[0] + np.sqrt(parameters[1]) * nodes
        return -repeats @ special.logsumexp(totals[:, None] * eta - 8 * np.exp(eta), 1, weights)

    def errors():
        fit = gmfpca.fit(gmfpca.Curves(values, np.arange(4000)), "poisson", n_components=1, knots=1)
        return np.abs([fit.mean.mean(), fit.levels["subject"].eigenvalues[1]] - exact)

    exact = optimize.minimize(loss, [-2, 1], method="Nelder-Mead").x
    corrected = errors()
    monkeypatch.setattr("gmfpca.scores.skew._MOST_SKEW", 0)
    assert np.all(corrected < errors() / 2)
    assert corrected[1] < 0.03 * variance
