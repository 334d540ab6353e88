"""Step 4's routines against dense versions of the same mathematics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from gmfpca.families import get_family
from gmfpca.numerics import compiled
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.design import Design
from gmfpca.numerics.forms import normal_quadrature
from gmfpca.numerics.groupings import connected
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import penalised_step
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.scores import fixed_effects
from gmfpca.scores.cells import expect, load_cells
from gmfpca.scores.holdout import cluster_losses, hide_stretches
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.scores.moments import Residuals
from gmfpca.scores.sites import FINE, SiteSolver, settle

FAMILIES = ["binomial", "poisson", "negative_binomial", "gaussian"]
THETA = 1.7
SUBJECT, SESSION = np.array([0, 0, 0, 0, 1, 2, 2, 2, 2]), np.array([0, 1, 0, 1, 2, 3, 3, 4, 4])
DATE, YEARS = np.array([0, 1, 2, 0, 1, 0, 1, 2, 2]), np.linspace(-1, 1.5, 9)[:, None]
ONES = np.ones((9, 1))
DESIGNS = {
    "one level": [],
    "two levels": [(SUBJECT, ONES)],
    "three levels": [(SUBJECT, ONES), (SESSION, ONES)],
    "slopes": [(SUBJECT, np.hstack([ONES, YEARS]))],
    "independent slopes": [(SUBJECT, ONES), (SUBJECT, YEARS)],
    "crossed": [(SUBJECT, ONES), (DATE, ONES)],
    "all at once": [(DATE, ONES), (SUBJECT, np.hstack([ONES, YEARS])), (SESSION, ONES)],
}


def problem(name, n_points=150, periodic=False, real=np.float64, kind="two levels"):
    """Nine curves, two components a level, a covariate, sizes and missing cells."""
    rng, family = np.random.default_rng(0), get_family(name)
    smoother = Smoother.on_grid(np.arange(float(n_points)), 6, periodic)
    codes, terms = zip(*DESIGNS[kind], (np.arange(9), ONES), strict=True)
    size, groups = smoother.splines.size, Groups.sorting(connected(codes[:-1], 9).codes)[0]
    model = GlobalModel(
        (Outcome(family, THETA, smoother, Banded.of(smoother.design, real)),),
        rng.normal(0, 0.4, (2, size)),
        tuple(rng.normal(0, 0.5, (2, own.shape[1] * size)) for own in terms),
    )
    design = np.column_stack([np.ones(9), rng.normal(size=9)])
    eta = (design @ model.fixed + rng.normal(0, 0.5, (9, size))) @ smoother.design.T
    sizes = rng.integers(1, 4, eta.shape).astype(float) if name != "gaussian" else None
    y = family.draw(rng, family.inverse_link(eta), sizes, THETA).astype(float)
    y[rng.random(y.shape) < 0.2] = np.nan
    levels = Design.of(codes, terms)
    return Observations(y, sizes, np.arange(9), groups, design, levels), model, smoother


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


def function_design(block, level, basis):
    """Curves x points x groups x (terms x splines): the design of a level's random functions."""
    groups, terms = block.levels.groupings[level], block.levels.terms[level]
    whole = np.einsum("cg,ct,ka->ckgta", np.eye(len(groups))[groups.codes], terms, basis)
    return whole.reshape(*whole.shape[:3], -1)


