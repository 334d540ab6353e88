"""The error of the surface, with the bias of smoothing and the doubt about how much to smooth.

The marginal likelihood often cannot tell a curved surface from a flat one, and then chooses the
flat one, whose bands exclude every curve. So the error is averaged over all the smoothing that
the data allow, with the likelihood taken as quadratic about the estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg

from gmfpca.inference.bands import along_grid, places
from gmfpca.inference.sandwich import Equations, sandwich
from gmfpca.regression.cox.likelihood import RIDGE, Maximum, penalised_factor
from gmfpca.regression.cox.outcome import Outcome

# The prior SD of the surface's curved part is half-Cauchy: about uniform up to this many standard
# errors of its best-determined shape. Any prior that favours zero brings the narrow bands back.
_PRIOR_SCALE = 20.0
_FLATTEST = 6.0  # in logs, past the smoothing that halves that shape, where it is as good as gone
_ROUGHEST = 8.0  # in logs, short of the smoothing that halves the roughest shape
_FINE_STEP, _COARSE_STEP = 0.25, 1.0  # a log smoothing is never known more closely than 0.3


@dataclass(frozen=True)
class Penalised:
    """A penalised fit, in the units in which it was solved."""

    columns: np.ndarray  # centred, and divided by the scale
    scale: np.ndarray
    roughness: np.ndarray  # penalties x columns
    maximum: Maximum


@dataclass(frozen=True)
class SurfaceError:
    """The posterior of the surface's coefficients, averaged over the smoothing."""

    shift: np.ndarray  # of its mean from the estimate
    covariance: np.ndarray  # about its mean
    freedom: np.ndarray  # points: the degrees of freedom of the slope's variance

    @property
    def squared(self) -> np.ndarray:
        """The expected outer product of the estimate's error."""
        return self.covariance + np.outer(self.shift, self.shift)

    @classmethod
    def of(cls, outcome: Outcome, problem: Penalised, slopes: np.ndarray) -> "SurfaceError":
        """Work out the error; ``slopes`` is points x the surface's columns, which stand last."""
        fit, own, at = problem.maximum, slice(-slopes.shape[1], None), places(len(slopes))
        contrasts = np.zeros((len(at), len(problem.scale)))
        contrasts[:, own] = slopes[at] / problem.scale[own]
        scores = outcome.sets.weight[:, None] * fit.likelihood.residuals(problem.columns)
        if outcome.sample is None:
            equations = Equations(scores, _own_information(problem))
            influences, freedom = sandwich(equations, fit.covariance, contrasts[None])
            root = influences @ fit.factor @ fit.factor.T
        else:
            root = outcome.sample.root(scores)
        shift, covariance = average_over_smoothing(fit, problem.roughness, root.T @ root)
        if outcome.sample is None:
            # Only the sampling part of the variance is itself uncertain.
            sampling = np.sum((influences @ contrasts.T) ** 2, axis=0)
            ratio = np.sum(contrasts @ covariance * contrasts, axis=1) / sampling
            freedom = along_grid(freedom * np.maximum(ratio, 1) ** 2, len(slopes))[0]
        else:
            freedom = np.full(len(slopes), outcome.sample.freedom)
        scale = problem.scale[own]
        return cls(shift[own] / scale, covariance[own, own] / np.outer(scale, scale), freedom)


def _own_information(problem: Penalised) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with each subject's information, taken at its average risk set."""
    likelihood = problem.maximum.likelihood
    root = np.sqrt(np.maximum(likelihood.expected, np.finfo(float).tiny))
    rows = (likelihood.answers(problem.columns) / root[:, None])[:, None]
    return lambda vectors: np.sum(vectors * rows, axis=2, keepdims=True) * rows


def _candidates(
    information: np.ndarray, roughness: np.ndarray, which: int, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights to try for one penalty, and the log of their prior."""
    own, free = roughness[which], ~roughness.any(axis=0)
    alone = (own > 0) & (own == roughness.sum(axis=0))
    known = information[free][:, free] + RIDGE * np.eye(free.sum())
    left = information[alone][:, alone]
    left = left - information[alone][:, free] @ np.linalg.solve(known, information[free][:, alone])
    halving = np.linalg.eigvalsh(left / np.sqrt(np.outer(own[alone], own[alone])))[-1]
    strength = max(np.diag(information)[own > 0].mean(), RIDGE)
    lowest = np.log(strength / own.max()) - _ROUGHEST
    halving = max(halving, np.exp(lowest))
    weights = np.exp(np.arange(lowest, np.log(halving) + _FLATTEST, step))
    sd = np.sqrt(halving / weights) / _PRIOR_SCALE
    # With two penalties it is their common scale that is uniform.
    return weights, np.log(sd) / len(roughness) - np.log1p(sd**2)


def average_over_smoothing(
    fit: Maximum, roughness: np.ndarray, meat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mix the fits at every smoothing by its posterior; return the mean's shift and covariance.

    ``roughness`` is penalties x columns, and ``meat`` the sampling covariance of the score. Each
    fit's covariance is its sandwich plus the square of its bias under the penalty's prior.
    """
    information, pull = fit.information, fit.factor @ (fit.factor.T @ fit.coefficients)
    weights, log_prior = _candidates(information, roughness, 0, _FINE_STEP)
    others = [
        zip(*_candidates(information, roughness, k, _COARSE_STEP), strict=True)
        for k in range(1, len(roughness))
    ]
    middle, penalised = np.median(weights), roughness.any(axis=0)
    log_total, shift, squares = -np.inf, np.zeros(len(pull)), np.zeros_like(information)
    for chosen in product(*others):
        rest, rest_prior = np.reshape(chosen, (-1, 2)).T
        fixed = rest @ roughness[1:]
        factor = penalised_factor(information, fixed + middle * roughness[0] + RIDGE)
        # On these axes, the covariance is diagonal at every weight of the first penalty.
        root = linalg.solve_triangular(factor, np.eye(len(pull)), lower=True)
        stiffness, turn = np.linalg.eigh(root * roughness[0] @ root.T)
        axes, stiffness = root.T @ turn, np.clip(stiffness, 0, 1 / middle)
        variances = 1 / (1 + (weights[:, None] - middle) * stiffness)
        precisions = (fixed + weights[:, None] * roughness[0])[:, penalised]
        twice = (
            variances @ (pull @ axes) ** 2 + np.log(variances).sum(1) + np.log(precisions).sum(1)
        )
        log_mass = twice / 2 - np.log(np.diag(factor)).sum() + log_prior + rest_prior.sum()
        before, log_total = log_total, np.logaddexp(log_total, np.logaddexp.reduce(log_mass))
        mass, kept = np.exp(log_mass - log_total), np.exp(before - log_total)
        shifts = variances * (pull @ axes) @ axes.T - fit.coefficients
        excess = axes.T @ (meat - information) @ axes * (variances.T * mass @ variances)
        own = axes @ (np.diag(mass @ variances) + excess) @ axes.T + shifts.T * mass @ shifts
        shift, squares = kept * shift + mass @ shifts, kept * squares + own
    return shift, squares - np.outer(shift, shift)
