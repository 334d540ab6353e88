"""The moment estimator and the mixed model equations against plain, dense versions."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from gmfpca.decomposition.moments import MomentEquations, blocks_by_level
from gmfpca.decomposition.prediction import Prediction
from gmfpca.decomposition.projected import GaussianModel, complete
from gmfpca.decomposition.streaming import Projections
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.splines import Smoother
from gmfpca.structured.designs import design_terms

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
    design = Design.of_intercepts([term.codes for term in terms], len(rows))
    return MomentEquations.of(design, np.ones(len(rows)), centred=False).covariances(rows)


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


SOME = ["curve", "a", "a/b", "a + b", "a * b", "a/b + c"]


def with_slopes(name, rng):
    """Return an unbalanced design whose first level has a slope, and its second a slope alone."""
    terms, n = unbalanced(name, rng)
    slopes = rng.normal(size=(2, n, 1))
    values = [np.hstack([np.ones((n, 1)), slopes[0]]), slopes[1], *[np.ones((n, 1))] * 9]
    codes = [*(term.codes for term in terms), np.arange(n)]
    return Design.of(codes, [*values[: len(terms)], np.ones((n, 1))])


def dense_terms(design, sizes):
    """Return curves x functions x all scores: how each curve weighs the loadings."""
    parts = list(zip(design.groupings, design.terms, sizes, strict=True))
    return np.array(
        [
            linalg.block_diag(
                *(
                    np.kron(np.eye(len(groups))[groups.codes[c]], np.kron(np.eye(k), z[c, :, None]))
                    for groups, z, k in parts
                )
            )
            for c in range(design.n_curves)
        ]
    )


@pytest.mark.parametrize("weight", ["curve", "subject"])
@pytest.mark.parametrize("name", SOME)
def test_moments_with_slopes_and_weights_are_unbiased(name, weight):
    """The estimate is quadratic, so its expectation is its sum over the scores, one at a time."""
    rng = np.random.default_rng(3)
    design = with_slopes(name, rng)
    loadings = [rng.normal(size=(2, z.shape[1], 3)) for z in design.terms]
    curves = dense_terms(design, [2] * len(design)).transpose(2, 0, 1)
    curves = curves @ np.vstack([own.reshape(-1, 3) for own in loadings])
    equations = MomentEquations.of(design, rng.uniform(0.2, 3, design.n_curves), weight)
    found = sum(map(equations.covariances, curves))
    for at, own in zip(blocks_by_level(design), loadings, strict=True):
        truth = np.einsum("kti,kuj->tuij", own, own).reshape(-1, 3, 3)
        np.testing.assert_allclose(found[at], truth, atol=1e-9)


def test_balanced_slopes_give_the_regression_of_products():
    rng, (subject, visit) = np.random.default_rng(4), np.divmod(np.arange(40), 4)
    z, rows = np.column_stack([np.ones(40), visit - 1.0]), rng.normal(size=(40, 3))
    design = Design.of([subject, np.arange(40)], [z, np.ones((40, 1))])
    c, d = np.nonzero(subject[:, None] == subject)
    regressors = np.column_stack([(z[c, :, None] * z[d, None]).reshape(-1, 4), c == d])
    products = (rows[c, :, None] * rows[d, None]).reshape(-1, 9)
    found = MomentEquations.of(design, np.ones(40)).covariances(rows).reshape(-1, 9)
    np.testing.assert_allclose(found, np.linalg.lstsq(regressors, products, rcond=None)[0])


@pytest.mark.parametrize("weight", ["curve", "subject"])
def test_a_survey_weight_counts_as_copies(weight):
    rng = np.random.default_rng(5)
    design = with_slopes("a/b", rng)
    copies, rows = 1 + design.groupings[0].codes % 3, rng.normal(size=(design.n_curves, 2))
    copy, repeated = np.nonzero(np.arange(3)[:, None] < copies)
    plain = MomentEquations.of(design.select(repeated, copy), np.ones(len(copy)), weight)
    found = MomentEquations.of(design, copies.astype(float), weight).covariances(rows)
    np.testing.assert_allclose(found, plain.covariances(rows[repeated]))


@pytest.mark.parametrize("name", SOME)
def test_predictions_equal_the_dense_posterior(name):
    rng = np.random.default_rng(6)
    design = with_slopes(name, rng)
    n, sizes = design.n_curves, [1 + k % 3 for k in range(len(design))]
    picks = dense_terms(design, sizes)
    roots, kind = rng.normal(size=(4, *[picks.shape[1]] * 2)), rng.integers(0, 4, n)
    roots[3] = 0  # a curve without data
    grams, products = roots @ roots.swapaxes(1, 2), rng.normal(size=picks.shape[:2])
    precision = np.sum(picks.swapaxes(1, 2) @ grams[kind] @ picks, axis=0)
    covariance = np.linalg.inv(precision + np.eye(len(precision)))
    prediction = Prediction(design, sizes, kind, grams)
    means = picks @ covariance @ np.einsum("cfs,cf->s", picks, products)
    np.testing.assert_allclose(prediction.means(products), means, atol=1e-10)
    errors = np.hstack(prediction.errors(np.arange(n), np.eye(picks.shape[1])))
    expected = picks @ covariance @ picks.swapaxes(1, 2)
    np.testing.assert_allclose(errors.swapaxes(1, 2) @ errors, expected, atol=1e-8)


def streamed(design, values, missing):
    grid = np.arange(values.shape[1], dtype=float)
    equations = MomentEquations.of(design, np.ones(len(values)))
    projections = Projections(equations, Smoother.on_grid(grid, 3), grid)
    for points in np.array_split(np.arange(len(grid)), 3):
        projections.collect(projections.digest(values.T[points], missing.T[points], points))
    return projections


@pytest.mark.parametrize("name", ["a", "a/b + c"])
def test_moments_streamed_over_the_grid_are_the_dense_ones(name):
    rng = np.random.default_rng(7)
    design = with_slopes(name, rng)
    values = rng.normal(size=(design.n_curves, 20))
    found = streamed(design, values, values > 1)
    splines, basis = found.smoother.design, found.smoother.orthonormal
    np.testing.assert_allclose(found.observed, values * (values <= 1) @ splines, atol=1e-12)
    np.testing.assert_allclose(found.guessed, values * (values > 1) @ splines, atol=1e-12)
    outside = found.equations.covariances(values - values @ basis @ basis.T)
    np.testing.assert_allclose(np.multiply(*found.rough()), np.einsum("bii->b", outside))


@pytest.mark.parametrize("name", ["curve", "a", "a/b"])
def test_the_e_step_gives_the_dense_conditional_moments(name):
    rng = np.random.default_rng(8)
    design = with_slopes(name, rng)
    n, sizes = design.n_curves, [2] * len(design)
    missing = (rng.random((n, 12)) < 0.3) & (rng.random((n, 1)) < 0.7)
    values = rng.normal(size=(n, 12)) * ~missing
    found, picks = streamed(design, values, missing), dense_terms(design, sizes)
    smoother, banded = found.smoother, found.banded
    loadings, fixed = rng.normal(size=(picks.shape[1], banded.size)), np.empty((0, banded.size))
    model = GaussianModel(banded, banded.gram(np.ones((1, 12)))[0], fixed, loadings, sizes, 0.5)
    (block,) = found.blocks(Groups.of_sizes([n]), np.empty((n, 0)))
    completed = complete(block, model, smoother.to_coefficients)

    cells, gap = (smoother.design @ loadings.T @ picks).reshape(n * 12, -1), missing.ravel()
    joint = cells @ cells.T + 0.5 * np.eye(n * 12)
    gain = np.linalg.solve(joint[~gap][:, ~gap], joint[~gap][:, gap]).T
    root = np.linalg.cholesky(joint[gap][:, gap] - gain @ joint[~gap][:, gap])
    filled, errors = np.zeros((n, 12)), np.zeros((gap.sum(), n, 12))
    filled[missing], errors[:, missing] = gain @ values[~missing], root.T
    inside, incomplete = errors @ smoother.orthonormal, missing.any(axis=1)
    np.testing.assert_allclose(completed.filled, filled[incomplete] @ smoother.design, atol=1e-9)
    rough = np.sum(errors**2, axis=(0, 2)) - np.sum(inside**2, axis=(0, 2))
    np.testing.assert_allclose(completed.rough, rough[incomplete], atol=1e-9)
    np.testing.assert_allclose(completed.sums, sum(map(found.equations.sums.of, inside)), atol=1e-9)