def score_design(block, model, basis):
    """Curves x points x all scores, and curves x components x all scores, which picks a curve's."""
    parts = [function_design(block, k, basis) @ own.T for k, own in enumerate(model.loadings)]
    z = np.concatenate([own.reshape(*own.shape[:2], -1) for own in parts], axis=2)
    eye = np.split(np.eye(z.shape[2]), np.cumsum([2 * own.shape[2] for own in parts])[:-1])
    pairs = zip(eye, block.levels.groupings, strict=True)
    return z, np.hstack([own.reshape(len(g), 2, -1)[g.codes] for own, g in pairs])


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
    banded, basis, weights = model.outcomes[0].banded, smoother.design, rng.random((3, 300))
    dense = np.einsum("ka,ck,kb->cab", basis, weights, basis)
    bands, rows = banded.gram(weights), rng.normal(size=(3, 2, banded.size))
    np.testing.assert_allclose(banded.dense(bands), dense, atol=1e-12)
    np.testing.assert_allclose(banded.times(bands, rows), rows @ dense, atol=1e-12)
    variance = banded.on_grid(rows[:, 0], banded.squares(rows))[1]
    np.testing.assert_allclose(variance, np.sum((rows @ basis.T) ** 2, axis=1), atol=1e-12)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_pass_over_cells_equals_quadrature_of_scipys_densities(name, real):
    block, model, smoother = problem(name, real=real)
    (outcome,), basis, root = model.outcomes, smoother.design, 0.3 * model.loadings[0]
    bands = np.tile(model.banded.squares(root[None]) * model.banded.twice, (9, 1))
    variance, cells = np.sum((root @ basis.T) ** 2, axis=0), load_cells(block, outcome, real)
    first = block.design @ model.fixed
    second = first + np.linspace(-0.5, 0.5, basis.shape[1])
    found, other = (
        expect(outcome.family.form, outcome.banded, cells, at, bands) for at in (first, second)
    )
    slope, weight = derivatives(name, block, first @ basis.T, variance)
    np.testing.assert_allclose(found.gradient, slope @ basis, atol=1e-3)
    np.testing.assert_allclose(found.band, outcome.banded.gram(weight), atol=1e-3)
    before, after = (
        expected_density(name, block, at @ basis.T, variance).sum(axis=1) for at in (first, second)
    )
    gain = other.log_likelihood - found.log_likelihood
    np.testing.assert_allclose(gain, after - before, atol=1e-3)


def test_the_pass_over_cells_refuses_an_unknown_form():
    block, model, _ = problem("poisson")
    cells = load_cells(block, model.outcomes[0], np.float64)
    bands = np.zeros((9, len(model.banded.first)))
    with pytest.raises(NotImplementedError, match="form"):
        expect(99, model.outcomes[0].banded, cells, block.design @ model.fixed, bands)


def dense_posterior(name, block, model, basis):
    """Iterate the variational fixed point on all scores at once."""
    z, offset = score_design(block, model, basis)[0], block.design @ model.fixed
    prior = np.eye(z.shape[2])
    mean, covariance = np.zeros(len(prior)), np.zeros(prior.shape)
    for _ in range(25):
        eta, variance = offset @ basis.T + z @ mean, np.sum(z @ covariance * z, axis=2)
        slope, weight = derivatives(name, block, eta, variance)
        covariance = np.linalg.inv(np.einsum("cka,ck,ckb->ab", z, weight, z) + prior)
        mean = mean + 0.7 * covariance @ (np.einsum("cka,ck->a", z, slope) - prior @ mean)
    return mean, covariance, z, eta, variance, weight


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "two levels") for name in FAMILIES), *(("poisson", kind) for kind in DESIGNS)],
)
def test_posteriors_and_information_equal_the_dense_ones(name, kind):
    block, model, smoother = problem(name, 60, kind=kind)
    basis, counts = smoother.design, [2] * len(model.loadings)
    mean, covariance, z, eta, variance, weight = dense_posterior(name, block, model, basis)
    solved, pick = settle((block,), model), score_design(block, model, basis)[1]
    # `FINE` leaves a mean within 0.002 of its SD, which is under 1.
    np.testing.assert_allclose(solved.by_curve(counts), pick @ mean, atol=2e-3)
    roots, wanted = solved.posterior.score_roots(counts), pick @ covariance @ pick.swapaxes(1, 2)
    np.testing.assert_allclose(roots @ roots.swapaxes(1, 2), wanted, atol=1e-3)
    found = model.outcomes[0].banded.on_grid(solved.predictor, solved.posterior.variance())
    np.testing.assert_allclose(found, [eta, variance], atol=2e-3)

    x = np.einsum("ct,ka->ckta", block.design, basis).reshape(9, 60, -1)
    cross = np.einsum("cka,ck,ckb->ab", x, weight, z)
    schur = np.einsum("cka,ck,ckb->ab", x, weight, x) - cross @ covariance @ cross.T
    found = fixed_effects.information(solved.posterior, block)
    np.testing.assert_allclose(found, schur, atol=5e-3 * np.abs(schur).max())


