"""Step 4's routines against dense versions of the same mathematics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from gmfpca.families import get_family
from gmfpca.numerics import compiled
from gmfpca.numerics.arrow import Arrow, triangle_places
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.design import Design
from gmfpca.numerics.forms import normal_quadrature
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import penalised_step
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.scores import fixed_effects
from gmfpca.scores.cells import expect, load_cells
from gmfpca.scores.expansion import expand
from gmfpca.scores.holdout import hide_stretches, subject_losses
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import BlockSolver, settle

FAMILIES = ["binomial", "poisson", "negative_binomial", "gaussian"]
SIZES = np.array([3, 1, 2])
THETA = 1.7


def problem(name, n_points=150, periodic=False, real=np.float64):
    """Three subjects, 2 + 2 components, a covariate, sizes and missing cells."""
    rng, family = np.random.default_rng(0), get_family(name)
    smoother = Smoother.on_grid(np.arange(float(n_points)), 6, periodic)
    size, groups = smoother.splines.size, Groups.of_sizes(SIZES)
    model = GlobalModel(
        family,
        THETA,
        Banded.of(smoother.design, real),
        rng.normal(0, 0.4, (2, size)),
        rng.normal(0, 0.8, (4, size)),
        np.array([1.0, 0.4, 0.6, 0.2]),
        2,
    )
    design = np.column_stack([np.ones(6), rng.normal(size=6)])
    scores = np.hstack([rng.normal(size=(3, 2))[groups.codes], rng.normal(size=(6, 2))]) * 0.6
    eta = (design @ model.fixed + scores @ model.loadings) @ smoother.design.T
    sizes = rng.integers(1, 4, eta.shape).astype(float) if name != "gaussian" else None
    y = family.draw(rng, family.inverse_link(eta), sizes, THETA).astype(float)
    y[rng.random(y.shape) < 0.2] = np.nan
    levels = Design.of_intercepts([groups.codes], 6)
    return Observations(y, sizes, np.arange(6), groups, design, levels), model, smoother


def log_density(name, y, size, eta, theta=THETA):
    if name == "binomial":
        return stats.binom.logpmf(y, size, special.expit(eta))
    if name == "poisson":
        return stats.poisson.logpmf(y, size * np.exp(eta))
    if name == "gaussian":
        return stats.norm.logpdf(y, eta, np.sqrt(theta))
    return stats.nbinom.logpmf(y, theta, theta / (theta + size * np.exp(eta)))


def expected_density(name, block, mean, variance, theta=THETA):
    """Each cell's expected log density; zero where it is missing."""
    cells = sum(
        weight * log_density(name, block.values, block.size, mean + node * np.sqrt(variance), theta)
        for node, weight in zip(*normal_quadrature(15), strict=True)
    )
    return np.where(np.isnan(block.values), 0, cells)


def derivatives(name, block, mean, variance, h=1e-3):
    up, at, down = (expected_density(name, block, mean + d, variance) for d in (h, 0, -h))
    return (up - down) / (2 * h), -(up - 2 * at + down) / h**2


def selector(groups, n_top, n_own):
    """Curves x components x all scores: picks each curve's scores from one long vector."""
    eye = np.eye(len(groups) * n_top + groups.starts[-1] * n_own)
    top = eye[: len(groups) * n_top].reshape(len(groups), n_top, len(eye))
    own = eye[len(groups) * n_top :].reshape(groups.starts[-1], n_own, len(eye))
    return np.concatenate([top[groups.codes], own], axis=1)


def prior_precision(groups, variances, n_top):
    top, own = np.split(1 / variances, [n_top])
    return np.diag(np.append(np.tile(top, len(groups)), np.tile(own, groups.starts[-1])))


def test_single_precision_functions_match_the_library():
    @compiled.inlined
    def evaluate(x):
        return (compiled.exp(x), *compiled.logistic(x, np.float32(1)))

    x = np.linspace(-40, 40, 2001, dtype=np.float32)
    exact = x.astype(float)
    p, q = special.expit(exact), special.expit(-exact)
    wanted = np.column_stack([np.exp(exact), np.logaddexp(0, exact), p, p * q])
    np.testing.assert_allclose([evaluate(value) for value in x], wanted, rtol=1e-6)


