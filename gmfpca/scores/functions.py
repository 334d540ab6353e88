"""The penalised Newton step in all the functions at once, given the scores' posteriors.

Below, w is a curve's design row followed by its scores: its weights on the functions.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.arrow import triangle_places
from gmfpca.numerics.penalised import PenalisedStep, penalised_step
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated
from gmfpca.scores.problem import Problem

_FIRST_UPDATES = 5  # of the smoothness, which afterwards takes one a step
# A function may hold about this much of each other eigenfunction, free of its penalty. Otherwise
# a smooth one's penalty would fight the rotation that mixes a rough one into it, round after round.
_FREE_SHARE = 0.1


class Slopes(NamedTuple):
    """The derivatives of the expected log likelihood in the spline coefficients."""

    gradient: np.ndarray  # functions x splines
    hessian: np.ndarray  # functions x functions x pairs


def second_moments(now: Evaluated, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of the curves' expected w w'."""
    rows, n_terms = np.hstack([design, now.posterior.mean]), design.shape[1]
    second = rows.T * weights @ rows
    second[n_terms:, n_terms:] += (weights @ now.covariance)[triangle_places(len(second) - n_terms)]
    return second


def slopes_of(now: Evaluated, design: np.ndarray, observed: bool = False) -> Slopes:
    """Add up a block's derivatives.

    The ``observed`` information is what the data hold, rather than the scores: a score that is
    mostly its prior tells little about its function, so only its mean counts.
    """
    model, weighed, n_terms = now.model, now.arrow.groups.weighed, design.shape[1]
    rows, real = np.hstack([design, now.posterior.mean]), model.banded.real
    band: np.ndarray = weighed(now.cells.band).astype(real)
    columns: np.ndarray = np.ascontiguousarray(rows.T, real)
    outer = np.vstack([column * columns[k:] for k, column in enumerate(columns)])
    hessian = (outer @ band).astype(float)[triangle_places(len(columns))]
    uncertain = (now.covariance.astype(real).T @ band)[triangle_places(len(model.variances))]
    if not observed:
        hessian[n_terms:, n_terms:] += uncertain
    gradient, banded = weighed(rows).T @ now.cells.gradient, model.banded
    apart = banded.first != banded.second
    for to, of, counts in ((banded.first, banded.second, 1), (banded.second, banded.first, apart)):
        pull = np.einsum("pqk,qk->kp", uncertain, model.loadings[:, of] * counts)
        np.subtract.at(gradient[n_terms:].T, to, pull)
    return Slopes(gradient, hessian)


def function_step(
    problem: Problem, model: GlobalModel, slopes: Slopes, smoothing: np.ndarray | None = None
) -> tuple[PenalisedStep, np.ndarray]:
    """Return the step, in which each component has its own smoothness, and the Hessian."""
    current = np.vstack([model.fixed, model.loadings])
    count, size = current.shape
    hessian = model.banded.dense(slopes.hessian).transpose(0, 2, 1, 3).reshape(count * size, -1)
    own = problem.smoothing_group.max() + 1 + np.arange(len(model.loadings))
    group = np.append(problem.smoothing_group, own)
    others = np.arange(group.max() + 1)[:, None] != own
    step = penalised_step(
        current,
        slopes.gradient,
        hessian,
        problem.smoother.splines,
        group,
        smoothing,
        problem.ridge(count),
        _FIRST_UPDATES if smoothing is None else 0,
        _FREE_SHARE * others[:, :, None] * model.loadings,
    )
    return step, hessian


def function_errors(
    problem: Problem, model: GlobalModel, slopes: Slopes
) -> tuple[np.ndarray, np.ndarray]:
    """Return the functions' covariance, and what the eigenfunctions' adds to the fixed effects'.

    The first is points x functions x functions. It holds the scores fixed, so it is the part of
    the error that reaches a linear predictor. The second matters where outcomes are rare: they
    occur in curves with large scores, from which the mean at a score of zero is extrapolated.
    """
    (count, size), banded = slopes.gradient.shape, model.banded
    step, hessian = function_step(problem, model, slopes)
    pairs = step.covariance.reshape(count, size, count, size)[:, banded.first, :, banded.second]
    pairs += pairs.transpose(0, 2, 1) * (banded.first != banded.second)[:, None, None]
    design, fixed = problem.smoother.design, np.s_[: model.fixed.size, : model.fixed.size]
    pointwise = np.tensordot(design[:, banded.first] * design[:, banded.second], pairs, 1)
    return pointwise, step.covariance[fixed] - np.linalg.inv((hessian + step.penalty)[fixed])