def test_a_compact_model_has_the_same_covariance_and_nearly_the_same_components():
    _, model, _ = problem("poisson")
    size = model.banded.size
    root = np.vstack([model.loadings[0], 0.01 * np.eye(size)])
    found = replace(model, loadings=(root, model.loadings[1])).compact([2, 2]).loadings[0]
    assert found.shape == (size, size)
    np.testing.assert_allclose(found.T @ found, root.T @ root, atol=1e-12)
    np.testing.assert_allclose(found[:2], root[:2], atol=1e-3)


def marginal_precision(block, model, basis):
    """Return that of all cells of Gaussian curves, and their residuals under it."""
    z, seen = score_design(block, model, basis)[0], ~np.isnan(block.values)
    precision = np.linalg.inv(z[seen] @ z[seen].T + THETA * np.eye(seen.sum()))
    return precision, precision @ (block.values - block.design @ model.fixed @ basis.T)[seen]


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_levels_sums_give_the_gradient_of_the_marginal_likelihood(kind):
    block, model, smoother = problem("gaussian", 30, kind=kind)
    precision, residuals = marginal_precision(block, model, smoother.design)
    found = Residuals(settle((block,), model), np.ones(9)).sums(within=False)
    for level, loadings in enumerate(model.loadings):
        design = function_design(block, level, smoother.design)[~np.isnan(block.values)]
        totals, sums = np.tensordot(residuals, design, 1), found[level]
        expected = np.einsum("nga,ngb->ab", design, np.tensordot(precision, design, 1))
        np.testing.assert_allclose(sums.observed, totals.T @ totals, atol=1e-6)
        # Crossed levels are exact only along their loadings, which is what moves those.
        along = np.eye(len(expected)) if block.levels.is_nested else loadings
        np.testing.assert_allclose(along @ sums.expected, along @ expected, atol=1e-6)


def test_contrasts_within_subjects_are_free_of_what_a_subject_shares():
    block, model, _ = problem("gaussian", 30)
    block = replace(block, values=np.nan_to_num(block.values))
    shifted = replace(block, values=block.values + np.sin(np.arange(30.0)) * SUBJECT[:, None])
    one, other = (
        Residuals(settle((own,), model), np.ones(9)).sums(within=True)[1]
        for own in (block, shifted)
    )
    assert one.freedom == pytest.approx(9 - 3)
    np.testing.assert_allclose(one.observed, other.observed, atol=1e-8)


@pytest.mark.parametrize("kind", ["three levels", "all at once"])
def test_draws_have_the_posteriors_joint_covariance(kind):
    block, model, smoother = problem("gaussian", 30, kind=kind)
    _, covariance, z, *_ = dense_posterior("gaussian", block, model, smoother.design)
    posterior, rng, count = settle((block,), model).posterior, np.random.default_rng(1), 1000
    totals = [np.sum(posterior.draw(rng) @ smoother.design.T) for _ in range(count)]
    wanted = z.sum(axis=(0, 1)) @ covariance @ z.sum(axis=(0, 1))
    assert np.mean(np.square(totals)) == pytest.approx(wanted, rel=4 * np.sqrt(2 / count))


def test_dispersion_derivatives_equal_finite_differences():
    name, h = "negative_binomial", 1e-3
    block, model, smoother = problem(name, 60)
    *_, eta, variance, _ = dense_posterior(name, block, model, smoother.design)
    up, at, down = (
        expected_density(name, block, eta, variance, THETA + d).sum() for d in (h, 0, -h)
    )
    solver = SiteSolver((block,), model)
    solver.settle(FINE)
    (found,) = solver.dispersion_derivatives()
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
        np.divide(*cluster_losses([(block,)], model, Workers(1))), expected, rtol=0.02
    )
