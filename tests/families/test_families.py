"""The table of families against SciPy's distributions."""

import pickle

import numpy as np
import pytest
from scipy import stats

from gmfpca.families import NAMES, get_family
from tests.helpers.sampling import dispersion_for

RATE, SIZE, DISPERSION = 0.3, 7.0, 1.5
PEERS = {
    "binomial": stats.binom(7, RATE),
    "poisson": stats.poisson(SIZE * RATE),
    "negative_binomial": stats.nbinom(DISPERSION, DISPERSION / (DISPERSION + SIZE * RATE)),
    "gaussian": stats.norm(RATE, np.sqrt(DISPERSION)),
}
EVERY_FAMILY = pytest.mark.parametrize("name", NAMES)


def record(name):
    return get_family(name).given(dispersion_for(name, DISPERSION))


@pytest.mark.parametrize("name", PEERS)
def test_densities_variances_and_draws_are_scipys(name):
    family, peer, y = get_family(name), PEERS[name], np.arange(8.0)
    expected = peer.logpdf(y) if name == "gaussian" else peer.logpmf(y)
    np.testing.assert_allclose(family.log_density(y, RATE, SIZE, DISPERSION), expected)
    assert family.variance(RATE, SIZE, DISPERSION) == pytest.approx(peer.var())
    draws = family.draw(np.random.default_rng(0), np.full(100_000, RATE), SIZE, DISPERSION)
    np.testing.assert_allclose([draws.mean(), draws.var()], peer.stats(), rtol=0.03)


@EVERY_FAMILY
@pytest.mark.parametrize("variance", [0.0, 0.8, 4.0, 25.0])
def test_the_expected_rate_is_an_integral_over_the_predictor(name, variance):
    family, mean, z = record(name), np.array([-6.0, -1, 2]), np.linspace(-14, 14, 4001)
    rates = family.inverse_link(mean[:, None] + np.sqrt(variance) * z)
    expected = rates @ stats.norm.pdf(z) * (z[1] - z[0])
    np.testing.assert_allclose(
        family.expected_rate(mean, np.full(3, variance)), expected, rtol=2e-3
    )


@pytest.mark.parametrize(
    ("name", "invalid"),
    [
        ("binomial", [2, 0.5, -1]),
        ("poisson", [0.5, -1]),
        ("negative_binomial", [0.5, -1]),
        ("gaussian", []),
        ("ordinal", [0.5, -1]),
        ("quasi_poisson", [-1]),
    ],
)
def test_values_outside_the_support_are_found_and_missing_ones_pass(name, invalid):
    y = np.array([0, 1, 2, 0.5, -1, np.nan])
    assert y[get_family(name).invalid(y, 1)].tolist() == invalid


@EVERY_FAMILY
def test_a_family_inverts_its_link_and_travels_by_name(name):
    family = record(name)
    assert family.inverse_link(family.link(RATE)) == pytest.approx(RATE)
    assert pickle.loads(pickle.dumps(family)) is get_family(name)