@pytest.mark.parametrize("periodic", [False, True])
def test_bands_equal_dense_products(periodic):
    rng = np.random.default_rng(1)
    _, model, smoother = problem("poisson", 300, periodic)
    banded, basis, weights = model.banded, smoother.design, rng.random((3, 300))
    dense = np.einsum("ka,ck,kb->cab", basis, weights, basis)
    bands, columns = banded.gram(weights), rng.normal(size=(3, banded.size, 2))
    np.testing.assert_allclose(banded.dense(bands), dense, atol=1e-12)
    np.testing.assert_allclose(banded.multiply(bands, columns), dense @ columns, atol=1e-12)
    np.testing.assert_allclose(
        model.hessians(bands)[:, triangle_places(4)], model.loadings @ dense @ model.loadings.T
    )


@pytest.mark.parametrize(
    "sizes", [SIZES, [1], [15, 1, 37, 2, 9]], ids=["few", "one", "across tiles"]
)
@pytest.mark.parametrize(("n_top", "n_own"), [(3, 2), (1, 1), (2, 0), (0, 2), (4, 7)])
def test_arrow_equals_the_dense_inverse(n_top, n_own, sizes):
    rng, groups, size = np.random.default_rng(2), Groups.of_sizes(sizes), n_top + n_own
    roots = rng.normal(size=(sum(sizes), size, size))
    hessians, variances = roots @ roots.transpose(0, 2, 1), rng.random(size) + 0.1
    pick = selector(groups, n_top, n_own)
    precision = np.sum(pick.swapaxes(1, 2) @ hessians @ pick, axis=0)
    covariance = np.linalg.inv(precision + prior_precision(groups, variances, n_top))
    arrow = Arrow.factor(hessians[:, *np.triu_indices(size)], variances, n_top, groups)
    found = arrow.covariance()[:, triangle_places(size)]
    np.testing.assert_allclose(found, pick @ covariance @ pick.transpose(0, 2, 1))
    gradient = rng.normal(size=(sum(sizes), size))
    solved = pick @ covariance @ np.einsum("cpa,cp->a", pick, gradient)
    np.testing.assert_allclose(arrow.solve(gradient), solved)
    scales = arrow.log_scale()
    half = scales[groups.starts[:-1], :n_top].sum() + scales[:, n_top:].sum()
    assert 2 * half == pytest.approx(np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_pass_over_cells_equals_quadrature_of_scipys_densities(name, real):
    block, model, smoother = problem(name, real=real)
    basis, covariance = smoother.design, np.diag([0.05, 0.02, 0.04, 0.01])
    bands = np.tile(model.variance_bands(covariance[None, *np.triu_indices(4)]), (6, 1))
    loadings = model.loadings @ basis.T
    variance = np.einsum("pk,pq,qk->k", loadings, covariance, loadings)
    cells = load_cells(block, model, real)
    first = block.design @ model.fixed
    second = first + np.linspace(-0.5, 0.5, basis.shape[1])
    found, other = (
        expect(model.family.form, model.banded, cells, at, bands) for at in (first, second)
    )
    slope, weight = derivatives(name, block, first @ basis.T, variance)
    np.testing.assert_allclose(found.gradient, slope @ basis, atol=1e-3)
    np.testing.assert_allclose(found.band, model.banded.gram(weight), atol=1e-3)
    before, after = (
        expected_density(name, block, at @ basis.T, variance).sum(axis=1) for at in (first, second)
    )
    gain = other.log_likelihood - found.log_likelihood
    np.testing.assert_allclose(gain, after - before, atol=1e-3)


def test_the_pass_over_cells_refuses_an_unknown_form():
    block, model, _ = problem("poisson")
    cells = load_cells(block, model, np.float64)
    bands = np.zeros((6, len(model.banded.first)))
    with pytest.raises(NotImplementedError, match="form"):
        expect(99, model.banded, cells, block.design @ model.fixed, bands)


def dense_posterior(name, block, model, basis):
    """Iterate the variational fixed point on all scores at once."""
    z = np.einsum("cpa,pk->cka", selector(block.groups, 2, 2), model.loadings @ basis.T)
    prior, offset = prior_precision(block.groups, model.variances, 2), block.design @ model.fixed
    mean, covariance = np.zeros(len(prior)), np.zeros(prior.shape)
    for _ in range(25):
        eta, variance = offset @ basis.T + z @ mean, np.sum(z @ covariance * z, axis=2)
        slope, weight = derivatives(name, block, eta, variance)
        covariance = np.linalg.inv(np.einsum("cka,ck,ckb->ab", z, weight, z) + prior)
        mean = mean + 0.7 * covariance @ (np.einsum("cka,ck->a", z, slope) - prior @ mean)
    return mean, covariance, z, eta, variance, weight


@pytest.mark.parametrize("name", FAMILIES)
def test_posteriors_and_information_equal_the_dense_ones(name):
    block, model, smoother = problem(name, 60)
    basis, pick = smoother.design, selector(block.groups, 2, 2)
    mean, covariance, z, _, _, weight = dense_posterior(name, block, model, basis)
    now, unsettled = settle(block, None, model)
    assert not unsettled
    np.testing.assert_allclose(now.posterior.mean, pick @ mean, atol=2e-3)
    wanted = pick @ covariance @ pick.transpose(0, 2, 1)
    np.testing.assert_allclose(now.covariance[:, triangle_places(4)], wanted, atol=1e-3)

    x = np.einsum("ct,ka->ckta", block.design, basis).reshape(6, 60, -1)
    cross = np.einsum("cka,ck,ckb->ab", x, weight, z)
    schur = np.einsum("cka,ck,ckb->ab", x, weight, x) - cross @ covariance @ cross.T
    found = fixed_effects.information(now, block.design)
    np.testing.assert_allclose(found, schur, atol=5e-3 * np.abs(schur).max())


def test_dispersion_derivatives_equal_finite_differences():
    name, h = "negative_binomial", 1e-3
    block, model, smoother = problem(name, 60)
    *_, eta, variance, _ = dense_posterior(name, block, model, smoother.design)
    up, at, down = (
        expected_density(name, block, eta, variance, THETA + d).sum() for d in (h, 0, -h)
    )
    found = BlockSolver(block, model).dispersion_derivatives(settle(block, None, model)[0])
    np.testing.assert_allclose(found, [(up - down) / (2 * h), (up - 2 * at + down) / h**2], 0.01)


def test_penalised_step_finds_the_marginal_likelihoods_smoothing():
    rng = np.random.default_rng(3)
    smoother = Smoother.on_grid(np.linspace(0, 1, 200), 15, False)
    basis, splines = smoother.design, smoother.splines
    y = np.sin(np.linspace(0, 7, 200)) * 3 + rng.normal(size=200)
    hessian, zero = basis.T @ basis, np.zeros((1, splines.size))

    def loss(log_weight):
        precision = hessian + np.exp(log_weight) * splines.penalty()
        explained = y @ basis @ np.linalg.solve(precision, basis.T @ y)
        return np.linalg.slogdet(precision)[1] - splines.penalty_rank * log_weight - explained

    best = np.exp(optimize.minimize_scalar(loss, bounds=(-10, 15)).x)
    step = penalised_step(zero, y @ basis, hessian, splines, np.array([0]), None, (zero, 0), 100)
    assert step.smoothing[0] == pytest.approx(best, rel=0.03)
    wanted = linalg.solve(hessian + best * splines.penalty(), basis.T @ y)
    np.testing.assert_allclose(step.coefficients[0], wanted, atol=0.02)


def test_expansion_keeps_the_predictors_and_whitens_the_scores():
    rng = np.random.default_rng(4)
    _, model, smoother = problem("poisson", 60)
    subject = np.repeat(np.arange(40), 3)
    design = np.column_stack([np.ones(120), rng.normal(size=120)])
    top = (rng.normal(1, 1, (40, 2)) @ rng.normal(size=(2, 2)))[subject]
    rows = np.hstack([design, top, rng.normal(size=(120, 2)) + 0.5 * top + design])
    moments = rows.T @ rows / 120
    new, to_scores = expand(model, moments, moments, np.array([True, False]), smoother)
    scores = rows @ to_scores.T
    np.testing.assert_allclose(
        design @ new.fixed + scores @ new.loadings, rows @ np.vstack([model.fixed, model.loadings])
    )
    np.testing.assert_allclose(scores.T @ scores / 120, np.diag(new.variances), atol=1e-10)
    for level in np.split(new.loadings @ smoother.design.T, 2):
        np.testing.assert_allclose(level * smoother.weights @ level.T, np.eye(2), atol=1e-10)


def test_held_out_loss_scores_exactly_the_hidden_cells():
    block, model, smoother = problem("poisson", 96)
    training = hide_stretches(block)
    hidden = training.hidden[:, training.segment]
    assert 0.12 < hidden.mean() < 0.28
    assert (hidden[:, ::2] == hidden[:, 1::2]).all()
    masked = replace(block, values=np.where(hidden, np.nan, block.values))
    *_, eta, variance, _ = dense_posterior("poisson", masked, model, smoother.design)
    density = np.where(
        hidden, log_density("poisson", block.values, block.size, eta + variance / 2), 0
    )
    expected = -block.groups.sum(np.nansum(density, axis=1)) / np.sum(
        hidden & ~np.isnan(block.values)
    )
    np.testing.assert_allclose(
        np.divide(*subject_losses([block], model, Workers(1))), expected, rtol=0.02
    )
