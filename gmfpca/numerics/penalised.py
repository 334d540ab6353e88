"""A penalised Newton step for several splines at once, each with its own smoothness."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gmfpca.numerics.splines import Splines

_SMOOTHING_RANGE = (1e-8, 1e7)  # beside the information: from no penalty to a straight line
_HIGHEST_START = 1e4
_SETTLED = 0.01  # a relative change of the smoothing that no longer shows


@dataclass(frozen=True)
class PenalisedStep:
    """The maximum of a quadratic log likelihood under roughness penalties."""

    coefficients: np.ndarray  # functions x size
    smoothing: np.ndarray  # one penalty weight for each group of functions
    covariance: np.ndarray  # the inverse of the penalised Hessian
    penalty: np.ndarray  # the prior precision
    freedom: np.ndarray  # each function's effective degrees of freedom
    next_smoothing: np.ndarray  # after one more update


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert by Cholesky's factor, at a third of the cost, unless rounding leaves none."""
    if not matrix.size:
        return matrix
    root, failed = linalg.lapack.dpotrf(matrix)
    if failed:
        return np.linalg.inv(matrix)
    upper = linalg.lapack.dpotri(root)[0]
    return upper + np.triu(upper, 1).T


def _prior(
    bends: np.ndarray, axes: np.ndarray, weight: float, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Integrate standard normal multiples of the rows of ``free`` out of a function's prior.

    ``bends`` and ``axes`` are the penalty's positive eigenvalues and their vectors. Returns the
    prior precision, the quadratic form of the penalised part's roughness, and that part's rank.
    """
    if not len(free):
        form = axes * bends @ axes.T
        return weight * form, form, float(len(bends))
    scaled = free @ axes * np.sqrt(weight * bends)
    _, singular, turn = np.linalg.svd(scaled)
    share = 1 / (1 + np.pad(singular, (0, len(bends) - len(singular))) ** 2)
    root = axes * np.sqrt(bends) @ turn.T
    return weight * root * share @ root.T, root * share**2 @ root.T, float(share.sum())


def penalised_step(
    current: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    splines: Splines,
    group: np.ndarray,
    smoothing: np.ndarray | None,
    ridge: tuple[np.ndarray, float],
    updates: int,
    free: np.ndarray | None = None,
) -> PenalisedStep:
    """Take the step, after up to ``updates`` Fellner-Schall updates of the smoothing.

    Functions with the same ``group`` number share a penalty weight. ``ridge`` is the centre and
    precision of a weak normal prior on every coefficient, which keeps the step finite where the
    data separate. Each function may also hold standard normal multiples of the rows of ``free``,
    which escape the penalty; it is one matrix for all groups, or one for each.
    """
    n_functions, size = current.shape
    free = np.empty((0, size)) if free is None else free
    values, axes = (part[: splines.penalty_rank] for part in np.linalg.svd(splines.bends())[1:])
    members = np.bincount(group)
    free = np.broadcast_to(free, (len(members), *free.shape[-2:]))
    curvature = np.diag(hessian).reshape(current.shape).mean(axis=1)
    information = np.bincount(group, curvature) / members + ridge[1]
    smoothing = information if smoothing is None else smoothing
    if updates:  # from a straight line the update is zero over zero, and might never leave it
        smoothing = np.minimum(smoothing, _HIGHEST_START * information)
    target = gradient.ravel() + hessian @ current.ravel() + ridge[1] * ridge[0].ravel()
    for _ in range(updates + 1):
        priors = zip(
            *(_prior(values**2, axes.T, *own) for own in zip(smoothing, free, strict=True)),
            strict=True,
        )
        precisions, forms, ranks = (np.array(part)[group] for part in priors)
        penalty = linalg.block_diag(*precisions)
        penalty[np.diag_indices_from(penalty)] += ridge[1]
        covariance = inverse(hessian + penalty)
        coefficients = (covariance @ target).reshape(current.shape)
        blocks = covariance.reshape(n_functions, size, n_functions, size)
        used = np.bincount(group, np.einsum("fafb,fab->f", blocks, forms)) * smoothing
        bends = np.bincount(group, np.einsum("fa,fab,fb->f", coefficients, forms, coefficients))
        proposal = np.maximum(np.bincount(group, ranks) - used, 1e-6) / np.maximum(bends, 1e-200)
        proposal = np.clip(proposal, *np.outer(_SMOOTHING_RANGE, information))
        smoothing, used_smoothing = proposal, smoothing
        if np.abs(np.log(proposal / used_smoothing)).max() < _SETTLED:
            break
    freedom = np.einsum("ab,ab->a", covariance, hessian).reshape(current.shape).sum(axis=1)
    return PenalisedStep(coefficients, used_smoothing, covariance, penalty, freedom, smoothing)
