"""One penalised Newton step in the fixed effects and all the levels' loadings.

They must move together. Under a log link the curves with large scores hold most of the information,
so a change of a loading is largely a change of the mean.

A function's error has a part from the cells' noise, which is the inverse of its information with
the scores held fixed, and a part from the other scores. The step takes their sum for the inverse
curvature. The second part is what parameter expansion would add to a step of EM.

Below, w is a curve's weights on the functions: its design row, and then its scores times its terms.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import inverse
from gmfpca.numerics.solver import spans
from gmfpca.numerics.triangles import triangle_places
from gmfpca.scores.fixed_effects import FixedStep
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.moments import LevelSums
from gmfpca.scores.posterior import transposed
from gmfpca.scores.sites import Solved

# Of the scores' posterior covariance, in the information. EM takes all of it, which is safe and
# slow. None is right for a true model, and any share above a half cannot diverge.
STEP_SHARE = 0.6
_STIFFNESS = 1e6  # times their information, along the loadings' own span
_FEW_EVENTS = 0.1  # added under each spline, which keeps the step finite where there are none


class Part(NamedTuple):
    """Some of the functions; matrices are for their flattened coefficients."""

    gradient: np.ndarray  # functions x splines: of the penalised log likelihood
    penalty: np.ndarray  # and whatever else holds the move back
    shared_error: np.ndarray  # the covariance that other scores add to their estimate


def by_function(data: Observations, counts: Sequence[int], by_score: np.ndarray) -> np.ndarray:
    """Multiply curves x scores x any by each of their levels' terms, term by term."""
    if not data.levels.has_slopes and all(own.shape[1] == 1 for own in data.levels.terms):
        return by_score
    parts = zip(data.levels.terms, np.split(by_score, np.cumsum(counts), axis=1), strict=False)
    return np.hstack([own * z[:, None, None] for terms, own in parts for z in terms.T])


def curve_weights(solved: Solved, data: Observations, counts: list[int]) -> np.ndarray:
    """Return the mean of each curve's w, with so many leading scores at each level."""
    scores = by_function(data, counts, solved.by_curve(counts)[:, :, None])
    return np.hstack([data.design, scores[:, :, 0]])


def joint_information(
    solved: Solved, data: Observations, counts: list[int], share: float
) -> np.ndarray:
    """Return functions x functions x pairs: the sum over curves of w w' times their bands."""
    rows, n_terms = curve_weights(solved, data, counts), data.design.shape[1]
    products, size = rows[:, :, None] * rows[:, None], rows.shape[1]
    if share:
        roots = by_function(data, counts, solved.posterior.score_roots(counts))
        products[:, n_terms:, n_terms:] += share * (roots @ transposed(roots))
    products = products.reshape(len(rows), -1).take(np.flatnonzero(np.tri(size).T), axis=1)
    bands = solved.posterior.bands * data.groups.row_weights[:, None]
    return (products.T @ bands)[triangle_places(size)]


def level_part(
    model: GlobalModel, level: int, weights: np.ndarray, sums: LevelSums, others: np.ndarray
) -> Part:
    """Describe a level's components, term by term. They may only turn: their variances stay.

    ``weights`` are their penalty's in each term and outcome, and ``others`` is the covariance that
    other scores add to a group's estimated function.
    """
    count, (n_terms, size) = weights.shape[1], model.by_term(level).shape[1:]
    loadings, flat = model.loadings[level][:count], (n_terms * count * size,) * 2

    def for_each(scales: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        by_term = matrix.reshape((n_terms, size) * 2)
        return np.einsum("kl,taub->tkaulb", np.diag(scales), by_term).reshape(flat)

    penalty = np.zeros((n_terms, count, size) * 2)
    blocks = product(range(n_terms), zip(model.splines, model.outcomes, strict=True))
    for (term, (at, outcome)), own in zip(blocks, weights, strict=True):
        bends = outcome.smoother.splines.penalty() / len(outcome.smoother.design)
        penalty[term, :, at, term, :, at] = np.einsum("kl,ab->kalb", own, bends)
    slopes, pulls = (
        loadings @ sums.gradient,
        loadings @ (sums.whole + _FEW_EVENTS * np.eye(len(others))),
    )
    gradient, current = (np.vstack(np.split(own, n_terms, axis=1)) for own in (slopes, loadings))
    gradient -= (penalty.reshape(flat) @ current.ravel()).reshape(current.shape)
    held = for_each(
        np.full(count, _STIFFNESS), pulls.T @ np.linalg.pinv(pulls @ loadings.T) @ pulls
    )
    squares = sums.n_groups + np.maximum(np.sum(slopes * loadings, axis=1), 0)  # of the scores
    return Part(gradient, penalty.reshape(flat) + held, for_each(1 / squares, others))


def joint_step(
    model: GlobalModel, information: np.ndarray, alone: FixedStep, levels: Sequence[Part]
) -> list[np.ndarray]:
    """Return the moves of the fixed effects and of each level's functions.

    ``information`` is `joint_information`, and ``alone`` the fixed effects' step by themselves.
    """
    size, fixed = len(information) * model.banded.size, slice(model.fixed.size)
    given_scores = model.banded.dense(information).swapaxes(1, 2).reshape(size, size)
    given_scores[np.diag_indices(size)] += _FEW_EVENTS
    few = _FEW_EVENTS * np.eye(model.fixed.size)
    shared = inverse(alone.information + few) - inverse(given_scores[fixed, fixed])
    parts = [Part(alone.gradient, alone.penalty, shared), *levels]
    # The curvature is inv(inv(given_scores) + shared_error) + penalty. Multiplying its equations
    # by I + given_scores @ shared_error leaves no inverse in them.
    system, target = given_scores.copy(), np.concatenate([own.gradient for own in parts], axis=None)
    for own, at in zip(parts, spans([own.gradient.size for own in parts]), strict=True):
        system[:, at] += given_scores[:, at] @ (own.shared_error @ own.penalty)
        system[at, at] += own.penalty
        target += given_scores[:, at] @ (own.shared_error @ own.gradient.ravel())
    move = np.linalg.solve(system, target)
    ends = np.cumsum([len(own.gradient) for own in parts])
    return np.split(move.reshape(len(information), -1), ends[:-1])
