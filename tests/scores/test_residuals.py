"""The residuals' covariance and the components' evidence, against dense Gaussian algebra."""

import numpy as np
import pytest
from scipy import linalg, stats

from gmfpca.families import get_family
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import settle
from gmfpca.scores.residuals import residuals_of
from gmfpca.scores.support import evidence_of

VISITS, POINTS, NOISE, INFLATION = 3, 20, 0.7, 2.5


def one_subject():
    rng, design = np.random.default_rng(0), Smoother.on_grid(np.arange(POINTS * 1.0), 4).design
    model = GlobalModel(
        get_family("gaussian"),
        NOISE,
        Banded.of(design, np.float64),
        np.zeros((1, 7)),
        rng.normal(size=(3, 7)),
        np.array([1.0, 0.4, 0.6]),
        2,
        INFLATION,
    )
    y = rng.normal(size=(VISITS, POINTS))
    block = Observations(
        y,
        None,
        np.arange(VISITS),
        Groups.of_sizes([VISITS]),
        np.ones((VISITS, 1)),
        Design.of_intercepts([np.zeros(VISITS, int)], VISITS),
    )
    return settle(block, None, model)[0], y.ravel(), design


def covariance(model, design, kept=(0, 1, 2)):
    total = NOISE * INFLATION * np.eye(VISITS * POINTS)
    for k in kept:
        function = design @ model.loadings[k]
        visits = np.ones((VISITS, VISITS)) if k < model.n_top else np.eye(VISITS)
        total += np.kron(visits, model.variances[k] * np.outer(function, function))
    return total


def test_residuals_and_their_expectation():
    now, y, design = one_subject()
    splines, found = linalg.block_diag(*[design] * VISITS), residuals_of(now)
    to_residuals = np.linalg.solve(covariance(now.model, design), splines).T
    residuals, weight = (to_residuals @ y).reshape(VISITS, -1), found.weight / VISITS
    expected = (to_residuals @ splines).reshape(VISITS, 7, VISITS, 7)
    np.testing.assert_allclose(found.observed[0] / weight, residuals.T @ residuals, atol=1e-8)
    np.testing.assert_allclose(found.expected[0] / weight, np.einsum("jajb", expected), atol=1e-8)
    np.testing.assert_allclose(found.expected[1] / weight, expected.sum(axis=(0, 2)), atol=1e-8)


def test_a_subject_components_evidence_is_its_gain_in_likelihood():
    now, y, design = one_subject()
    whole, without = (
        stats.multivariate_normal(cov=covariance(now.model, design, kept)).logpdf(y)
        for kept in ((0, 1, 2), (0, 2))
    )
    assert evidence_of(now)[1] == pytest.approx(whole - without, rel=1e-6)
