"""The baseline hazard, and the survival curves that it gives subjects of known risk."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gmfpca.regression.cox.risk_sets import latest_moment

_NODES = 9  # of Gauss-Hermite quadrature: a probability is within 0.001 up to a variance of 2
_LARGEST_EXPONENT = 700  # beyond this the exponential overflows


@dataclass(frozen=True)
class Risk:
    """What a model knows of some subjects' hazards."""

    linear_predictor: np.ndarray
    stratum: np.ndarray
    variance: np.ndarray  # of the true linear predictor, where scores are uncertain

    @classmethod
    def exact(cls, linear_predictor: np.ndarray, stratum: np.ndarray) -> "Risk":
        """Describe subjects whose linear predictors have no error of their own."""
        return cls(linear_predictor, stratum, np.zeros(len(stratum)))

    @classmethod
    def unknown(cls, n_subjects: int) -> "Risk":
        """Return risks that are all missing, to be filled."""
        return cls.exact(np.full(n_subjects, np.nan), np.zeros(n_subjects, np.int64))

    def fill(self, rows: np.ndarray, known: "Risk") -> None:
        """Enter the risks of some subjects."""
        self.linear_predictor[rows], self.stratum[rows] = known.linear_predictor, known.stratum
        self.variance[rows] = known.variance

    def select(self, rows: np.ndarray | slice) -> "Risk":
        """Return some of the subjects."""
        return Risk(self.linear_predictor[rows], self.stratum[rows], self.variance[rows])


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard at a linear predictor of zero: a right-continuous step function."""

    stratum: np.ndarray  # of each step, in order
    times: np.ndarray  # a stratum's distinct event times
    log_hazard: np.ndarray  # on the log scale, where uncentred covariates cannot overflow

    def survival(self, risk: Risk, times: np.ndarray) -> np.ndarray:
        """Return the probability of surviving beyond each time, subjects x times."""
        strata, own = np.unique(risk.stratum, return_inverse=True)
        last = latest_moment(self.stratum, self.times, strata[:, None], times)
        log_hazard = risk.linear_predictor[:, None] + np.append(self.log_hazard, -np.inf)[last][own]
        if not risk.variance.any():
            return _survival(log_hazard)
        sd, total = np.sqrt(risk.variance)[:, None], np.zeros_like(log_hazard)
        for node, weight in zip(*normal_nodes(_NODES), strict=True):
            total += weight * _survival(log_hazard + node * sd)
        return np.minimum(total, 1)


def _survival(log_hazard: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(np.minimum(log_hazard, _LARGEST_EXPONENT)))


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights that average over a standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()
