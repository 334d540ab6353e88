"""Penalised least squares with several diagonal penalties, their weights chosen by GCV."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

# A weight's range ends where its penalty is negligible, or overwhelming, by this factor.
_REACH = 1e6
_FLAT = 0.005  # a gradient of `gcv` that is worth no further step
_VAGUE_PRECISION = 0.1  # of a log weight, where GCV is flat
_LONGEST_STEP, _MAX_STEPS = 2.5, 60  # of a log weight; enough of them to cross its range twice


class Solution(NamedTuple):
    """The fit at one set of weights."""

    weights: np.ndarray  # penalties
    coefficients: np.ndarray
    inverse: np.ndarray  # of information plus penalty
    penalty: np.ndarray  # the diagonal of the weighted penalties' sum
    freedom: np.ndarray  # each coefficient's effective degrees of freedom
    residual: float  # the weighted sum of squares


@dataclass(frozen=True)
class LeastSquares:
    """Minimise ``squares - 2 linear'b + b' information b + sum(weights @ penalties * b**2)``."""

    information: np.ndarray
    linear: np.ndarray
    squares: float
    n_observations: float
    penalties: np.ndarray  # penalties x coefficients

    def solve(self, weights: np.ndarray) -> Solution:
        """Fit at given weights."""
        penalty = weights @ self.penalties
        system = self.information.copy()
        system[np.diag_indices_from(system)] += penalty
        factor = linalg.cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
        coefficients = linalg.cho_solve((factor, True), self.linear, check_finite=False)
        inverse = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverse = inverse + inverse.T
        inverse[np.diag_indices_from(inverse)] /= 2
        residual = self.squares - coefficients @ (self.linear + penalty * coefficients)
        # An exact fit leaves rounding error of either sign.
        residual = max(residual, 1e-12 * self.squares)
        freedom = 1 - np.diag(inverse) * penalty
        return Solution(weights, coefficients, inverse, penalty, freedom, residual)

    def gcv(self, fit: Solution) -> float:
        """Return the number of observations times log GCV; a degree of freedom costs about 2."""
        n = self.n_observations
        return n * (np.log(fit.residual / self.squares) - 2 * np.log(self._left(fit) / n))

    def derivatives(self, fit: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and Hessian of `gcv` in the logs of the weights."""
        each, inverse = fit.weights[:, None] * self.penalties, fit.inverse
        moves = -(each * fit.coefficients) @ inverse  # of the coefficients
        pull = fit.penalty * fit.coefficients
        residual = -2 * moves @ pull
        mixed = (each * (inverse @ pull)) @ moves.T
        residual_bend = 2 * (moves @ self.information @ moves.T + mixed + mixed.T)
        residual_bend += np.diag(residual)

        scaled = inverse * np.sqrt(fit.penalty)
        spread = inverse - scaled @ scaled.T  # inverse @ information @ inverse
        freedom = -each @ np.diag(spread)
        freedom_bend = 2 * each @ (inverse * spread) @ each.T + np.diag(freedom)

        residual, freedom = residual / fit.residual, freedom / self._left(fit)
        hessian = residual_bend / fit.residual - np.outer(residual, residual)
        hessian += 2 * (freedom_bend / self._left(fit) + np.outer(freedom, freedom))
        return self.n_observations * (residual + 2 * freedom), self.n_observations * hessian

    def choose(self) -> tuple[Solution, bool]:
        """Return the fit at the weights that minimise GCV, and whether the search converged.

        GCV is flat at both ends of a weight's range, where a long step would be stranded. So
        Newton's method starts from the best of a few points in between, and takes short steps.
        """
        low, high = self._range()
        starts = (self.solve(np.exp(low + share * (high - low))) for share in (0.35, 0.5, 0.65))
        fit = min(starts, key=self.gcv)
        for _ in range(_MAX_STEPS):
            at, (gradient, hessian) = np.log(fit.weights), self.derivatives(fit)
            free = np.abs(np.clip(at - gradient, low, high) - at) > _FLAT
            if not free.any():
                return fit, True
            curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
            slopes = gradient[free] @ axes
            step = np.zeros(len(at))
            step[free] = -axes @ (
                slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-12)
            )
            trials = (self.solve(np.exp(np.clip(at + step / 2**k, low, high))) for k in range(10))
            better = next((trial for trial in trials if self.gcv(trial) < self.gcv(fit)), None)
            if better is None:
                return fit, bool(-gradient @ step < 1)
            fit = better
        return fit, False

    def smoothing_variance(self, fit: Solution) -> np.ndarray:
        """Return what smoothing adds to the middle of a sandwich covariance.

        The penalty stands for the variance of the smoothing bias, as in a Bayesian interval. The
        weights' own uncertainty comes by the delta method, with `gcv` taken as a deviance.
        """
        curvatures, axes = np.linalg.eigh(self.derivatives(fit)[1])
        root = axes / np.sqrt(np.maximum(curvatures / 2, 0) + _VAGUE_PRECISION)
        pulls = root.T @ (fit.weights[:, None] * self.penalties * fit.coefficients)
        return np.diag(fit.residual / self._left(fit) * fit.penalty) + pulls.T @ pulls

    def _left(self, fit: Solution) -> float:
        return max(self.n_observations - fit.freedom.sum(), 1e-6)

    def _range(self) -> np.ndarray:
        """Return the least and the greatest log weights worth trying."""
        diagonal, ends = np.diag(self.information), []
        for penalty in self.penalties:
            concerned = penalty > 0
            balanced = np.median(diagonal[concerned & (diagonal > 0)]) / penalty[concerned]
            ends.append([balanced.min() / _REACH, balanced.max() * _REACH])
        return np.log(ends).T
