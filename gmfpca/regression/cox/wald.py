"""Tests and intervals of single coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from gmfpca.inference.bands import band_multiplier


@dataclass(frozen=True)
class Wald:
    """The sampling error of the scalar terms' coefficients.

    A calibrated feature's unit is estimated too. That error multiplies its coefficient, so it
    widens the interval away from zero and has no part in the test, as in Fieller's method.
    """

    covariance: np.ndarray
    null_se: np.ndarray  # were the coefficient zero
    unit_error: np.ndarray  # relative to the coefficient
    freedom: Any = np.inf  # one number, or one for each coefficient

    @classmethod
    def plain(cls, covariance: np.ndarray, freedom: float = np.inf) -> "Wald":
        """Describe coefficients whose columns are known exactly."""
        return cls(covariance, np.sqrt(np.diag(covariance)), np.zeros(len(covariance)), freedom)

    def leading(self, count: int) -> "Wald":
        """Return the error of the first coefficients."""
        own = slice(count)
        return Wald(
            self.covariance[own, own], self.null_se[own], self.unit_error[own], self.freedom
        )

    def only(self, supported: np.ndarray) -> "Wald":
        """Withhold the tests and intervals of the other coefficients."""
        return replace(self, null_se=np.where(supported, self.null_se, np.nan))

    @property
    def se(self) -> np.ndarray:
        """The standard errors, of those that support a test."""
        return np.where(np.isnan(self.null_se), np.nan, np.sqrt(np.diag(self.covariance)))

    def limits(self, coefficients: np.ndarray, level: float) -> np.ndarray:
        """Return the lower and the upper limits, which exclude zero just when the test does."""
        multiplier = band_multiplier(np.ones((1, 1)), level, False, self.freedom)
        reach = multiplier * np.array([[-1], [1]])
        relative = np.minimum(self.unit_error, 1 / multiplier)
        at_limit = relative * (coefficients + reach * self.null_se)
        return coefficients + reach * np.hypot(self.null_se, at_limit)

    def p_values(self, coefficients: np.ndarray) -> np.ndarray:
        """Test each coefficient against zero."""
        statistic = -np.abs(coefficients / self.null_se)
        if np.all(np.isinf(self.freedom)):
            return 2 * special.ndtr(statistic)
        return 2 * special.stdtr(self.freedom, statistic)
