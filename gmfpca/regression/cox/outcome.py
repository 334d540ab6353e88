"""The follow-up of a model's subjects: what it can support, and how a fit to it is labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, positive_number
from gmfpca.data.formulas import check_full_rank
from gmfpca.errors import InputError
from gmfpca.inference.bands import LEAST_FREEDOM, scarcity_notes
from gmfpca.inference.survey import SampleDesign
from gmfpca.regression.cox import measures
from gmfpca.regression.cox.likelihood import Estimate, column_scales
from gmfpca.regression.cox.risk_sets import RiskSets
from gmfpca.regression.cox.wald import Wald
from gmfpca.spelling import option

_EVENTS_A_PARAMETER = 5  # with fewer, estimates are biased away from zero
_ROUNDING = 1e-9  # of a column's SD: what is left of it once the strata's means are removed


@dataclass(frozen=True)
class Outcome:
    """The follow-up of the subjects in a model."""

    subjects: pd.Index
    sets: RiskSets
    horizon: float
    strata: pd.Index | None  # the label of each number in sets.stratum
    sample: SampleDesign | None

    @classmethod
    def of(
        cls,
        follow_up: pd.DataFrame,
        ties: str,
        horizon: float | None,
        stratum: pd.Index | None,
        sample: SampleDesign | None,
    ) -> "Outcome":
        """Check that complete follow-up can support a model."""
        one_of(ties, "ties", ("efron", "breslow"))
        time, event = follow_up["time"].to_numpy(), follow_up["event"].to_numpy() == 1
        if not event.any():
            raise InputError("No subject has an event; code events as 1 and censoring as 0.")
        if time[event].min() == time.max() and (time.max() == 0 or event[time == time.max()].all()):
            raise InputError("No subject is followed beyond the first event; check time.")
        if horizon is None:
            horizon = measures.default_horizon(time)
        horizon = positive_number(horizon, "horizon", time.max())
        codes, strata = (None, None) if stratum is None else stratum.factorize(sort=True)
        sets = RiskSets.of(
            time, event, ties, codes, None if sample is None else sample.effective_weight
        )
        if stratum is not None and (sets.sums(np.ones((len(time), 1))) <= 1).all():
            raise InputError("No event shares its stratum with a subject at risk; merge strata.")
        return cls(follow_up.index, sets, horizon, strata, sample)

    @property
    def n_events(self) -> int:
        """The number of subjects with an event."""
        return int(self.sets.event.sum())

    def wald(self, estimate: Estimate, matrix: np.ndarray) -> Wald:
        """Return the model's own error of exact columns or, in a survey, the design's."""
        if self.sample is None:
            return Wald.plain(estimate.covariance)
        covariance = self.sample.covariance(estimate.influences(self.sets, matrix))
        return Wald.plain(covariance, self.sample.freedom)

    def stratum_numbers(self, stratum: pd.Index | None, n_subjects: int) -> np.ndarray:
        """Return the numbers of new subjects' strata."""
        if stratum is None or self.strata is None:
            return np.zeros(n_subjects, np.int64)
        numbers = self.strata.get_indexer(stratum)
        for unknown in stratum[numbers < 0]:
            raise InputError(f"The model has no subject in the stratum {unknown!r}; recode it.")
        return numbers

    def check_columns(self, matrix: np.ndarray, names: list[str], n_others: int = 0) -> None:
        """Refuse columns that the events cannot determine, with ``n_others`` unpenalised more."""
        if self.n_events <= len(names) + n_others:
            raise InputError(
                f"{self.n_events} events cannot determine {len(names) + n_others} coefficients; "
                "use fewer terms or more subjects."
            )
        check_full_rank(np.column_stack([np.ones(len(matrix)), matrix]), ["the baseline", *names])
        within = self.sets.within_strata(matrix) / column_scales(matrix)
        for name in np.array(names)[within.std(axis=0) < _ROUNDING]:
            raise InputError(f"Term {str(name)!r} is constant within strata; remove it or them.")
        check_full_rank(within, names)

    def _freedom(self, matrix: np.ndarray) -> np.ndarray:
        """Return how many subjects' worth of contrast each column has, less one."""
        sets = self.sets.select(at_risk := np.flatnonzero(self.sets.ever_at_risk))
        centred = sets.within_strata(matrix[at_risk]) / column_scales(matrix)
        shares = np.linalg.pinv(centred) ** 2
        return shares.sum(axis=1) ** 2 / np.maximum((shares**2).sum(axis=1), 1e-300) - 1

    def _warnings_of(self, estimate: Estimate, names: list[str], freedom: float) -> list[str]:
        """Return the reasons to doubt a fit; columns beyond ``names`` are the surface's."""
        warnings = []
        loose = [repr(name) for name, at in zip(names, estimate.undetermined, strict=False) if at]
        if loose:
            warnings.append(
                f"The data do not bound the effect of {', '.join(loose)}: a category has no "
                "events, a term orders the events perfectly, or terms are nearly collinear. "
                "Merge categories or remove terms."
            )
        if estimate.undetermined[len(names) :].any():
            warnings.append(
                "The data leave part of the surface undetermined, as when all curves have the "
                "same average or a few have extreme values. See surface_se() before reading it, "
                f"or try {option('transform', 'quantile')}."
            )
        if not estimate.converged and not warnings:
            warnings.append(
                "The Cox model did not converge, as when a term orders the events perfectly; do "
                "not rely on its estimates, and simplify it."
            )
        if self.n_events < _EVENTS_A_PARAMETER * freedom:
            warnings.append(
                f"{self.n_events} events are few for {freedom:.3g} degrees of freedom: effects and "
                "concordance will be overstated. Use fewer terms, and see cross_validate()."
            )
        return warnings

    def label(
        self,
        estimate: Estimate,
        wald: Wald,
        columns: pd.DataFrame,
        freedom: float,
        notes: list[str],
    ) -> dict[str, Any]:
        """Return the fields of a `CoxResult`; the estimate starts with the scalar ``columns``."""
        sets, risk, baseline = self.sets, estimate.risk, estimate.baseline
        names, terms = list(columns.columns), pd.Index(columns.columns, name="term")
        support = self._freedom(columns.to_numpy())
        wald = wald.only(np.minimum(support, wald.freedom) >= LEAST_FREEDOM)
        warnings = self._warnings_of(estimate, names, freedom)
        warnings += scarcity_notes(names, support) if names else []
        if wald.freedom < LEAST_FREEDOM:
            warnings.append(
                f"The survey design has {wald.freedom} degrees of freedom, too few to support a "
                "test, so standard errors and intervals are NaN."
            )
        steps = pd.Index(baseline.times, name="time")
        if self.strata is not None:
            steps = pd.MultiIndex.from_arrays(
                [self.strata[baseline.stratum].rename("stratum"), steps]
            )
        with np.errstate(over="ignore"):  # zero can lie absurdly far from the covariates
            hazard = np.exp(baseline.log_hazard)
        coefficients = estimate.coefficients[: len(names)]
        return {
            "coefficients": pd.Series(coefficients, terms, name="coefficient", copy=True),
            "covariance": pd.DataFrame(wald.covariance, terms, terms, copy=True),
            "linear_predictor": pd.Series(
                risk.linear_predictor, self.subjects, name="linear_predictor", copy=True
            ),
            "follow_up": pd.DataFrame({"time": sets.time, "event": sets.event}, self.subjects),
            "baseline_hazard": pd.Series(hazard, steps, name="cumulative_hazard"),
            "concordance": measures.concordance(sets, risk.linear_predictor),
            "brier": measures.brier_score(sets, risk, baseline, self.horizon),
            "horizon": self.horizon,
            "log_likelihood": estimate.log_likelihood,
            "aic": 2 * freedom - 2 * estimate.log_likelihood,
            "warnings": (*notes, *warnings),
            "_outcome": self,
            "_estimate": estimate,
            "_wald": wald,
        }
