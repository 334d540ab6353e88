"""What the results of both Cox models share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.errors import InputError
from gmfpca.regression.cox import measures
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.likelihood import Estimate
from gmfpca.regression.cox.outcome import Outcome
from gmfpca.regression.cox.wald import Wald
from gmfpca.results.summary import Summary
from gmfpca.spelling import option


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CoxResult:
    """A fitted Cox model.

    Attributes
    ----------
    coefficients : Series
        Log hazard ratios, by term.
    covariance : DataFrame
        Of the coefficients, term x term.
    linear_predictor : Series
        Each subject's log hazard ratio to the baseline.
    follow_up : DataFrame
        The ``time`` and ``event`` of each subject in the model.
    baseline_hazard : Series
        The cumulative hazard at each event time, where the linear predictor is zero. With
        strata it is indexed by stratum and time.
    concordance : float
        Harrell's C on the subjects fitted, within strata; `cross_validate` gives it out of sample.
    brier : float
        The Brier score on the subjects fitted, averaged from time 0 to ``horizon``.
    horizon : float
    log_likelihood, aic : float
        The log partial likelihood, and Akaike's criterion on effective degrees of freedom.
    settings : dict
        The options used.
    warnings : tuple of str
        Every `FitWarning` raised on the way to this result.
    """

    coefficients: pd.Series
    covariance: pd.DataFrame
    linear_predictor: pd.Series
    follow_up: pd.DataFrame
    baseline_hazard: pd.Series
    concordance: float
    brier: float
    horizon: float
    log_likelihood: float
    aic: float
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    _outcome: Outcome
    _estimate: Estimate
    _wald: Wald

    @property
    def n_subjects(self) -> int:
        """The number of subjects in the model."""
        return len(self.follow_up)

    @property
    def n_events(self) -> int:
        """The number of those who had the event."""
        return int(self.follow_up["event"].sum())

    @property
    def se(self) -> pd.Series:
        """The standard errors of the coefficients; NaN where too few subjects support a test."""
        return pd.Series(self._wald.se, self.coefficients.index, name="se")

    @property
    def table(self) -> pd.DataFrame:
        """`hazard_ratios` with 95% intervals."""
        return self.hazard_ratios()

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's hazard ratio, with its Wald interval and test.

        Parameters
        ----------
        level : float

        Returns
        -------
        DataFrame
            A row a term: ``coefficient``, ``se``, ``hazard_ratio``, ``lower``, ``upper`` (limits
            of the hazard ratio) and ``p_value``. A term that rests on too few subjects has no test,
            and NaN instead.
        """
        estimate = self.coefficients
        lower, upper = self._wald.limits(estimate.to_numpy(), level)
        with np.errstate(over="ignore"):  # an unbounded interval ends at infinity
            columns = {
                "coefficient": estimate,
                "se": self.se,
                "hazard_ratio": np.exp(estimate),
                "lower": np.exp(lower),
                "upper": np.exp(upper),
                "p_value": self._wald.p_values(estimate.to_numpy()),
            }
        return pd.DataFrame(columns)

    def predict(self, data: Any = None) -> pd.Series:
        """Return each subject's log hazard ratio to the baseline: higher is riskier.

        Parameters
        ----------
        data : Curves or Fit, optional
            New subjects with the formula's covariates: `Curves` for `functional_cox`, the result
            of `gmfpca.predict` for `score_cox`. By default, the subjects fitted.

        Returns
        -------
        Series
            By subject, in order of first appearance.
        """
        if data is None:
            return self.linear_predictor.copy()
        risk, subjects = self._predict(data)
        return pd.Series(risk.linear_predictor, subjects, name="linear_predictor")

    def survival(self, data: Any = None, times: Any = None) -> pd.DataFrame:
        """Return each subject's probability of being free of the event after each time.

        Parameters
        ----------
        data : Curves or Fit, optional
            As in `predict`.
        times : array_like, optional
            Up to the longest follow-up; by default the event times.

        Returns
        -------
        DataFrame
            Subject x time.
        """
        times = np.unique(self._estimate.baseline.times) if times is None else times
        times, longest = finite_values(times, "times"), self.follow_up["time"].max()
        if times.min() < 0 or times.max() > longest:
            raise InputError(
                f"times runs from {times.min():g} to {times.max():g}, but subjects were followed "
                f"from 0 to {longest:g}; stay within that, in the same unit."
            )
        fitted = self._estimate.risk, self.follow_up.index
        risk, subjects = fitted if data is None else self._predict(data)
        survival = self._estimate.baseline.survival(risk, times)
        return pd.DataFrame(survival, subjects, pd.Index(times, name="time"))

    def cross_validate(
        self, folds: int = 10, *, seed: Any = 0, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """Score each fold of subjects under the model refitted to the others.

        The transformation, the smoothing and any stepwise selection are learnt again each time.

        Parameters
        ----------
        folds : int
            Subjects are dealt at random, with the events spread evenly.
        seed : int, optional
            Models of the same subjects get the same folds from the same seed.
        n_jobs : int, optional
            Folds fitted at once; by default one for each core.

        Returns
        -------
        DataFrame
            A row a fold: ``concordance`` and ``brier``. Report their ``.mean()``.
        """
        if whole_number(folds, "folds", 2) > self.n_events // 2:
            raise InputError(
                f"{option('folds', folds)} leaves a fold fewer than two of the {self.n_events} "
                "events; lower it."
            )
        fold = measures.assign_folds(self._outcome.sets.event, folds, seed_sequence(seed))
        scores = measures.cross_validate(
            self._outcome.sets, self._refit, fold, self.horizon, n_jobs
        )
        numbers = pd.RangeIndex(1, folds + 1, name="fold")
        return pd.DataFrame(scores, numbers, ["concordance", "brier"])

    def _predict(self, data: Any) -> tuple[Risk, pd.Index]:
        raise NotImplementedError

    def _refit(self, training: np.ndarray, held: np.ndarray) -> tuple[Risk, Baseline]:
        raise NotImplementedError

    def _concordances(self) -> str:
        return f"{self.concordance:.3f}"

    def _describe(self) -> list[str]:
        raise NotImplementedError

    def headline(self) -> list[str]:
        """Return the lines that open the summary: the model, and its subjects and events."""
        (title, *lines), strata, sample = (
            self._describe(),
            self._outcome.strata,
            self._outcome.sample,
        )
        title += f": {self.n_subjects:,} subjects, {self.n_events:,} events"
        title += "" if strata is None else f", {len(strata):,} strata"
        return [title, *([] if sample is None else [sample.description()]), *lines]

    def summary(self) -> Summary:
        """Describe the hazard ratios, the measures of fit and the warnings as text."""
        lines = self.headline()
        if len(self.coefficients):
            table = self.table.rename_axis(index=None)
            lines += ["", table.to_string(float_format="{:.4g}".format)]
        lines += [
            "",
            f"Concordance {self._concordances()}; Brier score {self.brier:.4f} up to time "
            f"{self.horizon:g}; AIC {self.aic:.1f}",
            *(f"Warning: {text}" for text in self.warnings),
        ]
        return Summary("\n".join(lines))


def finite_values(given: Any, name: str) -> np.ndarray:
    """Return an argument that must be one or more finite numbers."""
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a list of numbers ({error}).") from error
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a number or a flat list of finite numbers.")
    return values
