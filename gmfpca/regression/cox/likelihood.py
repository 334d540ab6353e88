"""Cox's partial likelihood with tied times, its penalised maximum, and the baseline hazard."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

# A prior too weak to move an estimate on unit-variance columns, which keeps one that runs off to
# infinity finite, so that it can be reported.
RIDGE = 1e-8
# A unit-variance column with a larger standard error is held by that prior, not by the data.
_UNDETERMINED_SE = 100.0
_TOLERANCE = 1e-11  # twice the gain that a step promises; leaves 3e-6 of a standard error
_MAX_STEPS, _MAX_HALVINGS = 100, 40  # reached only where an estimate runs off to infinity


def _indicator(group: np.ndarray, chosen: np.ndarray, n_groups: int) -> sparse.csr_array:
    """Return the groups x rows matrix that adds up the chosen rows of each group."""
    rows = np.flatnonzero(chosen)
    return sparse.csr_array((np.ones(len(rows)), (group[rows], rows)), (n_groups, len(group)))


class RiskSets:
    """Who is at risk at each event.

    Under Efron's rule, the k-th of d tied events (from 0) sees those d subjects with weight
    1 - k / d; under Breslow's, in full.
    """

    def __init__(self, time: np.ndarray, event: np.ndarray, ties: str = "efron") -> None:
        self.time, self.event, self.ties = time, event, ties
        self.event_times, tied = np.unique(time[event], return_counts=True)
        n_times = len(self.event_times)
        last = np.searchsorted(self.event_times, time, side="right") - 1
        self._leaving = _indicator(last, last >= 0, n_times)
        self._failing = _indicator(last, event, n_times)
        self._time_of_event = np.repeat(np.arange(n_times), tied)
        self._first_event = np.cumsum(tied) - tied
        rank = np.arange(tied.sum()) - self._first_event[self._time_of_event]
        self._gone = (rank / tied[self._time_of_event] * (ties == "efron"))[:, None]

    def select(self, rows: np.ndarray) -> "RiskSets":
        """Return the risk sets of some of the subjects."""
        return RiskSets(self.time[rows], self.event[rows], self.ties)

    def sums(self, by_subject: np.ndarray) -> np.ndarray:
        """Add up subjects x columns over each event's risk set, giving events x columns."""
        at_risk = np.cumsum((self._leaving @ by_subject)[::-1], axis=0)[::-1]
        failing = self._failing @ by_subject
        return at_risk[self._time_of_event] - self._gone * failing[self._time_of_event]

    def spread(self, by_event: np.ndarray) -> np.ndarray:
        """Add up events x columns over the risk sets that hold each subject: `sums` transposed."""
        so_far = np.cumsum(self.by_time(by_event), axis=0)
        return self._leaving.T @ so_far - self._failing.T @ self.by_time(self._gone * by_event)

    def by_time(self, by_event: np.ndarray) -> np.ndarray:
        """Add up the rows of tied events."""
        return np.add.reduceat(by_event, self._first_event, axis=0)


class PartialLikelihood:
    """The log partial likelihood at one linear predictor, and its derivatives."""

    def __init__(self, sets: RiskSets, linear_predictor: np.ndarray) -> None:
        self._sets, self._shift = sets, linear_predictor.max()
        self._risk = np.exp(linear_predictor - self._shift)[:, None]
        self._total = sets.sums(self._risk)
        self.value = -np.inf  # where a whole risk set underflows, so that the step is refused
        if self._total.min() > 1e-290:
            own = np.sum(linear_predictor[sets.event] - self._shift)
            self.value = float(own - np.log(self._total).sum())

    def _means(self, columns: np.ndarray) -> np.ndarray:
        return self._sets.sums(self._risk * columns) / self._total

    def _shares(self, by_event: np.ndarray | float) -> np.ndarray:
        return self._risk * self._sets.spread(by_event / self._total)

    def derivatives(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the information of a centred design's coefficients."""
        expected, means = self._shares(1.0), self._means(design)
        weighted = design * np.sqrt(expected)
        score = design.T @ (self._sets.event - expected[:, 0])
        return score, weighted.T @ weighted - means.T @ means

    def trace_gradient(self, design: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Differentiate trace(covariance @ information) by each subject's linear predictor."""

        def row_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->i", left, right)[:, None]

        turned, means = design @ covariance, self._means(design)
        leverage = row_products(turned, design)
        centre = 2 * row_products(means @ covariance, means) - self._means(leverage)
        cross = row_products(turned, self._shares(means))
        return (leverage * self._shares(1.0) + self._shares(centre) - 2 * cross)[:, 0]

    def baseline(self) -> "Baseline":
        """Estimate the cumulative hazard, with the same rule for ties."""
        jumps = self._sets.by_time(1 / self._total)[:, 0]
        log_hazard = np.log(np.cumsum(jumps)) - self._shift
        return Baseline(self._sets.event_times, log_hazard)


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard at a linear predictor of zero: a right-continuous step function."""

    times: np.ndarray  # the distinct event times
    log_hazard: np.ndarray  # on the log scale, where uncentred covariates cannot overflow

    def survival(self, linear_predictor: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the probability of surviving beyond each time, subjects x times."""
        steps = np.append(-np.inf, self.log_hazard)[np.searchsorted(self.times, times, "right")]
        return np.exp(-np.exp(np.minimum(linear_predictor[:, None] + steps, 700)))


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
    linear_predictor: np.ndarray  # subjects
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
            linear_predictor,
            likelihood.baseline(),
            likelihood.value,
            maximum.undetermined,
            maximum.converged,
        )


def row_sums(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return design @ coefficients, with equal rows exactly tied, which BLAS does not promise."""
    return (design * coefficients).sum(axis=1)


def column_scales(design: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation, or one where it is constant."""
    return np.where(np.ptp(design, axis=0) > 0, design.std(axis=0), 1.0)
