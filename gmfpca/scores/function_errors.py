"""The error of the estimated functions, as far as it reaches a curve's linear predictor.

That is their error with the scores held fixed.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import penalised_step
from gmfpca.scores.fixed_effects import ridge
from gmfpca.scores.functions import by_function, curve_weights, joint_information
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.moments import Residuals

_UPDATES = 5  # of the smoothness
# A function may hold about this much of each other eigenfunction, free of its penalty.
_FREE_SHARE = 0.1
_MOST_FUNCTIONS = 8  # of a level; a level with more has a remainder that outweighs their error


class Slopes(NamedTuple):
    """The derivatives of the expected log likelihood in the spline coefficients."""

    gradient: np.ndarray  # functions x splines
    hessian: np.ndarray  # functions x functions x pairs


def leading(model: GlobalModel, counts: list[int]) -> list[int]:
    """Return how many of each level's components get an error."""
    return [min(n, _MOST_FUNCTIONS // model.by_term(k).shape[1]) for k, n in enumerate(counts)]


def slopes_of(residuals: Residuals, data: Observations, counts: list[int]) -> Slopes:
    """Add up a block's derivatives.

    The information is what the data hold, rather than the scores: a score that is mostly its prior
    tells little about its function, so only its mean counts.
    """
    solved, weights = residuals.solved, residuals.weights[:, None]
    rows = curve_weights(solved, data, counts)
    gradient = (weights * rows).T @ solved.residuals
    roots = by_function(data, counts, solved.posterior.score_roots(counts)) * weights[:, None]
    pulls, width = residuals.pulls, sum(solved.posterior.sizes[:-1])
    for root, pull in zip(np.split(roots, [width], axis=2), pulls, strict=True):
        gradient[data.design.shape[1] :] -= np.tensordot(root, pull, ([0, 2], [0, 1]))
    return Slopes(gradient, joint_information(solved, data, counts, 0.0))


def function_errors(
    model: GlobalModel, k: int, slopes: Slopes, counts: list[int], smoothing_group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an outcome's functions' covariance, and what the loadings' adds to the fixed effects'.

    The first is points x functions x functions. The second matters where outcomes are rare: they
    occur in curves with large scores, from which the mean at a score of zero is extrapolated.
    """
    outcome, splines, banded = model.outcomes[k], model.splines[k], model.outcomes[k].banded
    by_term = [model.by_term(level)[:n, :, splines] for level, n in enumerate(counts)]
    loadings = np.vstack([own.swapaxes(0, 1).reshape(-1, banded.size) for own in by_term])
    current = np.vstack([model.fixed[:, splines], loadings])
    count, size = current.shape
    hessian = banded.dense(slopes.hessian[:, :, model.pairs[k]])
    hessian = hessian.swapaxes(1, 2).reshape(count * size, -1)
    own = smoothing_group.max() + 1 + np.arange(len(loadings))
    group = np.append(smoothing_group, own)
    norms = np.maximum(np.linalg.norm(loadings @ outcome.smoother.metric, axis=1), 1e-300)
    shares = np.append(np.ones(smoothing_group.max() + 1), norms)[:, None] / norms
    free = (_FREE_SHARE * shares * (np.arange(len(shares))[:, None] != own))[:, :, None] * loadings
    prior = outcome.smoother.splines, group, None, ridge(outcome, count), _UPDATES, free
    step = penalised_step(current, slopes.gradient[:, splines], hessian, *prior)
    pairs = step.covariance.reshape(count, size, count, size)[:, banded.first, :, banded.second]
    pairs += pairs.transpose(0, 2, 1) * (banded.first != banded.second)[:, None, None]
    design, fixed = (
        outcome.smoother.design,
        np.s_[: len(model.fixed) * size, : len(model.fixed) * size],
    )
    pointwise = np.tensordot(design[:, banded.first] * design[:, banded.second], pairs, 1)
    return pointwise, step.covariance[fixed] - np.linalg.inv((hessian + step.penalty)[fixed])
