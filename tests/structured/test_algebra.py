"""The moment estimator and the mixed model equations against plain, dense versions."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from gmfpca.structured import crossed
from gmfpca.structured.designs import design_terms
from gmfpca.structured.equations import solve
from gmfpca.structured.evidence import Evidence, Factor
from gmfpca.structured.moments import Moments

# Each design, and the size of the full layout from which its curves are drawn.
DESIGNS = {
    "curve": {"r": 9},
    "a": {"a": 6, "r": 4},
    "a/b": {"a": 4, "b": 3, "r": 3},
    "a/b/c": {"a": 3, "b": 3, "c": 2, "r": 3},
    "a + b": {"a": 6, "b": 5},
    "b + a": {"a": 4, "b": 3, "r": 3},
    "a * b": {"a": 4, "b": 3, "r": 3},
    "a + b + c": {"a": 4, "b": 3, "c": 3},
    "a * b * c": {"a": 3, "b": 3, "c": 3, "r": 2},
    "a/b + c": {"a": 3, "b": 3, "c": 4},
    "(a + b)/c": {"a": 3, "b": 3, "c": 2, "r": 3},
    "(a/k) * (b/l)": {"a": 3, "b": 3, "k": 2, "l": 3},
}


def unbalanced(design, rng):
    """Return the terms of a layout that lacks a quarter of its curves, in random order."""
    sizes = DESIGNS[design]
    table = pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))
    table = table.sample(frac=0.75, random_state=rng)
    return design_terms(design, table), len(table)


def estimate(terms, rows):
    names = [term.name for term in terms] + ["curve"]
    return Moments.of_design([t.codes for t in terms], names, len(rows)).covariances(rows)


def all_pairs(terms, rows):
    """Return the levels in which each pair differs, and half its difference's outer product."""
    pairs = list(permutations(range(len(rows)), 2))
    differs = [[t.codes[i] != t.codes[j] for t in terms] + [True] for i, j in pairs]
    halves = [np.outer(rows[i] - rows[j], rows[i] - rows[j]) / 2 for i, j in pairs]
    return np.array(differs, dtype=float), np.array(halves)


@pytest.mark.parametrize("design", DESIGNS)
def test_moments_equal_least_squares_over_all_pairs(design):
    rng = np.random.default_rng(1)
    terms, n = unbalanced(design, rng)
    rows = rng.normal(3, 1, (n, 3))
    differs, halves = all_pairs(terms, rows)
    expected = np.linalg.lstsq(differs, halves.reshape(-1, 9), rcond=None)[0]
    np.testing.assert_allclose(estimate(terms, rows).reshape(-1, 9), expected, atol=1e-10)


@pytest.mark.parametrize(
    "design", ["curve", "a", "a/b", "a/b/c", "a + b", "a * b", "a * b * c", "(a/k) * (b/l)"]
)
def test_moments_equal_the_papers_symmetric_sums(design):
    """The mean over each kind of pair, the paper's H / 2, is the sum of the levels that differ."""
    rng = np.random.default_rng(2)
    terms, n = unbalanced(design, rng)
    rows = rng.normal(size=(n, 3))
    differs, halves = all_pairs(terms, rows)
    kinds = np.unique(differs, axis=0)
    assert len(kinds) == len(terms) + 1
    for kind in kinds:
        expected = halves[(differs == kind).all(axis=1)].mean(axis=0)
        np.testing.assert_allclose(
            np.tensordot(kind, estimate(terms, rows), 1), expected, atol=1e-11
        )


def random_equations(design):
    """Return evidence, factors, and each curve's exact posterior from one dense system."""
    rng = np.random.default_rng(3)
    terms, n = unbalanced(design, rng)
    factors = [Factor(t.codes, 1 + k % 3) for k, t in enumerate(terms)] + [Factor(np.arange(n), 2)]
    width = sum(factor.size for factor in factors)
    roots, kind = rng.normal(size=(4, width, width)), rng.integers(0, 4, n)
    roots[3] = 0  # a curve without data
    table, linear = roots @ roots.swapaxes(1, 2), rng.normal(size=(n, width))
    picks = [
        linalg.block_diag(
            *[np.kron(np.eye(f.n_groups)[f.codes[i]], np.eye(f.size)) for f in factors]
        )
        for i in range(n)
    ]
    precision = sum(pick.T @ table[k] @ pick for pick, k in zip(picks, kind, strict=True))
    covariance = np.linalg.inv(precision + np.eye(len(precision)))
    mean = covariance @ sum(pick.T @ row for pick, row in zip(picks, linear, strict=True))
    means, covariances = np.array(picks) @ mean, np.array([p @ covariance @ p.T for p in picks])
    return Evidence.of_kinds(table, kind, linear), factors, means, covariances


@pytest.mark.parametrize("design", DESIGNS)
def test_block_elimination_equals_the_dense_posterior(design):
    evidence, factors, means, covariances = random_equations(design)
    posterior = solve(evidence, factors)
    assert posterior.exact
    np.testing.assert_allclose(posterior.mean, means, atol=1e-10)
    np.testing.assert_allclose(posterior.covariance(np.arange(len(means))), covariances, atol=1e-10)
    variances = np.einsum("rii->ri", covariances)
    np.testing.assert_allclose(posterior.variance, variances, atol=1e-10)


@pytest.mark.parametrize("design", ["a + b", "a * b * c"])
def test_conjugate_gradients_find_the_same_scores(design, monkeypatch):
    monkeypatch.setattr(crossed, "MAX_DENSE", 1)
    evidence, factors, means, covariances = random_equations(design)
    posterior = solve(evidence, factors)
    assert not posterior.exact
    np.testing.assert_allclose(posterior.mean, means, atol=1e-8)
    upper = np.s_[:, : factors[0].size]
    assert np.all(posterior.variance[upper] <= np.einsum("rii->ri", covariances)[upper] + 1e-12)
