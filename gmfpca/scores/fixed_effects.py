"""The gradient and information of the smooth fixed effects, with the scores integrated out."""

import numpy as np

from gmfpca.scores.posterior import Evaluated


def by_subject(now: Evaluated, design: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return subjects x terms x ...: the design's transpose times ``rows``, subject by subject."""
    groups = now.arrow.groups
    flat = rows.reshape(len(rows), -1)
    sums = np.empty((len(groups), design.shape[1], flat.shape[1]))
    for size in np.unique(groups.sizes):
        alike = np.flatnonzero(groups.sizes == size)
        curves = groups.starts[alike, None] + np.arange(size)
        sums[alike] = design[curves].transpose(0, 2, 1) @ flat[curves]
    return sums


def information(now: Evaluated, design: np.ndarray) -> np.ndarray:
    """Return the Schur complement of the scores in the joint Hessian: (terms x splines) squared."""
    model, site = now.model, now.posterior.site
    n_terms, size, n_top = design.shape[1], model.banded.size, model.n_top
    coupling = now.coupling
    own = np.ascontiguousarray(coupling[:, :, n_top:])
    left = model.banded.dense(site) - own @ np.ascontiguousarray(own.transpose(0, 2, 1))
    # Curves with the same covariates, such as the same weekday, are added up first.
    patterns, pattern = np.unique(design, axis=0, return_inverse=True)
    if 4 * len(patterns) < len(design):
        left = (pattern.ravel() == np.arange(len(patterns))[:, None]) @ left.reshape(len(left), -1)
    else:
        patterns, left = design, left.reshape(len(left), -1)
    outer = (patterns[:, :, None] * patterns[:, None, :]).reshape(len(patterns), -1)
    total = (outer.T @ left).reshape(n_terms, n_terms, size, size).transpose(0, 2, 1, 3)
    shared = by_subject(now, design, coupling[:, :, :n_top].transpose(0, 2, 1))
    shared = shared.reshape(len(shared), n_terms, n_top, size).transpose(0, 2, 1, 3)
    shared = shared.reshape(-1, n_terms * size)
    return total.reshape(n_terms * size, -1) - shared.T @ shared


def outer_gradients(now: Evaluated, design: np.ndarray) -> np.ndarray:
    """Return the sum over subjects of their gradients' outer products: a sandwich's filling."""
    gradients = by_subject(now, design, now.residuals).reshape(len(now.bound), -1)
    return gradients.T @ gradients
