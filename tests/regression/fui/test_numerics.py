"""The structured, batched algebra of fui against dense versions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from gmfpca.families import get_family
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.regression.fui.analytic import analytic_covariance
from gmfpca.regression.fui.equations import pointwise_equations
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.fitting import fit_block, refit_block
from gmfpca.regression.fui.gaussian import RestrictedLoss
from gmfpca.regression.fui.generalized import LaplaceLoss, dispersion_of, marginal_loss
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


def test_gaussian_covariance_is_the_dense_cr2():
    case, n_points = nested(120, 8, 9), 9
    model, grid, family = case.model, np.arange(9.0), get_family("gaussian")
    values = np.where(case.observed, case.rng.normal(case.eta), np.nan)
    values[:, 3] = np.nan
    blocks = [Block(part, None) for part in np.hsplit(values, [3, 4])]
    fits = [fit_block(block, model, family) for block in blocks]
    fit, units = Estimates.join(fits), model.subjects.codes % 7  # two groups are one subject's
    smoother = GapSmoother(Smoother.on_grid(grid), grid, fit.usable(family))
    with Workers(1) as workers:
        pairs = list(zip(blocks, fits, strict=True))
        result = analytic_covariance(model, family, pairs, units, smoother, workers)

    moves = np.zeros((n_points, 7, 3))
    for s in np.flatnonzero(fit.estimable):
        y = values[model.order, s]
        seen = ~np.isnan(y)
        loaded = loadings(model, fit.theta[s])[seen]
        root = np.linalg.cholesky(np.eye(len(loaded)) + loaded @ loaded.T)
        x, y = np.linalg.solve(root, model.fixed[seen]), np.linalg.solve(root, y[seen])
        left = np.eye(len(x)) - x @ np.linalg.pinv(x)
        for unit, rows in enumerate(units[seen] == np.arange(7)[:, None]):
            corrected = linalg.fractional_matrix_power(left[rows][:, rows], -0.5) @ (left @ y)[rows]
            moves[s, unit] = model.fixed_scale @ np.linalg.pinv(x)[:, rows] @ corrected.real
    moves[3] = (moves[2] + moves[4]) / 2
    projected = np.einsum("sj,suc->cju", smoother.smoother.orthonormal, moves)
    expected = projected @ projected.swapaxes(1, 2)
    np.testing.assert_allclose(result.covariance, expected, atol=0.005 * expected.max())


@pytest.mark.parametrize("name", ["binomial", "poisson"])
@pytest.mark.parametrize("n_effects", [1, 2])
def test_an_influence_is_the_estimates_slope_in_a_subjects_weight(name, n_effects):
    rng, family, subject = np.random.default_rng(0), get_family(name), np.arange(300) // 5
    x = np.column_stack([np.ones(300), rng.normal(size=300)])
    eta = x @ [-1, 0.5] + rng.normal(0, 1.3, 60)[subject]
    block = Block(family.draw(rng, family.inverse_link(eta[:, None]), 1, 1.0).astype(float), None)
    model, point = Model.build(x, [x[:, :n_effects]], [subject]), np.arange(1)
    fit = fit_block(block, model, family)
    found = pointwise_equations(block, fit, model, family, point)
    loss = marginal_loss(model, family, *block.cells(model))
    start = np.hstack([fit.beta, fit.theta])
    for own in range(4):
        ends = []
        for change in (-0.05, 0.05):
            loss.counts = 1 + change * (np.arange(60) == own)
            ends.append(minimise(loss, point, start).parameters[0, :2])
        slope = (ends[1] - ends[0]) / 0.1
        influence = found.scores[0, own] @ found.inverse[0] + found.indirect[0, own]
        np.testing.assert_allclose(influence, slope, atol=1e-3)


def test_the_negative_binomial_loss_and_gradient_match_dense():
    case, family = nested(60, 5, 2), get_family("negative_binomial")
    model, point = Model.build(case.fixed, case.random, case.codes, True), np.arange(1)
    exposure = case.rng.uniform(0.5, 2, (60, 1)) * case.observed[:, :1]
    y = case.rng.poisson(3 * exposure * case.rng.gamma(2, 0.5, (60, 1))).astype(float)
    seen = exposure[:, 0] > 0

    def dense(parameters):
        theta, z = dispersion_of(parameters[-1]), loadings(model, parameters[3:])[seen]
        offset, u = (model.fixed @ parameters[:3])[seen], np.zeros(z.shape[1])
        for _ in range(60):
            mean = exposure[seen, 0] * np.exp(offset + z @ u)
            size, p = y[seen, 0] + theta, mean / (mean + theta)
            precision = np.eye(len(u)) + z.T * (size * p * (1 - p)) @ z
            u += np.linalg.solve(precision, z.T @ (y[seen, 0] - size * p) - u)
        likelihood = stats.nbinom.logpmf(y[seen, 0], theta, 1 - p).sum()
        return (u @ u + np.linalg.slogdet(precision)[1]) / 2 - likelihood

    loss = LaplaceLoss(model, family, y, exposure)
    first, second = case.rng.uniform(0.2, 0.7, (2, 3 + len(model.on_diagonal)))
    (value, gradient), other = loss(first[None], point), loss(second[None], point)[0]
    assert value - other == pytest.approx(dense(first) - dense(second), abs=1e-6)
    np.testing.assert_allclose(gradient[0], optimize.approx_fprime(first, dense, 1e-7), atol=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
def test_gaps_are_bridged_by_lines(periodic):
    grid, curve = np.array([0, 1, 2, 4, 5, 6, 7, 8.0]), np.random.default_rng(0).normal(size=8)
    usable = np.array([0, 1, 1, 0, 0, 1, 1, 0], dtype=bool)
    smoother = Smoother.on_grid(grid, periodic=periodic)
    filled = np.interp(grid, grid[usable], curve[usable], period=9 if periodic else None)
    found = GapSmoother(smoother, grid, usable).project(np.where(usable, curve, np.nan)[None])[0]
    np.testing.assert_allclose(found[0], filled @ smoother.orthonormal)
