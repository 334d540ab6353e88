"""Outcomes that share their scores, in every engine."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import gmfpca
from gmfpca.results.arviz_compat import to_groups
from gmfpca.results.joint import map_fits
from tests.helpers.outcomes import outcomes
from tests.helpers.sampling import (
    approximated,
    leading,
    linear_part,
    plain_log_likelihood,
    require_cmdstan,
)

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning", "ignore:PyTensor could not")

PRIOR, SHORT = gmfpca.Prior(), {"chains": 1, "tune": 20, "draws": 10, "seed": 1}


@cache
def joint():
    """Three families on three grids; some curves lack the counts."""
    curves = outcomes({"poisson": 14, "binomial": 40, "gaussian": 9}, n_subjects=15)[0]
    curves["poisson"] = curves["poisson"][np.arange(45) % 7 > 0]
    fit = gmfpca.fit(curves, {name: name for name in curves}, n_components=2, knots=4)

    def bare(own):
        levels = {
            name: replace(leading(level, 2), norms=level.norms)
            for name, level in own.levels.items()
        }
        return replace(own, levels=levels, inflation=1.5 if own.family == "binomial" else 1.0)

    return map_fits(fit, bare)


def plain(draws):
    """Return the log density of the whitened scores and the log eigenvalues, up to a constant."""
    whitening, found = approximated(joint(), PRIOR)[2], []
    for draw in draws:
        total = sum(np.nansum(plain_log_likelihood(joint()[name], draw)) for name in joint())
        variances = [np.asarray(draw[f"{name}_eigenvalue"]) for name in joint().levels]
        for name, own in zip(joint().levels, variances, strict=True):
            total += stats.norm(0, np.sqrt(own)).logpdf(draw[f"{name}_score"]).sum()
            total += np.sum(stats.invgamma(1).logpdf(own) + np.log(own))
        found.append(
            total + np.linalg.slogdet(linear_part(whitening, np.concatenate(variances)))[1]
        )
    return np.array(found)


@pytest.mark.parametrize("engine", ["stan", pytest.param("pymc", marks=pytest.mark.slow)])
def test_the_density_is_the_sum_of_the_outcomes(engine):
    if engine == "stan":
        require_cmdstan()
    groups = to_groups(gmfpca.sample(joint(), engine=engine, prior=PRIOR, **SHORT).idata)
    wanted = plain([groups["posterior"].isel(chain=0, draw=k) for k in range(10)])
    assert np.ptp(wanted) > 1
    assert np.ptp(groups["sample_stats"]["lp"].to_numpy()[0] - wanted) < 2e-3


def test_native_draws_agree_with_stan():
    require_cmdstan()
    options = {"prior": PRIOR, "chains": 1, "draws": 800, "seed": 1}
    native, stan = (gmfpca.sample(joint(), engine=own, **options) for own in ("native", "stan"))
    for name, level in native.levels.items():
        other = stan.levels[name]
        # The Monte Carlo error of a difference is about 0.05 SDs, and 5% of an SD.
        assert (
            np.sqrt(np.mean(((level.scores - other.scores) / other.score_sd).to_numpy() ** 2)) < 0.1
        )
        np.testing.assert_allclose(level.score_sd.mean(), other.score_sd.mean(), rtol=0.06)
        np.testing.assert_allclose(level.eigenvalues, other.eigenvalues, rtol=0.12)


def test_each_outcome_has_its_cells_in_the_draws_and_the_pymc_model(tmp_path):
    result = gmfpca.sample(joint(), log_likelihood=True, posterior_predictive=True, **SHORT)
    gmfpca.save(result, tmp_path / "joint.nc")
    groups = to_groups(gmfpca.load(tmp_path / "joint.nc").idata)
    for name in joint():
        wanted = plain_log_likelihood(joint()[name], groups["posterior"].isel(chain=0, draw=3))
        seen = ~np.isnan(joint()[name].curves.values)
        np.testing.assert_allclose(groups["log_likelihood"][f"{name}_y"][0, 3], wanted[seen], 1e-4)
        assert groups["posterior_predictive"][f"{name}_y"].dims[2] == f"{name}_observation"
        assert result[name].levels["visit"].scores.equals(result.levels["visit"].scores)
    observed = [own.name for own in gmfpca.pymc_model(joint()).observed_RVs]
    assert observed == [f"{name}_y" for name in joint()]


def test_one_outcome_of_several_is_refused():
    with pytest.raises(gmfpca.InputError, match="one outcome of a joint fit"):
        gmfpca.sample(joint()["binomial"])
