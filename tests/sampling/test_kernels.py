"""The native sampler's parts against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

from gmfpca import InputError, Prior
from gmfpca.families import NAMES, get_family
from gmfpca.numerics.arrow import Arrow
from gmfpca.numerics.groups import Groups
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.native.eigenvalue_moves import EigenvalueMoves
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, log_likelihood, padded, stage
from gmfpca.sampling.native.hmc import transition
from gmfpca.sampling.priors import draw_given_scores
from gmfpca.sampling.reweighting import Reweighting
from gmfpca.sampling.target import Approximation
from tests.helpers.sampling import PRIORS, dispersion_for, law_of_cells

VISITS, POINTS, DISPERSION = 3, 37, 1.7


class Subject:
    """One subject's curves; its scores are a flat vector, the shared ones first."""

    def __init__(self, family, n_top, n_lower):
        rng, self.family, self.n_top = np.random.default_rng(2), family, n_top
        record, self.dispersion = get_family(family), dispersion_for(family, DISPERSION)
        self.fixed = rng.normal(0, 0.3, (2, POINTS))
        self.loadings = rng.normal(0, 0.4, (n_top + n_lower, POINTS))
        self.design = rng.normal(size=(VISITS, 2))
        self.size = rng.integers(1, 4 if record.size_name else 2, (VISITS, POINTS))
        own = n_top + np.arange(VISITS * n_lower).reshape(VISITS, n_lower)
        self.index = np.hstack([np.tile(np.arange(n_top), (VISITS, 1)), own])
        self.scores = rng.normal(0, 0.5, self.index.max() + 1)
        self.y = self.law(self.scores).rvs(random_state=rng).astype(float)
        self.y[rng.random(self.y.shape) < 0.2] = np.nan

        real = np.float64 if family == "gaussian" else np.float32
        parts = (self.fixed, self.loadings[:n_top], self.loadings[n_top:])
        self.functions = Functions(
            get_family(family).form, n_top, *(padded(part, real) for part in parts)
        )
        y, size = record.layers(self.y.astype(real), self.size.astype(real), self.dispersion)
        size, offset = record.in_form(y, size, 1, self.dispersion)
        offset = np.zeros((1, 1, 1), real) if offset is None else offset
        self.cells = ((y, size, offset), self.design)

    def law(self, scores):
        eta = self.design @ self.fixed + scores[self.index] @ self.loadings
        return law_of_cells(self.family, eta, self.size, self.dispersion)

    def plain(self, scores):
        law = self.law(scores)
        return np.nansum((law.logpdf if self.family == "gaussian" else law.logpmf)(self.y))

    def compiled(self, scores):
        width, real = self.functions.fixed.shape[1], self.functions.fixed.dtype
        cells = np.zeros((VISITS, len(self.cells[0][0]), 3, width), real)
        gradient = np.empty(self.index.shape)
        stage(self.functions, *self.cells, 0, VISITS, cells)
        scratch = np.zeros((SCRATCH_ROWS, width), real)
        value = log_likelihood(self.functions, cells, scores[self.index], True, scratch, gradient)
        return value, self.gather(gradient)

    def gather(self, rows):
        return np.bincount(self.index.ravel(), rows.ravel())


