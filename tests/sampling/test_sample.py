"""`sample` as a user meets it, with the native engine."""

import warnings
from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmfpca
from benchmarks import sampler_calibration
from benchmarks.coverage.truth import Design
from gmfpca.results.arviz_compat import arviz, to_groups
from gmfpca.sampling.function import _ENGINES
from tests.helpers.bouts import fitted
from tests.helpers.sampling import CASES, PRIORS, case, plain_law, plain_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")

SHORT = {"chains": 2, "tune": 30, "draws": 40, "seed": 1}


@cache
def larger():
    """Enough curves for several blocks, in shuffled order."""
    curves = gmfpca.simulate("binomial", n_subjects=150, n_visits=4, n_points=61, seed=3).curves
    rows = np.random.default_rng(0).permutation(len(curves))[:550]
    return gmfpca.fit(curves[rows], "binomial", n_components=2)


@cache
def larger_sampled(**options):
    return gmfpca.sample(larger(), chains=2, tune=60, draws=250, seed=1, **options)


def posterior(fit):
    return to_groups(fit.idata)["posterior"]


@pytest.mark.parametrize("setting", ["binary", "poisson"])
@pytest.mark.slow
def test_calibration(setting):
    assert sampler_calibration.uniformity(setting, 50, bins=5).min() > 0.001


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.slow
def test_score_intervals_cover_given_the_true_functions(family):
    for share in sampler_calibration.coverage(family, 0, 300, 2).values():
        assert 0.88 <= share <= 0.92


@pytest.mark.parametrize("name", ["inverse_gamma", "half_cauchy", "uniform"])
def test_gaussian_posterior_matches_quadrature(name):
    """With a component a level, the eigenvalues' marginal posterior can be put on a grid."""
    made = gmfpca.simulate("gaussian", n_subjects=12, n_visits=2, n_points=20, case=2, seed=1)
    fit, (prior, law) = gmfpca.mfpca(made.curves, n_components=1, calibrate=False), PRIORS[name]
    phi, psi = (level.eigenfunctions.to_numpy() for level in fit.levels.values())
    basis = np.hstack([np.vstack([phi, phi]), np.kron(np.eye(2), psi)])
    pull = (made.curves.values - fit.mean.to_numpy()).reshape(12, -1) @ basis / fit.noise_variance
    edges = np.geomspace(1e-4, 0.6 if name == "uniform" else 50, 150)
    axis = np.sqrt(edges[1:] * edges[:-1])
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    variances = grid[:, [0, 1, 1]]
    covariance = np.linalg.inv(
        basis.T @ basis / fit.noise_variance + np.eye(3) / variances[:, None]
    )
    means = pull @ covariance
    logs = 6 * (np.linalg.slogdet(covariance)[1] - np.log(variances).sum(axis=1))
    logs += np.sum(means * pull, axis=(1, 2)) / 2 + np.sum(law.logpdf(grid) + np.log(grid), axis=1)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()

    result = gmfpca.sample(fit, prior=prior, chains=8, tune=100, draws=500, seed=1)
    drawn = np.log(
        [posterior(result)[f"{level}_eigenvalue"].values.ravel() for level in fit.levels]
    )
    centre = weights @ np.log(grid)
    spread = np.sqrt(weights @ (np.log(grid) - centre) ** 2)
    assert np.all(np.abs(drawn.mean(axis=1) - centre) < 0.08 * spread)
    np.testing.assert_allclose(drawn.std(axis=1), spread, rtol=0.08)
    score = weights @ means[:, :, 0]
    sd = np.sqrt(weights @ ((means[:, :, 0] - score) ** 2 + covariance[:, :1, 0]))
    assert np.all(np.abs(result.levels["subject"].scores[1] - score) < 0.08 * sd)
    np.testing.assert_allclose(result.levels["subject"].score_sd[1], sd, rtol=0.08)


