"""The variances and predicted values of the random effects, on the user's columns."""

import numpy as np

from gmfpca.numerics.groups import row_slices
from gmfpca.regression.fui.estimates import Estimates
from gmfpca.regression.fui.model import Model

_SINGULAR = 1e-3  # an SD of standardised effects, in noise SDs for Gaussian curves


def covariances(model: Model, fit: Estimates) -> np.ndarray:
    """Return the effects' covariance, points x effects x effects; NaN where not estimable."""
    matrices = model.random_scale @ fit.covariances(model) @ model.random_scale.T
    return np.where(fit.estimable[:, None, None], matrices, np.nan)


def is_singular(model: Model, fit: Estimates) -> np.ndarray:
    """Tell at which points a variance is zero or a correlation is perfect."""
    spread = np.linalg.svd(model.factor(fit.theta).T, compute_uv=False)
    return fit.estimable & (spread[:, -1] < _SINGULAR)


def predicted_effects(model: Model, fit: Estimates, widths: list[int]) -> list[np.ndarray]:
    """Return groups x effects x points, in float32, for random terms of the given widths."""
    n_points, n_nodes = fit.modes.shape
    terms = []
    for columns in np.split(np.arange(sum(widths)), np.cumsum(widths))[:-1]:
        first_rows = np.unique(model.codes[:, columns[0]], return_index=True)[1]
        nodes = model.row_nodes[first_rows][:, columns]
        scale = model.random_scale[np.ix_(columns, columns)]
        effects = np.empty((*nodes.shape, n_points), dtype=np.float32)
        for at in row_slices(n_points, n_nodes):
            modes = fit.modes[at].T * np.sqrt(fit.noise[at])
            effects[:, :, at] = scale @ model.effects(fit.theta[at], modes)[nodes]
        terms.append(effects)
    return terms
