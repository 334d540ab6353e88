"""Fast MFPCA against dense algebra, and against refund."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import gmfpca
from gmfpca.numerics.splines import Smoother

pytestmark = pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
SIZES = np.array([1, 2, 5, 3, 1, 4] * 5)
SUBJECT = np.repeat(np.arange(len(SIZES)), SIZES)


def values(n_points=40, seed=0):
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, n_points)
    upper = rng.normal(size=(len(SIZES), 2)) @ [2 * np.sin(2 * np.pi * s), s]
    lower = rng.normal(size=(len(SUBJECT), 2)) @ [np.cos(4 * np.pi * s), s**0]
    return 3 * s**2 + upper[SUBJECT] + lower + rng.normal(0, 0.5, lower.shape)


def dense_covariances(centred, weight):
    """The total covariance from curves, and the within one from all pairs of a subject's curves."""
    size = SIZES[SUBJECT]
    each = np.ones(len(size)) if weight == "curve" else 1 / size
    first, second = np.nonzero(np.triu(SUBJECT[:, None] == SUBJECT, 1))
    pair = np.ones(len(first)) if weight == "curve" else 1 / (size * (size - 1))[first]
    gaps = centred[first] - centred[second]
    return centred.T * each @ centred / each.sum(), gaps.T * pair @ gaps / pair.sum() / 2


def dense_signal(covariance, smoother):
    """The part within the splines, less the white noise that shows outside them."""
    hat = smoother.design @ np.linalg.pinv(smoother.design)
    noise = np.trace(covariance - hat @ covariance) / (len(hat) - np.trace(hat))
    return hat @ covariance @ hat - noise * hat


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("weight", ["curve", "subject"])
def test_components_are_those_of_the_dense_covariances(weight, periodic, monkeypatch):
    monkeypatch.setattr("gmfpca.decomposition.denoising._UNDERSMOOTHING", 0)
    y, grid = values(), np.linspace(1, 2, 40) ** 2
    curves = gmfpca.Curves(y, SUBJECT, grid=grid)
    fit = gmfpca.mfpca(curves, n_components=2, knots=10, weight=weight, periodic=periodic)
    smoother = Smoother.on_grid(grid, 10, periodic)
    raw = dense_covariances(y - fit.mean.to_numpy(), weight)
    total, within = (dense_signal(covariance, smoother) for covariance in raw)
    root = np.sqrt(smoother.weights)
    for level, covariance in zip(fit.levels.values(), (total - within, within), strict=True):
        eigenvalues, vectors = np.linalg.eigh(root[:, None] * covariance * root)
        np.testing.assert_allclose(level.eigenvalues, eigenvalues[:-3:-1], rtol=0.002)
        cosines = np.sum(vectors[:, :-3:-1] * root[:, None] * level.eigenfunctions, axis=0)
        np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-4)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_scores_are_the_dense_best_linear_predictions(missing):
    y = values()
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    fit = gmfpca.mfpca(gmfpca.Curves(y, SUBJECT), n_components=2, knots=10, calibrate=False)
    upper, lower = fit.levels.values()
    for subject in range(6):
        rows = np.flatnonzero(subject == SUBJECT)
        own = linalg.block_diag(*[lower.eigenfunctions] * len(rows))
        design = np.hstack([np.tile(upper.eigenfunctions, (len(rows), 1)), own])
        residual = (y[rows] - fit.mean.to_numpy()).ravel()
        design, residual = design[residual == residual], residual[residual == residual]
        prior = np.diag(np.concatenate([upper.eigenvalues, *[lower.eigenvalues] * len(rows)]))
        marginal = design @ prior @ design.T + fit.noise_variance * np.eye(len(design))
        gain = prior @ design.T @ np.linalg.inv(marginal)
        scores = np.append(upper.scores.iloc[subject], lower.scores.iloc[rows])
        sds = np.append(upper.score_sd.iloc[subject], lower.score_sd.iloc[rows])
        np.testing.assert_allclose(scores, gain @ residual, atol=1e-8)
        np.testing.assert_allclose(sds**2, np.diag(prior - gain @ design @ prior), atol=1e-8)


def test_imputation_keeps_a_weak_component_of_curves_with_many_gaps():
    curves = gmfpca.simulate("gaussian", n_subjects=300, n_visits=4, n_points=80, seed=0).curves
    gappy = curves.mask(np.random.default_rng(0).random(curves.values.shape) < 0.6)
    whole, fit = (gmfpca.mfpca(c, n_components=4) for c in (curves, gappy))
    for name, level in fit.levels.items():
        np.testing.assert_allclose(level.eigenvalues, whole.levels[name].eigenvalues, rtol=0.15)
    assert fit.noise_variance == pytest.approx(whole.noise_variance, rel=0.05)


def test_dti_matches_refund(shared):
    refund = json.loads((shared / "reference/mfpca_dti.json").read_text())
    fit = gmfpca.mfpca(gmfpca.read_curves(shared / "data/dti.csv.gz", "id"), n_components=4)
    for name, level in fit.levels.items():
        ours, theirs = level.eigenfunctions.to_numpy().T, np.array(refund["eigenfunctions"][name])
        norms = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        assert np.min(np.abs(np.sum(ours * theirs, axis=1)) / norms) > 0.99
        np.testing.assert_allclose(level.eigenvalues, refund["eigenvalues"][name], rtol=0.05)
        assert (
            level.scores.reset_index(drop=True)
            .corrwith(pd.DataFrame(refund["scores"][name], level.scores.columns).T)
            .abs()
            .min()
            > 0.98
        )
    np.testing.assert_allclose(fit.mean, refund["mean"], atol=0.02)