@pytest.mark.parametrize("name", CASES)
def test_levels_are_the_moments_of_the_labelled_draws(name):
    fit = case(name)
    result = gmfpca.sample(fit, **SHORT)
    draws = posterior(result)
    assert fit.idata is None
    if "subject" in draws.dims:
        assert list(draws["subject"].values) == list(fit.levels["subject"].scores.index)
    for key, level in result.levels.items():
        assert level.scores.index.equals(fit.levels[key].scores.index)
        pd.testing.assert_frame_equal(level.eigenfunctions, fit.levels[key].eigenfunctions)
        assert (f"{key}_score" in draws) == bool(len(level.eigenvalues))
        if len(level.eigenvalues):
            scores, over = draws[f"{key}_score"], ("chain", "draw")
            np.testing.assert_allclose(level.scores, scores.mean(over), atol=1e-5)
            np.testing.assert_allclose(level.score_sd, scores.std(over, ddof=1), atol=1e-5)
            np.testing.assert_allclose(level.eigenvalues, draws[f"{key}_eigenvalue"].mean(over))
    assert np.isfinite(result.fitted()).all()
    plugged_in = gmfpca.predict(result, fit.curves, offset=fit.offset).linear_predictor()
    assert np.corrcoef(result.linear_predictor().flat, plugged_in.flat)[0, 1] > 0.98


def test_a_calibrated_posterior_agrees_with_its_fit_and_replicates_its_bouts():
    fit = fitted("binomial")
    options = {"chains": 2, "tune": 50, "draws": 100, "seed": 1, "max_gigabytes": 0.01}
    result = gmfpca.sample(fit, posterior_predictive=True, **options)
    assert result.diagnostics["sampler"]["prior"] == "half_cauchy(0, 1)"
    for name, level in fit.levels.items():
        np.testing.assert_allclose(result.levels[name].score_sd.mean(), level.score_sd.mean(), 0.05)
    replicate = to_groups(result.idata)["posterior_predictive"]["y"][0, 0].values
    changes = [np.mean(np.diff(y) != 0) for y in (replicate, fit.curves.values.ravel())]
    assert changes[0] == pytest.approx(changes[1], rel=0.04)


def test_the_default_prior_leaves_small_eigenvalues_to_the_data():
    design = Design("poisson", 60, level=1, subject_variances=(0.1,), visit_variances=(0.02,))
    fit = gmfpca.fit(design.draw(np.random.default_rng(0)).curves, "poisson", n_components=1)
    default, paper = (gmfpca.sample(fit, prior=own, **SHORT) for own in (None, gmfpca.Prior()))
    for name, level in fit.levels.items():
        assert default.levels[name].eigenvalues[1] == pytest.approx(level.eigenvalues[1], rel=0.15)
        assert paper.levels[name].eigenvalues[1] > 1.25 * level.eigenvalues[1]


def test_seed_alone_decides_the_draws():
    one, three = (gmfpca.sample(larger(), n_jobs=n, **SHORT) for n in (1, 3))
    assert posterior(one).equals(posterior(three))
    unseeded = gmfpca.sample(larger(), **SHORT | {"seed": None})
    assert not posterior(one).equals(posterior(unseeded))
    seed = int(unseeded.diagnostics["sampler"]["seed"])
    assert posterior(unseeded).equals(posterior(gmfpca.sample(larger(), **SHORT | {"seed": seed})))


@pytest.mark.slow
def test_partitions_give_nearly_the_joint_posterior():
    joint, apart = larger_sampled(), larger_sampled(partitions=2)
    for key, level in joint.levels.items():
        own, name = apart.levels[key], f"{key}_eigenvalue"
        assert np.sqrt((((own.scores - level.scores) / level.score_sd) ** 2).values.mean()) < 0.15
        np.testing.assert_allclose(own.score_sd.mean(), level.score_sd.mean(), rtol=0.03)
        np.testing.assert_allclose(own.eigenvalues, level.eigenvalues, rtol=0.05)
        spreads = (posterior(fit)[name].std(("chain", "draw")) for fit in (apart, joint))
        np.testing.assert_allclose(*spreads, rtol=0.25)
        stored = posterior(apart)[f"{key}_score"].mean(("chain", "draw"))
        np.testing.assert_allclose(own.scores, stored, atol=1e-5)


def test_grid_step_is_the_other_points_missing():
    fit = case("exposure")
    skipped = np.broadcast_to(np.arange(len(fit.mean)) % 3 > 0, fit.curves.values.shape)
    masked = gmfpca.sample(replace(fit, curves=fit.curves.mask(skipped)), **SHORT)
    stepped = gmfpca.sample(fit, grid_step=3, **SHORT)
    np.testing.assert_allclose(stepped.linear_predictor(), masked.linear_predictor(), atol=0.01)
    observed = to_groups(stepped.idata)["observed_data"]
    np.testing.assert_array_equal(observed["point"], fit.curves.grid[::3])
    np.testing.assert_array_equal(observed["y"], fit.curves.values[:, ::3])


