"""The follow-up of a model's subjects: what it can support, and how a fit to it is labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, positive_number
from gmfpca.errors import InputError
from gmfpca.regression.cox import measures
from gmfpca.regression.cox.likelihood import Estimate, RiskSets
from gmfpca.spelling import option

_EVENTS_A_PARAMETER = 5  # with fewer, estimates are biased away from zero


@dataclass(frozen=True)
class Outcome:
    """The follow-up of the subjects in a model."""

    subjects: pd.Index
    sets: RiskSets
    horizon: float

    @classmethod
    def of(cls, follow_up: pd.DataFrame, ties: str, horizon: float | None) -> "Outcome":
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
        return cls(follow_up.index, RiskSets(time, event, ties), horizon)

    @property
    def n_events(self) -> int:
        """The number of subjects with an event."""
        return int(self.sets.event.sum())

    def check_enough_events(self, n_parameters: int) -> None:
        """Refuse a model with as many unpenalised parameters as events."""
        if self.n_events <= n_parameters:
            raise InputError(
                f"{self.n_events} events cannot determine {n_parameters} coefficients; use fewer "
                "terms or more subjects."
            )

    def doubts(self, estimate: Estimate, names: list[str], freedom: float) -> list[str]:
        """Return the reasons to doubt a fit; columns beyond ``names`` are the surface's."""
        doubts = []
        loose = [repr(name) for name, at in zip(names, estimate.undetermined, strict=False) if at]
        if loose:
            doubts.append(
                f"The data do not bound the effect of {', '.join(loose)}: a category has no "
                "events, a term orders the events perfectly, or terms are nearly collinear. "
                "Merge categories or remove terms."
            )
        if estimate.undetermined[len(names) :].any():
            doubts.append(
                "The data leave part of the surface undetermined, as when all curves have the "
                "same average or a few have extreme values. See surface_se() before reading it, "
                f"or try {option('transform', 'quantile')}."
            )
        if not estimate.converged and not doubts:
            doubts.append(
                "The Cox model did not converge, as when a term orders the events perfectly; do "
                "not rely on its estimates, and simplify it."
            )
        if self.n_events < _EVENTS_A_PARAMETER * freedom:
            doubts.append(
                f"{self.n_events} events are few for {freedom:.3g} degrees of freedom: effects and "
                "concordance will be overstated. Use fewer terms, and see cross_validate()."
            )
        return doubts

    def label(self, estimate: Estimate, names: list[str], freedom: float) -> dict[str, Any]:
        """Return the fields of a `CoxResult`; ``names`` label the estimate's first columns."""
        sets, risk, baseline = self.sets, estimate.linear_predictor, estimate.baseline
        terms, own = pd.Index(names, name="term"), slice(len(names))
        times = pd.Index(baseline.times, name="time")
        with np.errstate(over="ignore"):  # zero can lie absurdly far from the covariates
            hazard = np.exp(baseline.log_hazard)
        return {
            "coefficients": pd.Series(
                estimate.coefficients[own], terms, name="coefficient", copy=True
            ),
            "covariance": pd.DataFrame(estimate.covariance[own, own], terms, terms, copy=True),
            "linear_predictor": pd.Series(risk, self.subjects, name="linear_predictor"),
            "follow_up": pd.DataFrame({"time": sets.time, "event": sets.event}, self.subjects),
            "baseline_hazard": pd.Series(hazard, times, name="cumulative_hazard"),
            "concordance": measures.concordance(sets.time, sets.event, risk),
            "brier": measures.brier_score(sets, risk, baseline, self.horizon),
            "horizon": self.horizon,
            "log_likelihood": estimate.log_likelihood,
            "aic": 2 * freedom - 2 * estimate.log_likelihood,
            "_sets": sets,
            "_baseline": baseline,
        }
