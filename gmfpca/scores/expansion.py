"""Parameter expansion: fold the scores' means and covariances back into the functions."""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.components import signs
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.model import LEAST_EIGENVALUE, GlobalModel


def eigenfunctions(
    loadings: np.ndarray, covariance: np.ndarray, smoother: Smoother
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return orthonormal loadings, their variances, and the map from old scores to new."""
    metric = smoother.metric
    orthonormal, triangle = np.linalg.qr(metric.T @ loadings.T)
    variances, vectors = np.linalg.eigh(triangle @ covariance @ triangle.T)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    rotated = np.linalg.solve(metric.T, orthonormal @ vectors).T
    sign = signs(rotated @ smoother.design.T, smoother.weights)[:, None]
    return sign * rotated, np.maximum(variances, LEAST_EIGENVALUE), sign * (vectors.T @ triangle)


def expand(
    model: GlobalModel,
    by_curve: np.ndarray,
    by_subject: np.ndarray,
    constant_terms: np.ndarray,
    smoother: Smoother,
) -> tuple[GlobalModel, np.ndarray]:
    """Return the same linear predictors with centred, uncorrelated scores on eigenfunctions.

    ``by_curve`` and ``by_subject`` are the mean of w w', w being a design row followed by the
    scores. Visit scores are regressed on all that precedes them, subject scores on the terms
    that are constant within a subject. Also returns the map from the old w to the new scores.
    """
    functions = np.vstack([model.fixed, model.loadings])
    n_terms, count = len(model.fixed), len(functions)
    split = n_terms + model.n_top
    to_new, variances = np.eye(count), np.empty(count)
    for own, given, moments in (
        (np.arange(split, count), np.arange(split), by_curve),
        (np.arange(n_terms, split), np.flatnonzero(constant_terms), by_subject),
    ):
        if not len(own):
            continue
        cross = moments[np.ix_(given, own)]
        slopes = np.linalg.solve(moments[np.ix_(given, given)], cross)
        functions[given] += slopes @ functions[own]
        to_new[np.ix_(own, given)] = -slopes.T
        leftover = moments[np.ix_(own, own)] - cross.T @ slopes
        functions[own], variances[own], rotation = eigenfunctions(
            functions[own], leftover, smoother
        )
        to_new[own] = rotation @ to_new[own]
    new = replace(
        model,
        fixed=functions[:n_terms],
        loadings=functions[n_terms:],
        variances=variances[n_terms:],
    )
    return new, to_new[n_terms:]