def test_thinning_keeps_the_budget_and_every_draws_moments():
    full, thinned = larger_sampled(), larger_sampled(max_gigabytes=5e-4)
    thin, stored = thinned.diagnostics["sampler"]["thin"], posterior(thinned)
    assert 4e5 < stored["subject_score"].nbytes + stored["visit_score"].nbytes <= 5e5
    np.testing.assert_array_equal(stored["visit_score"], posterior(full)["visit_score"][:, ::thin])
    every = to_groups(thinned.idata)["unthinned"]
    assert every["visit_eigenvalue"].equals(posterior(full)["visit_eigenvalue"])
    for key, level in full.levels.items():
        assert level.scores.equals(thinned.levels[key].scores)
        assert level.score_sd.equals(thinned.levels[key].score_sd)
    assert f"one in {thin} stored" in " ".join(thinned.summary().split())


def test_cell_draws_count_against_the_budget():
    options = {"log_likelihood": True, "posterior_predictive": True, "max_gigabytes": 3e-4}
    groups = to_groups(gmfpca.sample(case("binary"), **SHORT, **options).idata)
    used = groups["log_likelihood"]["y"].nbytes + groups["posterior_predictive"]["y"].nbytes
    assert 2e5 < used <= 3e5


@pytest.mark.parametrize(
    "name", ["binary", "trials", "exposure", "negative_binomial", "gaussian", "probit", "offset"]
)
def test_log_likelihood_and_replicates_follow_the_plain_law(name):
    fit = case(name)
    cells, curves = (
        to_groups(gmfpca.sample(fit, log_likelihood=unit, posterior_predictive=True, **SHORT).idata)
        for unit in (True, "curve")
    )
    seen = ~np.isnan(fit.curves.values) & (fit.curves.trials is None or fit.curves.trials > 0)
    draw = cells["posterior"].isel(chain=1, draw=7)
    plain = np.where(seen, plain_log_likelihood(fit, draw), 0)
    np.testing.assert_allclose(cells["log_likelihood"]["y"][1, 7].values.flat, plain[seen], 1e-4)
    np.testing.assert_array_equal(cells["observed_data"]["y"].values.flat, fit.curves.values[seen])
    by_curve, kept = curves["log_likelihood"]["y"], seen.any(axis=1)
    np.testing.assert_allclose(by_curve[1, 7], plain.sum(axis=1)[kept], rtol=1e-5)
    assert list(by_curve["curve_subject"].values) == list(fit.curves.subject[kept])

    if fit.inflation > 1:  # its replicates are borrowed, and tested with `impute`
        return
    rng, levels = np.random.default_rng(0), []
    for k in range(SHORT["draws"]):  # the randomised probability integral transform is uniform
        law, drawn = plain_law(fit, cells["posterior"].isel(chain=1, draw=k)), np.zeros(seen.shape)
        drawn[seen] = cells["posterior_predictive"]["y"][1, k].values.flat
        mass = 0 if fit.family == "gaussian" else law.pmf(drawn)
        levels.append((law.cdf(drawn) - mass * rng.random(seen.shape))[seen])
    assert stats.kstest(np.concatenate(levels), "uniform").pvalue > 0.001


@pytest.mark.parametrize(("name", "unit"), [("binary", "cell"), ("exposure", "curve")])
def test_arviz_reads_the_result(name, unit):
    az, fit, variables = arviz(), case(name), ["subject_eigenvalue", "visit_eigenvalue"]
    options = {"chains": 2, "tune": 50, "draws": 100, "seed": 1, "posterior_predictive": True}
    result = gmfpca.sample(fit, log_likelihood=unit, **options)
    idata, record = result.idata, result.diagnostics["sampler"]
    table = az.summary(idata, var_names=variables)
    assert table.index[0] == "subject_eigenvalue[1]"
    eigenvalues = np.concatenate([level.eigenvalues for level in result.levels.values()])
    np.testing.assert_allclose(table["mean"].astype(float), eigenvalues, atol=0.06)
    for measure in ("rhat", "ess"):
        values = getattr(az, measure)(idata, var_names=variables)
        np.testing.assert_allclose(np.concatenate([values[v] for v in variables]), record[measure])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        loo = az.loo(idata, pointwise=True)
    assert loo.pareto_k.size == (fit.curves.values.size if unit == "cell" else len(fit.curves) - 1)
    within = to_groups(idata)["log_likelihood"]["y"].mean(("chain", "draw")).sum()
    old = az.__version__.startswith("0.")
    assert 1.2 * within < (loo.elpd_loo if old else loo.elpd) < within
    az.plot_trace(idata, var_names=variables)
    if old:
        az.plot_ppc(idata, num_pp_samples=5)
    else:
        (az.plot_ppc_pava if name == "binary" else az.plot_ppc_rootogram)(idata)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


