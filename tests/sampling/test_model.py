"""Every engine's density against a plain one, on small fits of every kind."""

import numpy as np
import pytest

import gmfpca
from gmfpca.results.arviz_compat import to_groups
from gmfpca.sampling.pymc_engine import engine_model
from tests.helpers.sampling import (
    CASES,
    approximated,
    as_draw,
    case,
    linear_part,
    plain_log_posterior,
    prior_of,
    require_cmdstan,
)

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


def log_jacobian(name, draws):
    """Return that of the map from whitened scores and unbounded eigenvalues, up to a constant."""
    prior, whitening = prior_of(name)[0], approximated(case(name), prior_of(name)[0])[2]
    levels = [key for own in case(name).levels if (key := f"{own}_eigenvalue") in draws[0]]
    eigenvalues = np.array([np.concatenate([draw[key] for key in levels]) for draw in draws])
    total = np.log(eigenvalues).sum(axis=1)
    total += [np.linalg.slogdet(linear_part(whitening, own))[1] for own in eigenvalues]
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
@pytest.mark.slow
def test_pymc_density_is_the_plain_one(name):
    model = gmfpca.pymc_model(case(name), prior=prior_of(name)[0])
    wanted = [key for key in model.named_vars if key.endswith(("_score", "_eigenvalue"))]
    outputs = [model.logp(), *model.replace_rvs_by_values([model[key] for key in wanted])]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    target, start, whitening = approximated(case(name), prior_of(name)[0])
    plainer = engine_model(target, start, whitening)
    outputs = [plainer.logp(), *plainer.replace_rvs_by_values([plainer["eigenvalue"]])]
    engines = plainer.compile_fn(outputs, inputs=plainer.value_vars, mode="FAST_COMPILE")
    rng, densities, draws = np.random.default_rng(0), [], []
    for _ in range(2):
        point = {
            model.rvs_to_values[variable].name: rng.normal(
                size=[len(model.coords[dim]) for dim in model.named_vars_to_dims[variable.name]]
            )
            for variable in model.free_RVs
        }
        density, *values = evaluate(point)
        draws.append(dict(zip(wanted, values, strict=True)))
        free, z = rng.normal(size=len(start.eigenvalues)), rng.normal(size=len(whitening.mean))
        other, eigenvalues = engines({plainer.value_vars[0].name: free, "z": z})
        draws.append(as_draw(case(name), target, whitening, eigenvalues, z))
        densities += [density, other]
    plain = [plain_log_posterior(name, draw) for draw in draws] + log_jacobian(name, draws)
    assert np.ptp(plain) > 1
    assert np.ptp((densities - plain).reshape(-1, 2), axis=0).max() < 1e-5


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
