"""Nested and crossed levels, slopes and remainders, against dense Gaussian algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import linalg, special, stats

import gmfpca
from gmfpca.numerics.solver import crossed
from gmfpca.results.arviz_compat import to_groups
from tests.helpers.sampling import approximated, case, leading, linear_part, require_cmdstan

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")

PRIOR, GRID = gmfpca.Prior("inverse_gamma", 2, 3), np.linspace(0, 1, 8)
FORMULAS = {
    "two_levels": None,
    "nested": "(1 | site/subject)",
    "crossed": "(1 | subject) + (1 | date)",
    "crossed_within_sites": "(1 | site/subject) + (1 | site:date)",
    "slopes": "(1 + years | subject)",
}
SHORT = {"chains": 2, "tune": 30, "draws": 40, "seed": 1}


@cache
def gaussian(name):
    """Each level has one component, much like the others', and a remainder that overlaps it."""
    rng = np.random.default_rng(4)
    subject, visit = np.divmod(rng.permutation(48)[:42], 4)
    table = {"site": subject % 4, "date": (subject // 4 + visit) % 5, "years": visit - 0.5}
    y = rng.normal(0, 0.5, (42, len(GRID)))
    for k, own in enumerate([table["site"], subject, table["date"], np.arange(42)]):
        y += rng.normal(size=(42, 1))[own] * (1 + 0.2 * np.cos((k + 1) * GRID))
    y += (rng.normal(size=12)[subject] * table["years"])[:, None] * (name == "slopes")
    curves = gmfpca.Curves(y, subject, visit, grid=GRID, covariates=table)
    fit = gmfpca.fit(curves, "gaussian", formula=FORMULAS[name], n_components=1, refine=False)
    levels, shapes = {}, np.column_stack([0.6 * GRID, np.full(len(GRID), 0.4)])
    for key, level in fit.levels.items():
        remainder = np.array([shapes] * (1 + len(level.slopes)))
        levels[key] = replace(leading(level, 1), remainder=remainder)
    return replace(fit, levels=levels, inflation=1.0, diagnostics={})


def model_matrix(fit, level, functions):
    """Return cells x (groups x rank), given terms x points x rank."""
    slopes = fit.curves.covariates[list(level.slopes)].to_numpy()
    own = np.einsum("ct,tpr->cpr", np.insert(slopes, 0, 1, axis=1), functions)
    groups = np.eye(len(level.scores))[level.unit_of_curve]
    return np.einsum("cg,cpr->cpgr", groups, own).reshape(fit.curves.values.size, -1)


def exact(fit, logs):
    """Return the means and SDs of the log eigenvalues and scores, on a grid around ``logs``."""
    kept, noise = [], fit.noise_variance * np.eye(fit.curves.values.size)
    for level in fit.levels.values():
        kept.append(model_matrix(fit, level, [level.eigenfunctions, *level.slopes.values()]))
        if level.remainder is not None:
            rest = model_matrix(fit, level, level.remainder)
            noise = noise + rest @ rest.T
    weighted = linalg.solve(noise, np.hstack(kept), assume_a="pos").T
    precision, pull = (
        weighted @ np.hstack(kept),
        weighted @ (fit.curves.values - fit.mean.to_numpy()).ravel(),
    )
    axes = logs.mean(axis=0) + logs.std(axis=0) * np.linspace(-4, 5, 7)[:, None]
    grid = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, len(kept))
    variances = np.exp(grid).repeat([own.shape[1] for own in kept], axis=1)
    whole = precision + np.eye(len(pull)) / variances[:, None]
    covariance = np.linalg.inv(whole)
    means = covariance @ pull
    density = (means @ pull - np.linalg.slogdet(whole)[1] - np.log(variances).sum(axis=1)) / 2
    mass = special.softmax(
        density + np.sum(stats.invgamma(3, scale=2).logpdf(np.exp(grid)) + grid, 1)
    )
    first = mass @ np.hstack([grid, means])
    second = mass @ np.hstack([grid**2, means**2 + np.einsum("gii->gi", covariance)])
    return first, np.sqrt(second - first**2)


def gaps(fit, engine="native", reference=None, **options):
    """Return the largest errors of the posterior's means, in SDs, and of its SDs, as a share."""
    options = {"chains": 2, "draws": 1500, "tune": 200, "seed": 1, "n_jobs": 1} | options
    result = gmfpca.sample(fit, engine=engine, prior=PRIOR, **options)
    draws, levels = to_groups(result.idata)["posterior"], result.levels.values()
    logs = np.log([draws[f"{name}_eigenvalue"].values.ravel() for name in fit.levels]).T
    mean, sd = exact(reference or fit, logs)
    found = np.concatenate([logs.mean(axis=0), *(level.scores[1] for level in levels)])
    spread = np.concatenate([logs.std(axis=0), *(level.score_sd[1] for level in levels)])
    return np.max(np.abs(found - mean) / sd), np.max(np.abs(spread / sd - 1))


@pytest.mark.parametrize(
    ("name", "engine"),
    [(name, "native") for name in FORMULAS]
    + [pytest.param(name, "stan", marks=pytest.mark.slow) for name in FORMULAS]
    + [pytest.param(name, "pymc", marks=pytest.mark.slow) for name in ("crossed", "slopes")],
)
def test_draws_follow_the_dense_posterior(name, engine):
    if engine == "stan":
        require_cmdstan()
    # Four Monte Carlo errors, at 1,000 effective draws.
    assert np.all(np.less(gaps(gaussian(name), engine), (0.13, 0.09)))


def test_leaving_the_remainder_out_would_show():
    fit = gaussian("two_levels")
    bare = {name: replace(level, remainder=None) for name, level in fit.levels.items()}
    assert gaps(replace(fit, levels=bare), reference=fit, draws=200)[1] > 0.3


def test_crossed_levels_too_large_for_an_exact_factor_keep_their_posterior(monkeypatch):
    monkeypatch.setattr(crossed, "MOST_WORK", 0)
    assert np.all(np.less(gaps(gaussian("crossed"), draws=3000), (0.13, 0.09)))


@pytest.mark.parametrize("name", FORMULAS)
def test_whitened_scores_are_standard_normal_at_the_anchor(name):
    fit = gaussian(name)
    target, _, whitening = approximated(fit, PRIOR)
    places, terms = target.layout.weights()
    functions = target.functions(target.model_at(whitening.anchor))[0]
    root = linear_part(whitening, whitening.anchor)
    cells = np.einsum("cfz,cf,fp->cpz", root[places], terms, functions).reshape(-1, len(root))
    precision = cells.T @ cells / fit.noise_variance + root.T @ root
    np.testing.assert_allclose(precision, np.eye(len(root)), atol=1e-6)


def test_directions_that_the_data_hardly_inform_are_not_sampled():
    fit = gaussian("two_levels")
    weak = {
        name: replace(own, remainder=own.remainder * [1, 1e-3]) for name, own in fit.levels.items()
    }
    assert approximated(fit, PRIOR)[0].layout.sizes == [3, 3]
    assert approximated(replace(fit, levels=weak), PRIOR)[0].layout.sizes == [2, 2]


def test_the_log_likelihood_holds_the_remainder():
    fit = gaussian("nested")
    old, tilts = fit.curves, 3 * np.sin(np.arange(42))[:, None] * (GRID - 0.5)
    given = {"grid": GRID, "covariates": old.covariates}
    fit = replace(fit, curves=gmfpca.Curves(old.values + tilts, old.subject, old.visit, **given))
    found = to_groups(gmfpca.sample(fit, log_likelihood=True, **SHORT).idata)["log_likelihood"]["y"]
    perfect = -np.log(2 * np.pi * np.e * fit.noise_variance) / 2
    assert found.mean().item() == pytest.approx(perfect, abs=0.25)


@pytest.mark.slow
def test_nested_levels_are_partitioned_by_their_outermost_groups():
    fit = case("nested")
    joint, apart = (gmfpca.sample(fit, partitions=n, chains=2, draws=300, seed=1) for n in (1, 2))
    stored = to_groups(apart.idata)["posterior"].mean(["chain", "draw"])
    for name, level in apart.levels.items():
        np.testing.assert_allclose(stored[f"{name}_score"], level.scores, atol=1e-5)
    assert np.corrcoef(joint.linear_predictor().flat, apart.linear_predictor().flat)[0, 1] > 0.99
    with pytest.raises(gmfpca.InputError, match="needs 8 groups of site or more"):
        gmfpca.sample(fit, partitions=4)
    with pytest.raises(gmfpca.InputError, match="crossed levels link them"):
        gmfpca.sample(case("crossed"), partitions=2)


@pytest.mark.filterwarnings("ignore:PyTensor could not link")
@pytest.mark.parametrize(("column", "unit"), [("draw", "draw_group"), ("day/night", "day_night")])
def test_any_level_name_labels_the_draws(column, unit, tmp_path):
    old = gaussian("crossed").curves
    table = {column: old.covariates["date"].to_numpy(), "site": old.covariates["site"].to_numpy()}
    curves = gmfpca.Curves(old.values, old.subject, old.visit, grid=GRID, covariates=table)
    fit = gmfpca.mfpca(curves, formula=f"(1 | site/subject) + (1 | `{column}`)", n_components=1)
    gmfpca.save(gmfpca.sample(fit, **SHORT), tmp_path / "fit.nc")
    result = gmfpca.load(tmp_path / "fit.nc")
    draws, model = to_groups(result.idata)["posterior"], gmfpca.pymc_model(fit)
    name = column.replace("/", "_")
    assert draws[f"{name}_score"].dims == ("chain", "draw", unit, f"{name}_component")
    assert tuple(model.named_vars_to_dims[f"{name}_score"]) == (unit, f"{name}_component")
    labels = [f"{a}:{b}" for a, b in fit.levels["site:subject"].scores.index]
    assert list(draws["site:subject"].values) == list(model.coords["site:subject"]) == labels
    (axis,) = np.ravel(gmfpca.plot.traces(result, level=column, components=1))
    np.testing.assert_allclose(axis.lines[0].get_ydata(), draws[f"{name}_eigenvalue"][0, :, 0])