def test_a_sound_run_does_not_warn_and_a_short_one_does():
    assert larger_sampled().diagnostics["sampler"]["warnings"] == []
    with pytest.warns(gmfpca.FitWarning) as caught:
        short = gmfpca.sample(larger(), chains=4, tune=0, draws=6, seed=2)
    for words in ("R-hat reaches", "effective sample size"):
        assert any(words in str(warning.message) for warning in caught)
        assert words in " ".join(short.summary().split())
    again = gmfpca.sample(short, chains=2, tune=60, draws=250, seed=1)
    assert again.warnings == larger().warnings


def test_divergences_and_stuck_scores_warn(monkeypatch):
    native, tune = _ENGINES["native"]

    def troubled(target, start, run, keep, workers):
        draws = native(
            target,
            start,
            run,
            lambda c, d, scores: keep(c, d, [own + c for own in scores]),
            workers,
        )
        draws.stats["diverging"][0, :3] = True
        return draws

    monkeypatch.setitem(_ENGINES, "native", (troubled, tune))
    with pytest.warns(gmfpca.FitWarning) as caught:
        result = gmfpca.sample(case("binary"), **SHORT | {"draws": 100})
    for words in ("3 draws had a divergence", "scores checked"):
        assert any(words in str(warning.message) for warning in caught)
    assert "3 divergences" in " ".join(result.summary().split())


@pytest.mark.parametrize("prior", [gmfpca.Prior("uniform", 0.1), gmfpca.Prior(shape=200, scale=1)])
def test_a_prior_that_overrules_the_data_warns(prior):
    with pytest.warns(
        gmfpca.FitWarning, match="more than the data, decides .* subject component 1"
    ):
        gmfpca.sample(larger(), prior=prior, **SHORT)


@pytest.mark.parametrize("prior", ["inverse_gamma", "half_cauchy", "uniform"])
def test_only_an_eigenvalue_the_data_miss_is_left_to_the_prior(prior):
    fit = larger()
    functions = fit.levels["subject"].eigenfunctions.copy()
    functions[2] = 0.0
    levels = {**fit.levels, "subject": replace(fit.levels["subject"], eigenfunctions=functions)}
    with pytest.warns(
        gmfpca.FitWarning, match=r"decides the eigenvalues of subject component 2\. "
    ):
        gmfpca.sample(replace(fit, levels=levels), prior=prior, **SHORT)


def test_progress_bar(capsys):
    gmfpca.sample(case("binary"), progress=True, **SHORT)
    assert "70/70" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "jags"}, "engine='jags' is unknown"),
        ({"draws": 2}, "draws=2"),
        ({"tune": -1}, "tune=-1"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"seed": "a"}, "seed='a'"),
        ({"prior": "flat"}, "prior='flat' is unknown"),
        ({"partitions": 11}, "needs 22 subjects"),
        ({"grid_step": 21}, "leaves one of 21 points"),
        ({"log_likelihood": "subject"}, "log_likelihood='subject'"),
        ({"max_gigabytes": 1e-6}, "fewer than 4 draws a chain; raise it to"),
        ({"engine": "pymc", "draws": 10**6}, "would hold 6 GB"),
        ({"engine": "pymc", "client": object()}, "runs on one machine"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gmfpca.InputError, match=message):
        gmfpca.sample(case("binary"), **options)


def test_only_fits_are_sampled():
    with pytest.raises(gmfpca.InputError, match="this is a Curves"):
        gmfpca.sample(case("binary").curves)
