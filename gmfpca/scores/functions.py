"""The penalised Newton step in all the functions at once, given the scores' posteriors.

Below, w is a curve's design row followed by its scores: its weights on the functions.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.penalised import PenalisedStep, penalised_step
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated
from gmfpca.scores.problem import Problem

_FIRST_UPDATES = 5  # of the smoothness, which afterwards takes one a step


class Slopes(NamedTuple):
    """The derivatives of the expected log likelihood in the spline coefficients."""

    gradient: np.ndarray  # functions x splines
    hessian: np.ndarray  # functions**2 x pairs


def second_moments(now: Evaluated, design: np.ndarray) -> np.ndarray:
    """Return each curve's expected w w', flattened."""
    rows, n_terms = np.hstack([design, now.posterior.mean]), design.shape[1]
    second = rows[:, :, None] * rows[:, None, :]
    second[:, n_terms:, n_terms:] += now.covariance
    return second.reshape(len(rows), -1)


def slopes_of(now: Evaluated, design: np.ndarray, second: np.ndarray) -> Slopes:
    """Add up a block's derivatives."""
    model, band = now.model, now.cells.band.astype(float)
    uncertain = model.banded.dense(np.tensordot(now.covariance, band, (0, 0)))
    gradient = np.hstack([design, now.posterior.mean]).T @ now.cells.gradient
    gradient[design.shape[1] :] -= np.einsum("pqab,qb->pa", uncertain, model.loadings)
    return Slopes(gradient, second.T @ band)


def function_step(
    problem: Problem, model: GlobalModel, slopes: Slopes, smoothing: np.ndarray | None = None
) -> tuple[PenalisedStep, np.ndarray]:
    """Return the step, in which each component has its own smoothness, and the Hessian."""
    current = np.vstack([model.fixed, model.loadings])
    count, size = current.shape
    blocks = model.banded.dense(slopes.hessian).reshape(count, count, size, size)
    hessian = blocks.transpose(0, 2, 1, 3).reshape(count * size, -1)
    own = problem.smoothing_group.max() + 1 + np.arange(len(model.loadings))
    step = penalised_step(
        current,
        slopes.gradient,
        hessian,
        problem.smoother.splines,
        np.append(problem.smoothing_group, own),
        smoothing,
        problem.ridge(count),
        _FIRST_UPDATES if smoothing is None else 0,
    )
    return step, hessian


def pointwise_covariance(problem: Problem, model: GlobalModel, slopes: Slopes) -> np.ndarray:
    """Return points x functions x functions: the functions' error, given the scores.

    That is the part which reaches a linear predictor; the rest is offset by the scores.
    """
    (count, size), banded = slopes.gradient.shape, model.banded
    covariance = function_step(problem, model, slopes)[0].covariance
    pairs = covariance.reshape(count, size, count, size)[:, banded.first, :, banded.second]
    pairs += pairs.transpose(0, 2, 1) * (banded.first != banded.second)[:, None, None]
    design = problem.smoother.design
    return np.tensordot(design[:, banded.first] * design[:, banded.second], pairs, 1)
