"""Step 3 for Gaussian curves: the covariance of the smoothed coefficients, in closed form.

At each point the estimate's error is ``A Z b + A e``, with ``A = (X'V^-1 X)^-1 X'V^-1``. The random
effects b are correlated along the grid and the noise e is not. Everything is a sum over subjects
in the smoother's coordinates, so no points x points matrix is formed.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.workers import Workers, add_up
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.gaussian import Eliminated, LeafSums
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.moments import Moments, effect_functions, residual_moments
from gmfpca.regression.fui.smoothing import GapSmoother

_CHUNK_CELLS = 1 << 19


class Analytic(NamedTuple):
    """The uncertainty of the raw coefficients' coordinates."""

    covariance: np.ndarray  # terms x size x size
    degrees_of_freedom: np.ndarray  # terms
    # The same from the spread of the subjects' contributions, which lets the noise be correlated.
    sandwich: np.ndarray


class _Sums(NamedTuple):
    by_level: np.ndarray  # levels x terms x size x size, the covariance of A Z b
    explained: np.ndarray  # terms x points, its diagonal over the noise variance
    sandwich: np.ndarray  # terms x size x size


class _Parts(NamedTuple):
    sums: LeafSums
    eliminated: Eliminated
    random: np.ndarray  # rows x points, the prediction of Z b
    noise: np.ndarray  # rows x points, the prediction of e; zero where missing


def _decompose(model: Model, data: Block, fit: Estimates) -> _Parts:
    y, observed = data.cells(model)
    residuals = (y - model.fixed @ np.nan_to_num(fit.beta).T) * observed
    sums = LeafSums.of(model, residuals, observed)
    eliminated = sums.eliminate(model, fit.theta)
    effects = model.effects(fit.theta, eliminated.solved[:, -1])
    random = np.einsum("ja,jas->js", model.random, effects[model.row_nodes])
    return _Parts(sums, eliminated, random, (residuals - random) * observed)


def _moments(model: Model, data: Block, fit: Estimates, smoother: GapSmoother) -> Moments:
    parts = _decompose(model, data, fit)
    return residual_moments(model, parts.random + parts.noise, smoother)


def _level_covariance(
    influence: np.ndarray, functions: np.ndarray, smoother: GapSmoother
) -> np.ndarray:
    """Sum the covariance of one term's A Z b over a level's groups.

    ``influence`` is groups x points x effects, and ``functions`` points x effects x rank.
    """
    splines, products = smoother.to_splines, []
    for support in map(slice, splines.indptr[:-1], splines.indptr[1:]):
        at = splines.indices[support]
        weighted = (functions[at] * splines.data[support, None, None]).reshape(
            -1, functions.shape[2]
        )
        products.append((influence[:, at].reshape(len(influence), -1) @ weighted).ravel())
    stacked, rotation = np.array(products), smoother.smoother.to_coefficients
    return rotation.T @ (stacked @ stacked.T) @ rotation


def _sums(
    model: Model,
    data: Block,
    fit: Estimates,
    smoother: GapSmoother,
    functions: list[np.ndarray],
) -> _Sums:
    sums, parts, _, noise = _decompose(model, data, fit)
    on_paths = parts.solved[model.tree.leaf_nodes]
    left = sums.columns - np.einsum("gabs,gbcs->gacs", parts.loaded, on_paths)  # Z'V^-1 [X, y]
    to_terms = model.fixed_scale @ fit.unscaled

    def in_terms(columns: np.ndarray) -> np.ndarray:
        """Take units x standardised terms x points to the user's terms x units x points."""
        return (to_terms @ np.ascontiguousarray(columns.T)).transpose(1, 2, 0)

    influence, by_level = in_terms(model.node_sums(left[:, :, :-1])), []
    for level, own_functions in zip(model.levels, functions, strict=True):
        nodes = np.flatnonzero(np.isin(model.tree.depth, level)).reshape(-1, len(level))
        by_term = (np.ascontiguousarray(term[nodes].transpose(0, 2, 1)) for term in influence)
        by_level.append([_level_covariance(term, own_functions, smoother) for term in by_term])
    scores = np.stack([model.subjects.sum(noise * x[:, None]) for x in model.fixed.T], axis=1)
    contributions = np.array([smoother.project(term)[0] for term in in_terms(scores)])
    return _Sums(
        np.array(by_level),
        np.sum(in_terms(parts.solved[:, :-1]) ** 2, axis=1),
        contributions.transpose(0, 2, 1) @ contributions,
    )


def analytic_covariance(
    model: Model, data: Block, fit: Estimates, smoother: GapSmoother, workers: Workers
) -> Analytic:
    """Return the covariance of each term's coordinates, with Satterthwaite's degrees of freedom."""
    chunks = [model.select(part) for part in model.subjects.split(_CHUNK_CELLS // len(fit.beta))]
    shared = data, fit, smoother
    moments = add_up(workers.map(_moments, chunks, *shared, label="Covariances"))
    functions = effect_functions(model, moments, smoother, fit.covariances(model))
    sums = add_up(workers.map(_sums, chunks, *shared, functions, label="Errors"))

    total = np.einsum("ca,sab,cb->cs", model.fixed_scale, fit.unscaled, model.fixed_scale)
    from_noise = np.maximum(total - sums.explained, 0) * fit.noise
    projection = smoother.to_splines @ smoother.smoother.to_coefficients
    white = np.array([projection.T * variances @ projection for variances in from_noise])
    sources = np.concatenate([sums.by_level, white[None]])

    freedoms = [model.freedom(model.groups(level[0]).codes) for level in model.levels]
    freedoms.append(max(np.median(fit.n_observed[fit.estimable]) - model.fixed.shape[1], 1))
    sizes = np.einsum("lcjj->cl", sources) + np.finfo(float).tiny
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    return Analytic(sources.sum(axis=0), 1 / np.sum(shares**2 / freedoms, axis=1), sums.sandwich)
