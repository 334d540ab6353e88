"""One penalised Newton step in the fixed effects and all the levels' loadings.

They must move together. Under a log link the curves with large scores hold most of the information,
so a change of a loading is largely a change of the mean.

A function's error has a part from the cells' noise, which is the inverse of its information with
the scores held fixed, and a part from the other scores. The step takes their sum for the inverse
curvature. The second part is what parameter expansion would add to a step of EM.

Below, w is a curve's weights on the functions: its design row, and then its scores times its terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.numerics.arrow import triangle_places
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import inverse
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import transposed
from gmfpca.scores.sites import Solved

# Of the scores' posterior covariance, in the information. EM takes all of it, which is safe and
# slow. None is right for a true model, and any share above a half cannot diverge.
STEP_SHARE = 0.6
_FEW_EVENTS = 1.0  # added under each spline, which keeps the step finite where there are none


class Part(NamedTuple):
    """Some of the functions; matrices are for their flattened coefficients."""

    gradient: np.ndarray  # functions x splines: of the penalised log likelihood
    penalty: np.ndarray
    shared_error: np.ndarray  # the covariance that other scores add to their estimate


def by_function(data: Observations, counts: Sequence[int], by_score: np.ndarray) -> np.ndarray:
    """Multiply curves x scores x any by each of their levels' terms, term by term."""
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
    first, second = np.triu_indices(rows.shape[1])
    products = rows.take(first, axis=1) * rows.take(second, axis=1)
    if share:
        roots, random = (
            by_function(data, counts, solved.posterior.score_roots(counts)),
            first >= n_terms,
        )
        covariance = roots @ transposed(roots)
        products[:, random] += (
            share * covariance[:, first[random] - n_terms, second[random] - n_terms]
        )
    bands = solved.posterior.bands * data.groups.row_weights[:, None]
    return (products.T @ bands)[triangle_places(rows.shape[1])]


def joint_step(
    model: GlobalModel,
    information: np.ndarray,
    gradient: np.ndarray,
    of_fixed: tuple[np.ndarray, np.ndarray],
    levels: Sequence[Part],
) -> list[np.ndarray]:
    """Return the moves of the fixed effects and of each level's functions.

    ``information`` is `joint_information`. ``gradient`` is the fixed effects' penalised one, and
    ``of_fixed`` holds their penalty and their information with the scores integrated out.
    """
    size, fixed = len(information) * model.banded.size, slice(model.fixed.size)
    given_scores = model.banded.dense(information).swapaxes(1, 2).reshape(size, size)
    given_scores[np.diag_indices(size)] += _FEW_EVENTS
    few = _FEW_EVENTS * np.eye(model.fixed.size)
    shared = inverse(of_fixed[1] + few) - inverse(given_scores[fixed, fixed])
    parts = [Part(gradient, of_fixed[0], shared), *levels]
    covariance = inverse(given_scores) + linalg.block_diag(*(own.shared_error for own in parts))
    curvature = inverse(covariance) + linalg.block_diag(*(own.penalty for own in parts))
    move = np.linalg.solve(curvature, np.concatenate([own.gradient for own in parts], axis=None))
    ends = np.cumsum([len(own.gradient) for own in parts])
    return np.split(move.reshape(len(information), -1), ends[:-1])