@pytest.mark.parametrize("family", NAMES)
@pytest.mark.parametrize("counts", [(2, 3), (5, 4), (0, 1), (3, 0)])
def test_log_likelihood_and_gradient(family, counts):
    subject = Subject(family, *counts)
    at = subject.scores
    value, gradient = subject.compiled(at)
    change = subject.plain(at) - subject.plain(0 * at)
    assert value - subject.compiled(0 * at)[0] == pytest.approx(change, abs=1e-3)
    steps = 1e-5 * np.eye(len(at))
    slopes = [(subject.plain(at + step) - subject.plain(at - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, slopes, atol=1e-3)


def test_the_gradient_refuses_an_unknown_form():
    subject = Subject("poisson", 2, 3)
    subject.functions = subject.functions._replace(form=99)
    with pytest.raises(NotImplementedError, match="form"):
        subject.compiled(subject.scores)


def test_padded_functions_are_contiguous_rows():
    assert padded(np.ones((POINTS, 5)).T, np.float32).flags.c_contiguous


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_transition_is_dense_split_hmc(family):
    subject, rng = Subject(family, 2, 3), np.random.default_rng(3)
    index, n = subject.index, len(subject.scores)
    weights = rng.uniform(0.3, 0.7, (VISITS, POINTS))
    hessian = np.einsum("ak,jk,bk->jab", subject.loadings, weights, subject.loadings, order="C")
    linear, precisions = rng.normal(size=index.shape), rng.uniform(1, 3, (2, 5))
    momentum = rng.normal(size=n)

    def gaussian(precision):
        prior, dense = np.zeros(n), np.zeros((n, n))
        prior[index] = precision
        for own, block in zip(index, hessian, strict=True):
            dense[np.ix_(own, own)] += block
        order = np.roll(np.arange(n), -2)  # the visits are eliminated first
        root = np.zeros((n, n))
        factor = linalg.cholesky((dense + np.diag(prior))[np.ix_(order, order)])
        root[np.ix_(order, order)] = linalg.inv(factor)
        return root @ root.T @ subject.gather(linear), root, prior

    def density(scores, prior):
        return subject.plain(scores) - prior @ scores**2 / 2

    mean, root, prior = gaussian(precisions[0])

    def force(z):
        scores = mean + root @ z
        return root.T @ (subject.compiled(scores)[1] - prior * scores) + z

    z, p, angle = np.linalg.solve(root, subject.scores - mean), momentum, np.pi / 2 / 6
    for _ in range(6):
        p = p + angle / 2 * force(z)
        z, p = np.cos(angle) * z + np.sin(angle) * p, np.cos(angle) * p - np.sin(angle) * z
        p = p + angle / 2 * force(z)
    moved = mean + root @ z
    error = density(subject.scores, prior) - density(moved, prior)
    error += (p @ p - momentum @ momentum) / 2

    def carried(precision):
        mean, root, prior = gaussian(precision)
        scores = mean + root @ z
        return scores, density(scores, prior) + np.log(np.diag(root)).sum()

    groups, triangles = Groups.of_sizes([VISITS]), hessian[:, *np.triu_indices(5)]
    point, likelihoods = np.zeros((3, *index.shape)), np.zeros(1)

    def visit(precision, carry, momenta):
        roots = Arrow.factor(triangles, 1 / precision, 2, groups).root.T
        given = (subject.functions, *subject.cells, groups.starts, roots, linear, precision, carry)
        chance = (momenta, np.array([[0.5, 1e-300]]), np.array([0.3]))
        report, pull = np.zeros((3, 1)), np.zeros(5)
        transition(*given, *chance, point, likelihoods, report, pull)
        steps = 1e-5 * np.eye(5)
        falls = [(carried(precision - d)[1] - carried(precision + d)[1]) / 2e-5 for d in steps]
        np.testing.assert_allclose(pull, falls, atol=1e-3)
        np.testing.assert_allclose(point[0], carried(precision)[0][index], atol=1e-4)
        return report.ravel()

    likelihoods[0], gradient = subject.compiled(subject.scores)
    point[:2] = subject.scores[index], gradient[index]
    point[1, 1:, :2] = 0
    first = visit(precisions[0], False, momentum[index])
    np.testing.assert_allclose(first[:2], [error, 6], atol=1e-3)
    ratio = visit(precisions[1], True, np.empty((0, 0)))[2] - first[2]
    assert ratio == pytest.approx(carried(precisions[1])[1] - carried(precisions[0])[1], abs=1e-3)


def test_running_moments_survive_a_large_mean():
    draws = 1e6 + np.random.default_rng(0).normal(size=(30, 4, 3))
    mean, packed = RunningMoments.about(draws[0]).plus(draws[:7]).plus(draws[7:]).result()
    np.testing.assert_allclose(mean, draws.mean(axis=0), rtol=1e-14)
    plain = [np.cov(draws[:, j].T)[np.triu_indices(3)] for j in range(4)]
    np.testing.assert_allclose(packed, plain, atol=1e-9)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("count", [2, 12])
def test_eigenvalue_given_scores_follows_its_conditional(name, count):
    (prior, law), rng = PRIORS[name], np.random.default_rng(0)
    squares, draws = np.full(4000, 0.5 * count), np.full(4000, 0.3)
    for _ in range(5):
        draws = draw_given_scores(prior, draws, squares, np.array(count), rng)
    grid = np.geomspace(1e-3, 1e4, 20000)
    density = law.pdf(grid) * np.exp(special.xlogy(-count / 2, grid) - squares[0] / 2 / grid)
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 0.001


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gamma",), "unknown; choose"),
        (("uniform", 0), "scale=0"),
        (("uniform", "20"), "scale='20'"),
        (("inverse_gamma", 1, np.nan), "shape=nan"),
        (("half_cauchy", 1, 1), "no shape"),
    ],
)
def test_bad_priors(arguments, message):
    with pytest.raises(InputError, match=message):
        Prior(*arguments)


@pytest.mark.filterwarnings("error")
def test_eigenvalue_moves_keep_a_known_density_with_mass_near_zero_and_at_a_bound():
    # One score a component, and a density that leaves each eigenvalue a gamma law cut off at 3.
    shapes, counts, chains = np.array([1.0, 3.0]), np.ones(2), 400
    start = Approximation([], [], np.ones(2), np.ones(2), None, Reweighting.none(2))
    moves = EigenvalueMoves(Prior("uniform", 3), counts, start, chains, 30)

    def position(values):
        density = np.sum((shapes - 0.5) * np.log(values) - values, axis=1)
        return moves.position(values, density, values * (shapes - 0.5 - values))

    rng, current = np.random.default_rng(0), np.ones((chains, 2))
    for iteration in range(150):
        here = position(current)
        proposal, possible = moves.propose(here, rng)
        accepted = moves.decide(here, position(proposal), possible, iteration, rng)
        current = np.where(accepted[:, None], proposal, current)
    for levels in (stats.gamma(shapes).cdf(current) / stats.gamma(shapes).cdf(3)).T:
        assert stats.kstest(levels, "uniform").pvalue > 0.001
    assert not moves.decide(here, position(np.full((chains, 2), 3 + 1e-6)), True, 150, rng).any()
