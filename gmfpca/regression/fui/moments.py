"""How the random effects of Gaussian curves covary along the grid.

The residuals of two different curves j and k of a group have the expected product
``z_j' G(s, t) z_k``, summed over the levels that they share. Regressing their products on those of
z estimates G; here that is done in the smoother's coordinates. Only G's correlations are kept: its
variances are replaced by the pointwise models', which missing cells and fitted terms do not bias.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.smoothing import GapSmoother


class Moments(NamedTuple):
    """Sums over subjects; a *pair* is two effects of one level."""

    normal: np.ndarray  # pairs x pairs
    right: np.ndarray  # pairs x size x size


def _pairs(model: Model) -> list[tuple[int, int]]:
    return [pair for level in model.levels for pair in product(level.tolist(), repeat=2)]


def residual_moments(model: Model, residuals: np.ndarray, smoother: GapSmoother) -> Moments:
    """Add up the normal equations over the model's subjects, from complete residual curves."""
    coordinates = smoother.project(residuals)[0]
    z, pairs = model.random.T, _pairs(model)
    groups = [model.groups(effect) for effect in range(len(z))]

    def over_different_curves(effect: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return groups[effect].sum(first).T @ groups[effect].sum(second) - first.T @ second

    loaded = z[:, :, None] * coordinates
    normal = [
        [over_different_curves(max(a, c), z[a] * z[c], z[b] * z[d]) for c, d in pairs]
        for a, b in pairs
    ]
    right = [over_different_curves(a, loaded[a], loaded[b]) for a, b in pairs]
    return Moments(np.array(normal), np.array(right))


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, np.maximum(1e-14 * values[:, -1:], 1e-300))
    return vectors * values[:, None, :] ** exponent @ vectors.transpose(0, 2, 1)


def effect_functions(
    model: Model, moments: Moments, smoother: GapSmoother, covariances: np.ndarray
) -> list[np.ndarray]:
    """Return for each level F, points x effects x rank, such that ``G(s, t) = F[s] @ F[t].T``.

    ``covariances`` (points x effects x effects) holds the pointwise models' G(s, s).
    """
    right = moments.right.reshape(len(moments.right), -1)
    solution = np.linalg.lstsq(moments.normal, right, rcond=1e-10)[0].reshape(moments.right.shape)
    blocks = dict(zip(_pairs(model), solution, strict=True))
    basis, functions = smoother.smoother.orthonormal, []
    for level in model.levels:
        values, vectors = np.linalg.eigh(np.block([[blocks[a, b] for b in level] for a in level]))
        # Sampling error spreads eigenvalues both ways; the most negative one shows how far.
        real = values > max(-values[0], 1e-10 * values[-1])
        root = vectors[:, real] * np.sqrt(values[real] / values[-1])
        own = np.einsum("sj,ajk->sak", basis, root.reshape(len(level), basis.shape[1], -1))
        # A trace of a constant function gives each effect a correlation even where G has none.
        trace = np.broadcast_to(1e-6 * np.eye(len(level)), (len(own), len(level), len(level)))
        own = np.concatenate([own, trace], axis=2)
        wanted = _power(covariances[:, level][:, :, level], 0.5)
        functions.append(wanted @ _power(own @ own.transpose(0, 2, 1), -0.5) @ own)
    return functions
