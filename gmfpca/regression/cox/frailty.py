"""Cox's model when some columns are only expectations, with a known normal error.

The error adds an unseen term u to a subject's log hazard: a frailty, whose variance follows from
the coefficients. Those with a high u fail first, which draws a plain fit's effects toward zero.
So each subject gets the offset log E[exp(u) | its follow-up], and the martingale residuals are
made orthogonal to the columns. The frailty's variance is no source of information here, since it
reflects how much data a subject has, and that can go with its health.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmfpca.regression.cox.baseline import Risk, normal_nodes
from gmfpca.regression.cox.likelihood import (
    Estimate,
    Maximum,
    PartialLikelihood,
    maximise,
    row_sums,
    standardised,
)
from gmfpca.regression.cox.risk_sets import RiskSets

_NODES = 21  # of Gauss-Hermite quadrature; an offset is within 0.001 up to a variance of 1
_LARGEST_VARIANCE = 4.0  # a frailty beyond it means that no coefficients explain the data
_MAX_STEPS, _MAX_SWEEPS = 30, 500  # Newton's steps, and the fixed points within each
_TOLERANCE = 1e-7  # on the scale of the log hazard


@dataclass(frozen=True)
class UncertainDesign:
    """Columns that are functions of uncertain features, taken as linear within their error."""

    matrix: np.ndarray  # subjects x columns, at the expected features
    slopes: np.ndarray  # subjects (or 1, if alike) x columns x features
    error: np.ndarray  # subjects x features x features

    def select(self, rows: np.ndarray | slice, columns: list[int]) -> "UncertainDesign":
        """Return some of the subjects and columns."""
        slopes = self.slopes if len(self.slopes) == 1 else self.slopes[rows]
        return UncertainDesign(self.matrix[rows][:, columns], slopes[:, columns], self.error[rows])

    def variance(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of each true linear predictor, and its gradient."""
        half = (self.slopes @ (self.error @ (coefficients @ self.slopes)[:, :, None]))[:, :, 0]
        return np.maximum(half @ coefficients, 0), 2 * half

    def real_share(self, coefficients: np.ndarray, covariance: np.ndarray) -> float:
        """Return the share of that variance which is not the coefficients' own sampling error."""
        noise = np.sum(self.slopes.transpose(0, 2, 1) @ covariance @ self.slopes * self.error)
        total = self.variance(coefficients)[0].sum()
        return float(1 - noise / total) if total > noise else 0.0


@dataclass(frozen=True)
class Linearised:
    """How a fit's coefficients answer each subject; arrays are subjects x columns."""

    influences: np.ndarray  # of its follow-up, with its weight
    sensitivities: np.ndarray  # to a rise in its linear predictor


@dataclass(frozen=True)
class UncertainFit:
    """The estimate, whose covariance is the model's own and takes the features' law as known."""

    estimate: Estimate
    linearised: Linearised
    share: float  # of the frailty's variance that is allowed for
    solved: bool  # otherwise the frailty is ignored


def _frailty(
    hazard: np.ndarray, event: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return log E[exp(u) | follow-up], and the squared coefficient of variation of exp(u)."""
    nodes, weights = normal_nodes(_NODES)
    logs = np.sqrt(variance)[:, None] * nodes
    values = np.exp(logs)
    chance = special.softmax(np.log(weights) + event[:, None] * logs - hazard[:, None] * values, 1)
    mean = np.einsum("ij,ij->i", chance, values)
    return np.log(mean), np.einsum("ij,ij->i", chance, values**2) / mean**2 - 1


@dataclass(frozen=True)
class _Equations:
    """The estimating equations at one set of coefficients, with the baseline profiled out."""

    offsets: np.ndarray
    likelihood: PartialLikelihood
    residuals: np.ndarray  # subjects x columns: unweighted terms of the equations
    answers: np.ndarray  # their fall as each subject's linear predictor rises
    jacobian: np.ndarray

    @classmethod
    def at(
        cls,
        sets: RiskSets,
        design: UncertainDesign,
        coefficients: np.ndarray,
        offsets: np.ndarray,
    ) -> "_Equations":
        columns, (variance, gradient) = design.matrix, design.variance(coefficients)
        for _ in range(_MAX_SWEEPS):
            likelihood = PartialLikelihood(sets, columns @ coefficients + offsets)
            expected, before = likelihood.expected[:, None], offsets
            hazard = likelihood.expected * np.exp(-offsets)
            offsets, spread = _frailty(hazard, sets.event, variance)
            if np.abs(offsets - before).max() < _TOLERANCE / 10:
                break
        # How the offsets move with the coefficients, directly and through the baseline.
        moves = np.zeros_like(columns)
        for _ in range(_MAX_SWEEPS):
            centred = expected * columns - likelihood.expected_means(columns + moves)
            moves, before = -spread[:, None] * centred, moves
            if np.abs(moves - before).max(initial=0) < _TOLERANCE:
                break
        step = np.sqrt(_TOLERANCE) / 10
        by_variance = (_frailty(hazard, sets.event, variance + step)[0] - offsets) / step
        centred *= sets.weight[:, None]
        answers = centred * (1 - spread[:, None] * expected)
        residuals = likelihood.residuals(columns + moves) - (sets.event[:, None] - expected) * moves
        jacobian = answers.T @ columns + centred.T @ (by_variance[:, None] * gradient)
        return cls(offsets, likelihood, residuals, answers, jacobian)


def _solve(
    sets: RiskSets, design: UncertainDesign, start: Maximum
) -> tuple[np.ndarray, _Equations] | None:
    coefficients, offsets = start.coefficients, np.zeros(len(sets.time))
    for _ in range(_MAX_STEPS):
        if not design.variance(coefficients)[0].mean() < _LARGEST_VARIANCE:
            break
        now = _Equations.at(sets, design, coefficients, offsets)
        step = np.linalg.solve(now.jacobian, sets.weight @ now.residuals)
        if np.abs(step).max() < 10 * _TOLERANCE:
            return coefficients, now
        coefficients, offsets = coefficients + step, now.offsets
    return None


def fit_uncertain(sets: RiskSets, design: UncertainDesign) -> UncertainFit:
    """Solve the equations by Newton's method, from the plain fit to the expected columns."""
    columns, scale = standardised(design.matrix)
    start = maximise(sets, columns)
    plain = Estimate.of(sets, design.matrix, scale, start)
    share = design.real_share(plain.coefficients, plain.covariance)
    bounded = start.converged and not start.undetermined.any()
    scaled = UncertainDesign(columns, design.slopes / scale[:, None], share * design.error)
    solution = _solve(sets, scaled, start) if share and bounded else None
    if solution is None:
        answers = start.likelihood.answers(columns) @ start.covariance / scale
        linearised = Linearised(plain.influences(sets, design.matrix), -answers)
        return UncertainFit(plain, linearised, 0.0, solved=not (share and bounded))
    coefficients, now = solution
    inverse = np.linalg.inv(now.jacobian) / scale[:, None]
    linear_predictor = row_sums(design.matrix, coefficients / scale)
    estimate = replace(
        plain,
        coefficients=coefficients / scale,
        covariance=inverse @ (now.answers.T @ columns) @ inverse.T,
        risk=Risk(linear_predictor, sets.stratum, scaled.variance(coefficients)[0]),
        baseline=PartialLikelihood(sets, linear_predictor + now.offsets).baseline(),
    )
    influences = sets.weight[:, None] * now.residuals @ inverse.T
    return UncertainFit(estimate, Linearised(influences, -now.answers @ inverse.T), share, True)
