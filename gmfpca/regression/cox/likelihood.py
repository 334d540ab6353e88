"""Cox's partial likelihood with ties, strata and weights, and its penalised maximum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.risk_sets import RiskSets

# A prior too weak to move an estimate on unit-variance columns, which keeps one that runs off to
# infinity finite, so that it can be reported.
RIDGE = 1e-8
# A unit-variance column with a larger standard error is held by that prior, not by the data.
_UNDETERMINED_SE = 100.0
_TOLERANCE = 1e-11  # twice the gain that a step promises; leaves 3e-6 of a standard error
_MAX_STEPS, _MAX_HALVINGS = 100, 40  # reached only where an estimate runs off to infinity


class PartialLikelihood:
    """The weighted log partial likelihood at one linear predictor, and its derivatives."""

    def __init__(self, sets: RiskSets, linear_predictor: np.ndarray) -> None:
        self._sets, self._shift = sets, linear_predictor.max()
        self._risk = np.exp(linear_predictor - self._shift)[:, None]
        self._weight = sets.weight[:, None]
        self._total = sets.sums(self._weight * self._risk)
        self.value = -np.inf  # where a whole risk set underflows, so that the step is refused
        if self._total.min() > 1e-290:
            own = np.sum((sets.weight * (linear_predictor - self._shift))[sets.event])
            self.value = float(own - np.sum(sets.event_weight * np.log(self._total)))

    def _means(self, columns: np.ndarray) -> np.ndarray:
        return self._sets.sums(self._weight * self._risk * columns) / self._total

    def _shares(self, by_event: np.ndarray | float) -> np.ndarray:
        return self._risk * self._sets.spread(self._sets.event_weight * by_event / self._total)

    @cached_property
    def expected(self) -> np.ndarray:
        """Each subject's cumulative hazard over its follow-up."""
        return self._shares(1.0)[:, 0]

    def expected_means(self, design: np.ndarray) -> np.ndarray:
        """Integrate the risk sets' mean row over each subject's hazard."""
        return self._shares(self._means(design))

    def answers(self, design: np.ndarray) -> np.ndarray:
        """Return how the score falls as each subject's linear predictor rises."""
        return self._weight * (self.expected[:, None] * design - self.expected_means(design))

    def residuals(self, design: np.ndarray) -> np.ndarray:
        """Return each subject's term in the score, before its weight."""
        means, sets = self._means(design), self._sets
        own = (sets.event - self.expected)[:, None] * design
        return own - sets.at_own_event(means) + self._shares(means)

    def derivatives(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the information of a centred design's coefficients."""
        sets = self._sets
        weighted = design * np.sqrt(sets.weight * self.expected)[:, None]
        means = self._means(design) * np.sqrt(sets.event_weight)
        score = design.T @ (sets.weight * (sets.event - self.expected))
        return score, weighted.T @ weighted - means.T @ means

    def trace_gradient(self, design: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Differentiate trace(covariance @ information) by each subject's linear predictor."""

        def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->i", left, right)[:, None]

        turned, means = design @ covariance, self._means(design)
        leverage = row_products(turned, design)
        centre = 2 * row_products(means @ covariance, means) - self._means(leverage)
        cross = row_products(turned, self._shares(means))
        unweighted = leverage * self.expected[:, None] + self._shares(centre) - 2 * cross
        return self._sets.weight * unweighted[:, 0]

    def baseline(self) -> Baseline:
        """Estimate each stratum's cumulative hazard, with the same rule for ties."""
        sets = self._sets
        hazard = sets.accumulate(sets.by_moment(sets.event_weight / self._total))[:, 0]
        return Baseline(*sets.moments[:2], np.log(hazard) - self._shift)


@dataclass(frozen=True)
class Maximum:
    """The maximum of log partial likelihood - sum(penalty * coefficients**2) / 2."""

    coefficients: np.ndarray
    likelihood: PartialLikelihood
    information: np.ndarray  # of the likelihood alone
    factor: np.ndarray  # the lower Cholesky factor of information + penalty
    converged: bool

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the penalised information."""
        return solve(self.factor, np.eye(len(self.factor)))

    @property
    def undetermined(self) -> np.ndarray:
        """Which coefficients the data leave unbounded."""
        return np.diag(self.covariance) > _UNDETERMINED_SE**2


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a system from its lower Cholesky factor; a model may have no columns."""
    return linalg.cho_solve((factor, True), right, check_finite=False) if len(factor) else right


def penalised_factor(information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of information + diag(penalty)."""
    try:
        return np.linalg.cholesky(information + np.diag(penalty))
    except np.linalg.LinAlgError:
        # The information is a difference, which rounding can leave just short of semidefinite.
        shortfall = abs(np.linalg.eigvalsh(information)[0])
        return np.linalg.cholesky(information + np.diag(penalty + 4 * shortfall))


def maximise(
    sets: RiskSets,
    design: np.ndarray,
    penalty: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Maximum:
    """Run Newton's method with step halving, on centred columns of about unit variance."""
    penalty = np.full(design.shape[1], RIDGE) if penalty is None else penalty + RIDGE

    def evaluate(at: np.ndarray) -> tuple[PartialLikelihood, float]:
        likelihood = PartialLikelihood(sets, design @ at)
        return likelihood, likelihood.value - penalty @ at**2 / 2

    coefficients = np.zeros(design.shape[1]) if start is None else start
    likelihood, objective = evaluate(coefficients)
    if objective == -np.inf:
        return maximise(sets, design, penalty - RIDGE)
    for steps_left in reversed(range(_MAX_STEPS)):
        score, information = likelihood.derivatives(design)
        score -= penalty * coefficients
        factor = penalised_factor(information, penalty)
        step = solve(factor, score)
        converged = bool(score @ step < _TOLERANCE)
        if converged or not steps_left:
            break
        for _ in range(_MAX_HALVINGS):
            trial, value = evaluate(coefficients + step)
            if value >= objective - 1e-12 * abs(objective):
                break
            step = step / 2
        else:
            break
        coefficients, likelihood, objective = coefficients + step, trial, value
    return Maximum(coefficients, likelihood, information, factor, converged)


@dataclass(frozen=True)
class Estimate:
    """A fitted Cox model, in the units of the columns given."""

    coefficients: np.ndarray
    covariance: np.ndarray
    risk: Risk
    baseline: Baseline
    log_likelihood: float
    undetermined: np.ndarray  # columns, true where the data do not bound the coefficient
    converged: bool

    @classmethod
    def of(
        cls, sets: RiskSets, design: np.ndarray, scale: np.ndarray, maximum: Maximum
    ) -> "Estimate":
        """Undo the division of the design's columns by ``scale``."""
        coefficients = maximum.coefficients / scale
        linear_predictor = row_sums(design, coefficients)
        likelihood = PartialLikelihood(sets, linear_predictor)
        return cls(
            coefficients,
            maximum.covariance / np.outer(scale, scale),
            Risk.exact(linear_predictor, sets.stratum),
            likelihood.baseline(),
            likelihood.value,
            maximum.undetermined,
            maximum.converged,
        )

    def influences(self, sets: RiskSets, design: np.ndarray) -> np.ndarray:
        """Return how far each subject moves the coefficients, to first order."""
        likelihood = PartialLikelihood(sets, self.risk.linear_predictor)
        residuals = likelihood.residuals(design - design.mean(axis=0))
        return sets.weight[:, None] * residuals @ self.covariance


def row_sums(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return design @ coefficients, with equal rows exactly tied, which BLAS does not promise."""
    return (design * coefficients).sum(axis=1)


def column_scales(design: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation, or one where it is constant."""
    return np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), 1.0)


def standardised(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return centred columns of unit variance, and what each was divided by."""
    scale = column_scales(design)
    return (design - design.mean(axis=0)) / scale, scale
