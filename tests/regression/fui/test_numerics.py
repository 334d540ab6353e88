"""The structured, batched algebra of fui against dense versions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize, special

from gmfpca.families import get_family
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.regression.fui import analytic, moments
from gmfpca.regression.fui.estimates import Block
from gmfpca.regression.fui.fitting import fit_block, refit_block
from gmfpca.regression.fui.gaussian import RestrictedLoss
from gmfpca.regression.fui.generalized import LaplaceLoss
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.search import minimise
from gmfpca.regression.fui.smoothing import GapSmoother


def nested(n_rows, n_subjects, n_points, seed=0):
    """Three levels: intercept and slope, intercept and slope, intercept."""
    rng = np.random.default_rng(seed)
    labels = rng.integers([n_subjects, 2, 2], size=(n_rows, 3))
    codes = [np.unique(labels[:, :k], axis=0, return_inverse=True)[1].ravel() for k in (1, 2, 3)]
    fixed = np.column_stack([np.ones(n_rows), rng.normal(1, 1, (n_rows, 2))])
    random = [fixed[:, :2], fixed[:, ::2], fixed[:, :1]]
    eta = rng.normal(0, 0.3, (n_rows, n_points))
    for z, groups in zip(random, codes, strict=True):
        effects = rng.normal(0, 0.5, (groups.max() + 1, z.shape[1], n_points))
        eta += np.einsum("ja,jas->js", z, effects[groups])
    observed = rng.random(eta.shape) > 0.15
    model = Model.build(fixed, random, codes)
    return SimpleNamespace(**locals())


def dense_design(model, columns):
    design = np.zeros((len(columns), len(model.tree.depth)))
    np.put_along_axis(design, model.row_nodes, columns, axis=1)
    return design


def loadings(model, theta):
    return dense_design(model, model.random @ model.factor(theta[None])[:, :, 0])


def dense_laplace(parameters, model, binomial, y, size):
    offset, z = model.fixed @ parameters[:3], loadings(model, parameters[3:])
    u = np.zeros(z.shape[1])
    for _ in range(60):
        eta = offset + z @ u
        rate = special.expit(eta) if binomial else np.exp(eta)
        precision = np.eye(len(u)) + z.T * (size * rate * (1 - binomial * rate)) @ z
        step = np.linalg.solve(precision, z.T @ (y - size * rate) - u)
        u += step / max(1, np.abs(step).max())
    cumulant = np.logaddexp(0, eta) if binomial else rate
    return size @ cumulant - y @ eta + (u @ u + np.linalg.slogdet(precision)[1]) / 2


def dense_restricted(theta, model, y, observed):
    x, z, y = model.fixed[observed], loadings(model, theta)[observed], y[observed]
    inverse = np.linalg.inv(np.eye(len(y)) + z @ z.T)
    information, freedom = x.T @ inverse @ x, len(y) - x.shape[1]
    residual = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    determinants = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    return (determinants + freedom * np.log(residual @ inverse @ residual / freedom)) / 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_loss_and_gradient_match_dense(family):
    case, family = nested(50, 4, 2), get_family(family)
    size = case.observed * (1.0 if family.name == "gaussian" else case.rng.integers(1, 5, (50, 2)))
    y = family.draw(case.rng, family.inverse_link(case.eta), size, 1.0) * (size > 0) * 1.0
    if family.name == "gaussian":
        loss, parameters = RestrictedLoss(case.model, y, size), case.rng.normal(0, 0.6, (2, 7))
    else:
        loss, parameters = (
            LaplaceLoss(case.model, family, y, size),
            case.rng.normal(0, 0.6, (2, 10)),
        )
    values, gradients = loss(parameters, np.arange(2))
    for s in range(2):
        dense, data = dense_laplace, (case.model, family.name == "binomial", y[:, s], size[:, s])
        if family.name == "gaussian":
            dense, data = dense_restricted, (case.model, y[:, s], size[:, s] > 0)
        assert values[s] == pytest.approx(dense(parameters[s], *data), abs=1e-8)
        differences = optimize.approx_fprime(parameters[s], dense, 1e-7, *data)
        np.testing.assert_allclose(gradients[s], differences, atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_subject_counts_equal_copies_of_subjects(family):
    case, family = nested(500, 25, 6), get_family(family)
    y = family.draw(case.rng, family.inverse_link(case.eta), np.ones(case.eta.shape), 1.0)
    y = np.where(case.observed, y, np.nan)
    block, chosen = Block(y, None), case.rng.integers(25, size=25)
    counts = np.bincount(chosen, minlength=25).astype(float)
    full = fit_block(block, case.model, family)
    weighted, failures = refit_block((block, full), counts[None], case.model, family)

    parts = [np.flatnonzero(case.codes[0] == subject) for subject in chosen]
    rows, copy = np.concatenate(parts), np.repeat(range(25), list(map(len, parts)))
    codes = [np.unique(1000 * copy + own[rows], return_inverse=True)[1] for own in case.codes]
    model = Model.build(case.fixed[rows], [z[rows] for z in case.random], codes)
    copied = fit_block(Block(y[rows], None), model, family).beta @ model.fixed_scale.T
    assert failures == 0
    np.testing.assert_allclose(weighted[0] @ case.model.fixed_scale.T, copied, atol=3e-3)


def test_search_leaves_a_saddle():
    def loss(x, _):
        return np.sum((x**2 - 1) ** 2, axis=1), 4 * x * (x**2 - 1)

    found = minimise(loss, np.arange(2), np.array([[0.0, 3.0], [0.0, 0.0]]))
    assert found.converged.all()
    np.testing.assert_allclose(np.abs(found.parameters), 1, atol=1e-5)


def test_analytic_covariance_matches_dense(monkeypatch):
    case, n_points = nested(120, 8, 9), 9
    model, grid, family = case.model, np.arange(9.0), get_family("gaussian")
    values = np.where(case.observed, case.rng.normal(case.eta), np.nan)
    values[:, 3] = np.nan
    data = Block(values, None)
    fit = fit_block(data, model, family)
    smoother = GapSmoother(Smoother.on_grid(grid), grid, fit.usable(family))
    functions = []

    def keep(*arguments):
        functions.extend(moments.effect_functions(*arguments))
        return functions

    monkeypatch.setattr(analytic, "effect_functions", keep)
    monkeypatch.setattr(analytic, "_CHUNK_CELLS", 300)
    with Workers(1) as workers:
        result = analytic.analytic_covariance(model, data, fit, smoother, workers)

    # The error of each point's estimate, as a map from independent standard normal variables.
    z, errors = dense_design(model, model.random), []
    for s in range(n_points):
        seen = ~np.isnan(values[model.order, s])
        estimator = np.zeros((3, 120))
        if seen.any():
            x, loaded = model.fixed[seen], loadings(model, fit.theta[s])[seen]
            weighted = np.linalg.solve(np.eye(len(x)) + loaded @ loaded.T, x).T
            estimator[:, seen] = model.fixed_scale @ np.linalg.solve(weighted @ x, weighted)
        by_depth = {level[0]: f[s] for level, f in zip(model.levels, functions, strict=True)}
        effects = linalg.block_diag(*(by_depth[d] for d in model.tree.depth if d in by_depth))
        noise = np.kron(np.eye(n_points)[s], estimator * np.sqrt(fit.noise[s]))
        errors.append(np.hstack([estimator @ z @ effects, noise]))
    errors[3] = (errors[2] + errors[4]) / 2
    projected = np.einsum("sj,sck->cjk", smoother.smoother.orthonormal, np.array(errors))
    np.testing.assert_allclose(result.covariance, projected @ projected.swapaxes(1, 2), atol=1e-9)


def test_moments_recover_each_levels_correlation():
    rng, grid = np.random.default_rng(1), np.linspace(0, 1, 20)
    subject, session = np.arange(24000) // 6, np.arange(24000) // 3
    z = np.column_stack([np.ones(24000), rng.normal(size=24000)])
    model = Model.build(z, [z, z[:, :1]], [subject, session])
    waves = [np.column_stack([np.cos(k * grid), np.sin(k * grid)]) for k in (1, 3, 6)]
    truth = [np.stack([waves[0], waves[1] @ [[0, 1], [1, 0]] / 2], axis=1), waves[2][:, None]]
    truth[0] = np.concatenate([truth[0], np.tile(np.eye(2) / 2, (20, 1, 1))], axis=2)
    outer = np.einsum(
        "ja,sak,jk->js", model.random[:, :2], truth[0], rng.normal(size=(4000, 4))[subject]
    )
    inner = rng.normal(size=(8000, 2))[session] @ waves[2].T
    # A curve's own level is correlated along the grid, and must not be taken for a group's.
    residuals = outer + inner + rng.normal(size=(24000, 1)) + rng.normal(size=(24000, 20))
    smoother = GapSmoother(Smoother.on_grid(grid), grid, np.ones(20, dtype=bool))
    at_points = [linalg.block_diag(*(f[s] @ f[s].T for f in truth)) for s in range(20)]
    sums = moments.residual_moments(model, residuals, smoother)
    found = moments.effect_functions(model, sums, smoother, np.array(at_points))
    for estimate, wanted in zip(found, truth, strict=True):
        covariances = [np.einsum("sak,tbk->satb", f, f) for f in (estimate, wanted)]
        np.testing.assert_allclose(*covariances, atol=0.12)


@pytest.mark.parametrize("periodic", [False, True])
def test_gaps_are_bridged_by_lines(periodic):
    grid, curve = np.array([0, 1, 2, 4, 5, 6, 7, 8.0]), np.random.default_rng(0).normal(size=8)
    usable = np.array([0, 1, 1, 0, 0, 1, 1, 0], dtype=bool)
    smoother = Smoother.on_grid(grid, periodic=periodic)
    filled = np.interp(grid, grid[usable], curve[usable], period=9 if periodic else None)
    found = GapSmoother(smoother, grid, usable).project(np.where(usable, curve, np.nan)[None])[0]
    np.testing.assert_allclose(found[0], filled @ smoother.orthonormal)
