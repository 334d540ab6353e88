"""The pseudo-posterior of a weighted fit, against quadrature of the marginal likelihood."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import gmfpca
from tests.helpers.sampling import approximated, require_cmdstan
from tests.helpers.surveys import SURVEY, with_design

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")

GRID, N, VISITS = np.linspace(0, 1, 8), 90, 3
PRIOR = gmfpca.Prior("inverse_gamma", 0.5, 1)


@cache
def weighted(family, zeros=False):
    """Subjects with small scores were sampled less often, and weigh more."""
    rng, subject = np.random.default_rng(3), np.repeat(np.arange(N), VISITS)
    upper, lower = rng.normal(size=N), rng.normal(size=N * VISITS)
    eta = upper[subject, None] * (1 + GRID / 2) + lower[:, None] * np.cos(2.5 * GRID)
    weights = np.where(np.abs(upper) + np.abs(lower[::VISITS]) / 2 < 1.2, 5.0, 1.0)
    weights[:30] *= not zeros
    y = eta + rng.normal(size=eta.shape) if family == "gaussian" else rng.poisson(np.exp(eta / 1.5))
    curves = with_design(gmfpca.Curves(y, subject, grid=GRID), weights)
    options = {"n_components": 1, "calibrate": False, "bin_width": 2, "survey": SURVEY}
    return gmfpca.fit(curves, family, **options), weights


def exact(fit, weights):
    """Return the eigenvalues' means and SDs on a grid, from the subjects' dense covariances."""
    upper, lower = (level.eigenfunctions.to_numpy() for level in fit.levels.values())
    y = (fit.curves.values - fit.mean.to_numpy()).reshape(N, -1)
    scatter = y.T @ (y * weights[:, None]) / weights[weights > 0].mean()
    at = np.stack(np.meshgrid(*[np.geomspace(0.1, 4, 70)] * 2), axis=-1).reshape(-1, 2)
    parts = (
        np.kron(np.ones((VISITS,) * 2), upper @ upper.T),
        np.kron(np.eye(VISITS), lower @ lower.T),
    )
    covariance = np.tensordot(at, parts, 1) + fit.noise_variance * np.eye(len(scatter))
    deviance = np.count_nonzero(weights) * np.linalg.slogdet(covariance)[1]
    deviance += np.sum(np.linalg.inv(covariance) * scatter, axis=(1, 2))
    prior = np.sum(stats.invgamma(1, scale=0.5).logpdf(at) + np.log(at), axis=1)
    mass = special.softmax(prior - deviance / 2)
    return mass @ at, np.sqrt(mass @ at**2 - (mass @ at) ** 2)


def eigenvalue_draws(posterior):
    found = posterior.idata.posterior
    return np.column_stack(
        [found[f"{name}_eigenvalue"].values.ravel() for name in posterior.levels]
    )


@pytest.mark.parametrize(
    ("engine", "partitions", "zeros"),
    [
        ("native", 1, False),
        ("native", 2, True),
        ("stan", 1, True),
    ],
)
def test_draws_follow_the_weighted_posterior(engine, partitions, zeros):
    if engine == "stan":
        require_cmdstan()
    fit, weights = weighted("gaussian", zeros)
    options = {"prior": PRIOR, "partitions": partitions, "chains": 1, "seed": 1, "n_jobs": 1}
    count = 2000 if engine == "stan" else 800  # each score's SD then has an error of about 2.5%
    with pytest.warns(gmfpca.FitWarning, match="pseudo-posterior.*leave out strata and clustering"):
        posterior = gmfpca.sample(fit, engine=engine, draws=count, tune=150, **options)
    (mean, sd), draws = exact(fit, weights), eigenvalue_draws(posterior)
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.2 * sd)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.15)
    assert exact(fit, 1.0 * (weights > 0))[0][0] > mean[0] + 2 * sd[0]
    # Whatever its weight, even none, a subject has the scores of its own curves.
    for name, level in posterior.levels.items():
        own = fit.levels[name]
        assert np.abs((level.scores - own.scores) / own.score_sd).max().item() < 0.3
        np.testing.assert_allclose(level.score_sd, own.score_sd, rtol=0.15)
        stored = posterior.idata.posterior[f"{name}_score"].mean(["chain", "draw"])
        np.testing.assert_allclose(stored, level.scores, atol=1e-4)


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
def test_pymc_holds_the_factor_that_the_other_engines_do():
    fit = weighted("gaussian")[0]
    factor = approximated(fit, PRIOR)[1].reweighting
    model, at = gmfpca.pymc_model(fit, prior=PRIOR), np.array([0.4, 1.7])
    given = {model["subject_eigenvalue"]: at[:1], model["visit_eigenvalue"]: at[1:]}
    assert model["survey_weights"] in model.potentials
    found = model["survey_weights"].eval(given, mode="FAST_COMPILE")
    assert found == pytest.approx(factor.log_factor(at).sum())


def test_counts_centre_on_the_weighted_eigenvalues():
    fit = weighted("poisson")[0]
    draws = eigenvalue_draws(gmfpca.sample(fit, draws=500, tune=100, chains=1, seed=1, n_jobs=1))
    estimates = [level.eigenvalues.item() for level in fit.levels.values()]
    assert np.all(np.abs(np.median(draws, axis=0) - estimates) < 0.4 * draws.std(axis=0))


def test_a_pymc_model_holds_no_subject_of_weight_zero():
    with pytest.raises(gmfpca.InputError, match="of_sample"):
        gmfpca.pymc_model(weighted("gaussian", True)[0])
