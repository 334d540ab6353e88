"""Which components the data support: the evidence for each, and the best ones still missing.

Evidence is a gain in log likelihood, with the scores integrated out. A component whose signal is
``r`` times its noise gains ``(r - log(1 + r)) / 2`` for each of its scores.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmfpca.numerics.splines import Smoother
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated
from gmfpca.scores.problem import Problem
from gmfpca.scores.residuals import Residuals

# The best direction in pure noise gains about one for each of its degrees of freedom.
_GAIN_A_FREEDOM, _GAIN_MARGIN = 1.25, 5.0
# The least signal beside its noise. Bouts are not equally strong at every frequency, and a weak
# component cannot be told from that.
_LEAST_SIGNAL, _LEAST_SIGNAL_IN_BOUTS = 0.1, 0.3
_SEARCHED = (8, 16)  # a smooth component stands out sooner among this many smooth functions
_LARGEST_START = 1.0  # of a new eigenvalue: the estimate is linear, and the link is not


class Candidate(NamedTuple):
    """A component that the residuals point to."""

    loading: np.ndarray  # splines; of unit norm
    variance: float
    gain: float


def evidence_of(now: Evaluated) -> np.ndarray:
    """Return what a block gains from each component, by Savage and Dickey's density ratio."""
    variance = now.variance()
    gains = now.posterior.mean**2 / variance + np.log(variance / now.model.variances)
    return np.sum(now.counted * gains, axis=0) / 2


def _gain(signal: np.ndarray | float, n_scores: np.ndarray | float) -> np.ndarray:
    return n_scores * (signal - np.log1p(signal)) / 2


def needed_gain(
    freedom: np.ndarray | float, n_scores: np.ndarray | float, model: GlobalModel
) -> np.ndarray:
    """Return the evidence that a component with those degrees of freedom must have."""
    least = _gain(_LEAST_SIGNAL_IN_BOUTS if model.inflation > 1 else _LEAST_SIGNAL, n_scores)
    return least + _GAIN_A_FREEDOM * freedom + _GAIN_MARGIN


def candidates(
    model: GlobalModel, residuals: Residuals, problem: Problem
) -> tuple[list[Candidate], list[Candidate]]:
    """Return the subject and the visit level's missing components, the best first."""
    own, summed = residuals.observed - residuals.expected
    by_curve, by_subject = residuals.expected + residuals.floor(model, problem.n_curves)

    def search(excess: np.ndarray, expected: np.ndarray, n_scores: float) -> list[Candidate]:
        unit, found = n_scores / problem.n_curves * residuals.weight, []
        for loading, signal in _strongest(excess, expected, n_scores, model, problem.smoother):
            norm = np.linalg.norm(loading @ problem.smoother.metric)
            variance = min(signal * unit * norm**2, _LARGEST_START)
            found.append(Candidate(loading / norm, variance, float(_gain(signal, n_scores))))
        return found

    if not residuals.pair_weight:
        return search(own, by_curve, problem.n_curves), []
    shared = summed - own
    separate = own - shared * residuals.weight / residuals.pair_weight
    return search(shared, by_subject, problem.n_subjects), search(
        separate, by_curve, problem.n_curves
    )


def _strongest(
    excess: np.ndarray,
    expected: np.ndarray,
    n_scores: float,
    model: GlobalModel,
    smoother: Smoother,
) -> list[tuple[np.ndarray, float]]:
    """Search ever rougher functions; return the set that clears its bar by the most."""
    best, margin = [], 0.0
    for count in (*_SEARCHED, smoother.splines.size):
        basis = smoother.to_coefficients[:, :count]
        signals, vectors = linalg.eigh(basis.T @ excess @ basis, basis.T @ expected @ basis)
        bar = needed_gain(basis.shape[1], n_scores, model)
        spare = np.maximum(_gain(np.maximum(signals, 0), n_scores) - bar, 0)
        if spare.sum() > margin:
            best = [(basis @ vectors[:, k], signals[k]) for k in np.flatnonzero(spare)[::-1]]
            margin = spare.sum()
    return best
