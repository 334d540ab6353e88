"""Every engine's density against a plain one, on small fits of every kind."""

import numpy as np
import pytest
from scipy import stats

import gmfpca
from gmfpca.numerics.workers import Workers
from gmfpca.results.arviz_compat import to_groups
from gmfpca.sampling.function import _target
from gmfpca.sampling.pymc_engine import build_model
from gmfpca.sampling.target import approximate
from gmfpca.sampling.whitened import Whitening
from tests.helpers.sampling import CASES, case, plain_log_likelihood, prior_of, require_cmdstan

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def plain_log_posterior(name, draw):
    """Return the log density of the scores and eigenvalues, in the model's own terms."""
    fit = case(name)
    total = np.nansum(plain_log_likelihood(fit, draw))
    for level in fit.levels:
        if f"{level}_score" in draw:
            variances = np.asarray(draw[f"{level}_eigenvalue"])
            total += stats.norm(0, np.sqrt(variances)).logpdf(draw[f"{level}_score"]).sum()
            total += prior_of(name)[1].logpdf(variances).sum()
    return total


def whitened(name):
    target = _target(case(name), prior_of(name)[0], 1, "sample")
    with Workers(1) as workers:
        return target, Whitening.of(target, approximate(target, workers), workers)


def log_jacobian(name, draws):
    """Return that of the map from whitened scores and unbounded eigenvalues, up to a constant."""
    prior, whitening = prior_of(name)[0], whitened(name)[1]
    levels = [key for key in ("subject_eigenvalue", "visit_eigenvalue") if key in draws[0]]
    eigenvalues = np.array([np.concatenate([draw[key] for key in levels]) for draw in draws])
    total = np.log(eigenvalues) @ (1 + np.sum(whitening.once * whitening.power, axis=0))
    if prior.kind == "uniform":
        total += np.log1p(-eigenvalues / prior.scale).sum(axis=1)
    return total


@pytest.mark.parametrize("name", CASES)
def test_stan_density_is_the_plain_one(name):
    require_cmdstan()
    options = {"chains": 1, "tune": 20, "draws": 10, "seed": 1, "prior": prior_of(name)[0]}
    groups = to_groups(gmfpca.sample(case(name), engine="stan", **options).idata)
    draws = [groups["posterior"].isel(chain=0, draw=k) for k in range(10)]
    plain = [plain_log_posterior(name, draw) for draw in draws] + log_jacobian(name, draws)
    assert np.ptp(plain) > 1
    assert np.ptp(groups["sample_stats"]["lp"].to_numpy()[0] - plain) < 2e-3


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
@pytest.mark.parametrize("name", CASES)
def test_pymc_density_is_the_plain_one(name):
    model = gmfpca.pymc_model(case(name), prior=prior_of(name)[0])
    wanted = [key for key in model.named_vars if key.endswith(("_score", "_eigenvalue"))]
    outputs = [model.logp(), *model.replace_rvs_by_values([model[key] for key in wanted])]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    engines = build_model(*whitened(name), None).compile_logp(mode="FAST_COMPILE")
    rng, densities, draws = np.random.default_rng(0), [], []
    for _ in range(4):
        point = {
            model.rvs_to_values[variable].name: rng.normal(
                size=[len(model.coords[dim]) for dim in model.named_vars_to_dims[variable.name]]
            )
            for variable in model.free_RVs
        }
        density, *values = evaluate(point)
        densities.append([density, engines(point)])
        draws.append(dict(zip(wanted, values, strict=True)))
    plain = [plain_log_posterior(name, draw) for draw in draws] + log_jacobian(name, draws)
    assert np.ptp(plain) > 1
    assert np.ptp(np.transpose(densities) - plain, axis=1).max() < 1e-5


def test_pymc_model_can_be_copied_and_conditioned():
    import pymc as pm

    model, values = gmfpca.pymc_model(case("binary")), {"visit_eigenvalue": np.array([0.5, 0.2])}
    assert set(model.copy().named_vars) == set(model.named_vars)
    for changed in (pm.do(model, values), pm.observe(model, values)):
        assert [rv.name for rv in changed.free_RVs if "eigen" in rv.name] == ["subject_eigenvalue"]


def test_pymc_model_is_labelled_and_can_be_extended():
    import pymc as pm

    fit = case("trials")
    with gmfpca.pymc_model(fit, grid_step=2) as model:
        slope = pm.Normal("slope", dims="subject_component")
        outcome = np.zeros(len(model.coords["subject"]))
        pm.Normal("outcome", model["subject_score"] @ slope, observed=outcome, dims="subject")
    assert list(model.coords["subject"]) == list(fit.levels["subject"].scores.index)
    assert list(model.coords["point"]) == list(fit.curves.grid[::2])
    assert tuple(model.named_vars_to_dims["visit_score"]) == ("curve", "visit_component")
    assert [variable.name for variable in model.observed_RVs] == ["y", "outcome"]
