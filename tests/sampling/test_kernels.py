"""The native sampler's parts against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from gmfpca import InputError, Prior
from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.moments import RunningMoments
from gmfpca.sampling.native.blocks import Shared, bind
from gmfpca.sampling.native.eigenvalue_moves import EigenvalueMoves
from gmfpca.sampling.native.hmc import transition
from gmfpca.sampling.native.packing import pack_clusters
from gmfpca.sampling.priors import draw_given_scores
from gmfpca.sampling.reweighting import Reweighting
from tests.helpers.sampling import (
    CASES,
    PRIORS,
    approximated,
    as_draw,
    case,
    linear_part,
    plain_log_likelihood,
    prior_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")


class Chain:
    """One chain on a case's only block; vectors come and go in the layout's order."""

    def __init__(self, name):
        self.fit = case(name)
        self.target, start, self.whitening = approximated(self.fit, prior_of(name)[0])
        target, self.anchor = self.target, start.eigenvalues
        model = target.model_at(self.anchor)
        functions = target.on_grid(model.fixed), target.functions(model)
        shared = Shared(model, target.counts, self.anchor, *functions, True)
        self.block = bind(target.data, start.sites[0], shared)[0]
        self.moved = pack_clusters(self.whitening, target.data[0])[1]
        self.point = np.zeros((1, 3, len(self.moved)))
        self.likelihoods = np.zeros((1, len(self.block.clusters.starts) - 1))

    def visit(self, precision, z=None, momentum=None):
        """Return the sums of the report and the pull; without z the scores stay."""
        block, count = self.block, self.likelihoods.size
        if z is not None:
            self.point[0, 2, self.moved] = z
        momenta = np.empty((0, 0)) if momentum is None else momentum[None, np.argsort(self.moved)]
        chance = np.ascontiguousarray(momenta), np.tile([0.5, 1e-300], (1, count, 1))
        report, sums = np.zeros((1, 3, count)), np.zeros((1, 2, len(precision) + 1))
        given = block.functions, block.cells, block.clusters, np.append(precision, 1)[None]
        state = self.point, self.likelihoods, report, sums
        transition(*given, z is not None, *chance, np.full(count, 0.3), *state)
        return report[0].sum(axis=1), sums[0, 1, :-1]

    def plain(self, precision, z):
        """Return the log density of the scores that z stands for."""
        scores = self.whitening.scores(self.anchor / precision, z)
        draw = as_draw(self.fit, self.target, self.whitening, self.anchor / precision, z)
        prior = self.whitening.layout.by_score(precision) @ scores**2 / 2
        return np.nansum(plain_log_likelihood(self.fit, draw)) - prior

    def log_volume(self, precision):
        return np.linalg.slogdet(linear_part(self.whitening, self.anchor / precision))[1]


@pytest.mark.parametrize("name", CASES)
def test_density_of_z_and_its_slopes_are_the_plain_ones(name):
    chain, rng, found, plain = Chain(name), np.random.default_rng(0), [], []
    size = len(chain.anchor)

    def density(precision, z):
        return chain.plain(precision, z) + chain.log_volume(precision)

    for precision in rng.uniform(0.3, 3, (2, size)):
        z = rng.normal(size=len(chain.moved))
        report, pull = chain.visit(precision, z)
        found.append(report[2])
        plain.append(density(precision, z))
    assert np.diff(found) == pytest.approx(np.diff(plain), abs=2e-3)  # single precision
    scores, gradient, _ = chain.point[0][:, chain.moved]
    np.testing.assert_allclose(scores, chain.whitening.scores(chain.anchor / precision, z), 0, 1e-9)

    step = 1e-4 * rng.normal(size=size)
    fall = (density(precision - step, z) - density(precision + step, z)) / 2
    assert pull @ step == pytest.approx(fall, abs=1e-6)
    step = 1e-4 * rng.normal(size=len(z))
    slope = gradient - chain.whitening.layout.by_score(precision) * scores
    change = chain.whitening.scores(chain.anchor / precision, z + step) - scores
    rise = (chain.plain(precision, z + step) - chain.plain(precision, z - step)) / 2
    assert slope @ change == pytest.approx(rise, abs=1e-6)


@pytest.mark.parametrize("name", ["poisson", "nested", "crossed"])
def test_transition_is_dense_split_hmc(name):
    chain, rng = Chain(name), np.random.default_rng(3)
    before, precision = rng.uniform(0.5, 2, (2, len(chain.anchor)))
    (first, momentum), eigenvalues = (
        rng.normal(size=(2, len(chain.moved))),
        chain.anchor / precision,
    )
    root, mean = (
        linear_part(chain.whitening, eigenvalues),
        chain.whitening.scores(eigenvalues, 0 * first),
    )

    def force(z):
        chain.visit(precision, z)
        scores, gradient, _ = chain.point[0][:, chain.moved]
        return root.T @ (gradient - chain.whitening.layout.by_score(precision) * scores) + z

    start = np.linalg.solve(root, chain.whitening.scores(chain.anchor / before, first) - mean)
    z, p, angle = start, momentum, np.pi / 2 / 6
    for _ in range(6):
        p = p + angle / 2 * force(z)
        z, p = np.cos(angle) * z + np.sin(angle) * p, np.cos(angle) * p - np.sin(angle) * z
        p = p + angle / 2 * force(z)
    error = chain.plain(precision, start) - chain.plain(precision, z)
    error += (p @ p - momentum @ momentum) / 2

    chain.visit(before, first)
    report, pull = chain.visit(precision, momentum=momentum)
    np.testing.assert_allclose(chain.point[0, 2, chain.moved], z, atol=1e-4)
    np.testing.assert_allclose(report[:2], [error, 6 * chain.likelihoods.size], atol=2e-3)
    again, pull_again = chain.visit(precision, z)
    np.testing.assert_allclose([report[2], *pull], [again[2], *pull_again], atol=2e-3)


def test_the_gradient_refuses_an_unknown_form():
    chain = Chain("poisson")
    chain.block.functions.strips[:, 2] = 99
    with pytest.raises(NotImplementedError, match="form"):
        chain.visit(np.ones(4), np.zeros(len(chain.moved)))


def test_running_moments_survive_a_large_mean():
    draws, places = (
        1e6 + np.random.default_rng(0).normal(size=(50, 5)),
        np.array([[0, 1, 2], [0, 4, 3]]),
    )
    moments = RunningMoments.about(draws[0], places).plus(draws[:7]).plus(draws[7:45])
    mean, packed = moments.plus(draws[45:]).result()
    np.testing.assert_allclose(mean, draws.mean(axis=0)[places], rtol=0, atol=1e-6)
    plain = [np.cov(draws[:, own].T)[np.triu_indices(3)] for own in places]
    np.testing.assert_allclose(packed, plain, atol=1e-5)  # the deviations are in single precision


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
    equal = Reweighting(*np.empty((3, 0, 2)), np.zeros(2))
    start = Approximation([], [], np.ones(2), np.ones(2), None, equal)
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
