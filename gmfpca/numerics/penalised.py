"""A penalised Newton step for several splines at once, each with its own smoothness."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gmfpca.numerics.splines import Splines


@dataclass(frozen=True)
class PenalisedStep:
    """The maximum of a quadratic log likelihood under roughness penalties."""

    coefficients: np.ndarray  # functions x size
    smoothing: np.ndarray  # one penalty weight for each group of functions
    covariance: np.ndarray  # the inverse of the penalised Hessian
    penalty: np.ndarray  # the prior precision


def penalised_step(
    current: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    splines: Splines,
    group: np.ndarray,
    smoothing: np.ndarray | None,
    ridge: tuple[np.ndarray, float],
    updates: int,
) -> PenalisedStep:
    """Take the step, after up to ``updates`` Fellner-Schall updates of the smoothing.

    Functions with the same ``group`` number share a penalty weight. ``ridge`` is the centre and
    precision of a weak normal prior on every coefficient, which keeps the step finite where the
    data separate.
    """
    n_functions, size = current.shape
    roughness = splines.penalty()
    members = np.bincount(group)
    curvature = np.diag(hessian).reshape(current.shape).mean(axis=1)
    information = np.bincount(group, curvature) / members + ridge[1]
    smoothing = information if smoothing is None else smoothing
    target = gradient.ravel() + hessian @ current.ravel() + ridge[1] * ridge[0].ravel()
    for remaining in range(updates, -1, -1):
        penalty = linalg.block_diag(*(smoothing[g] * roughness for g in group))
        penalty[np.diag_indices_from(penalty)] += ridge[1]
        covariance = np.linalg.inv(hessian + penalty)
        coefficients = (covariance @ target).reshape(current.shape)
        if not remaining:
            break
        blocks = covariance.reshape(n_functions, size, n_functions, size)
        used = np.bincount(group, np.einsum("fafb,ab->f", blocks, roughness)) * smoothing
        bends = np.bincount(group, np.sum(coefficients @ roughness * coefficients, axis=1))
        proposal = np.maximum(members * splines.penalty_rank - used, 1e-6) / (bends + 1e-300)
        proposal = np.clip(proposal, 1e-8 * information, 1e7 * information)
        if np.abs(np.log(proposal / smoothing)).max() < 0.01:
            break
        smoothing = proposal
    return PenalisedStep(coefficients, smoothing, covariance, penalty)
