"""A generalized linear model whose columns are only expectations, with a known normal error.

The error adds an unseen normal term to the linear predictor, whose variance follows from the
coefficients. The outcome's mean is the inverse link averaged over it, and the residuals from that
mean are made orthogonal to the columns. For a Gaussian outcome this is least squares.
"""

from dataclasses import dataclass, replace

import numpy as np

from gmfpca.families.record import Family
from gmfpca.inference.sandwich import Equations
from gmfpca.regression.cox.frailty import UncertainDesign

_MAX_STEPS, _LONGEST_STEP, _TOLERANCE = 60, 3.0, 1e-8  # on the link scale
_NUDGE = 1e-4  # of the linear predictor, for derivatives by differences
_LARGEST_VARIANCE = 25.0  # an unseen term beyond it means that no coefficients explain the data


@dataclass(frozen=True)
class Solution:
    """The estimating equations at their root."""

    coefficients: np.ndarray
    columns: np.ndarray  # subjects x coefficients
    mean: np.ndarray  # subjects
    # Both with the subjects' weights:
    residual: np.ndarray
    slope: np.ndarray  # of the mean in the linear predictor
    inverse: np.ndarray  # of the Jacobian

    @property
    def equations(self) -> Equations:
        """Each subject's, for the sandwich."""
        columns, weighted = self.columns[:, None], (self.slope[:, None] * self.columns)[:, None]
        return Equations(
            self.residual[:, None] * self.columns,
            lambda vectors: np.sum(vectors * columns, axis=-1, keepdims=True) * weighted,
        )

    @property
    def sensitivities(self) -> np.ndarray:
        """How the coefficients answer a rise in each subject's linear predictor."""
        return -(self.slope[:, None] * self.columns) @ self.inverse.T


def solve(
    family: Family, y: np.ndarray, weight: np.ndarray, design: UncertainDesign, start: np.ndarray
) -> Solution | None:
    """Find the root by Newton's method, or None if there is none within reach."""
    columns, coefficients = design.matrix, start
    for _ in range(_MAX_STEPS):
        predictor, (variance, gradient) = columns @ coefficients, design.variance(coefficients)
        mean, slope, by_variance = predictor, np.ones(len(y)), np.zeros(len(y))
        if family.binned:
            if variance.mean() > _LARGEST_VARIANCE:
                return None
            below, mean, above = (
                family.expected_rate(predictor + shift, variance) for shift in (-_NUDGE, 0, _NUDGE)
            )
            slope = (above - below) / (2 * _NUDGE)
            by_variance = (above - 2 * mean + below) / (2 * _NUDGE**2)  # the heat equation
        jacobian = columns.T * weight @ (slope[:, None] * columns + by_variance[:, None] * gradient)
        scale = np.linalg.norm(columns, axis=0)
        scales = np.outer(scale, scale)
        if not np.linalg.cond(jacobian / scales) < 1 / np.finfo(float).eps:
            return None
        inverse, residual = np.linalg.inv(jacobian / scales) / scales, weight * (y - mean)
        step = inverse @ (residual @ columns)
        reach = np.abs(columns @ step).max()
        if reach < _TOLERANCE * (1 if family.binned else 1e3 * y.std()):
            return Solution(coefficients, columns, mean, residual, weight * slope, inverse)
        coefficients = coefficients + step / max(family.binned * reach / _LONGEST_STEP, 1)
    return None


def solve_uncertain(
    family: Family, y: np.ndarray, weight: np.ndarray, design: UncertainDesign
) -> tuple[Solution | None, bool]:
    """Solve from the plain fit to the expected columns, and say if their error is allowed for."""
    start = np.zeros(design.matrix.shape[1])
    start[0] = family.link(np.average(y, weights=weight))
    plain = solve(family, y, weight, replace(design, error=0 * design.error), start)
    if plain is None or not family.binned:
        return plain, True
    moves = plain.equations.scores @ plain.inverse.T
    share = design.real_share(plain.coefficients, moves.T @ moves)
    design = replace(design, error=share * design.error)
    found = solve(family, y, weight, design, plain.coefficients)
    return found or plain, found is not None
