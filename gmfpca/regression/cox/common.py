"""The checks and labels that both Cox models share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, positive_number, seed_sequence, whole_number
from gmfpca.data.formulas import FixedDesign, check_full_rank
from gmfpca.errors import InputError
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox import measures
from gmfpca.regression.cox.likelihood import Baseline, Estimate, RiskSets

_EVENTS_A_PARAMETER = 5


def formula_columns(formula: str | None, table: pd.DataFrame) -> list[str]:
    """Return the columns that a formula reads, even if some have missing values."""
    if formula is None:
        return []
    gaps = table.columns[table.isna().any()]
    filled = table.copy()
    for name in gaps:
        known = table[name].notna().to_numpy()
        filled[name] = table[name].array[np.where(known, np.arange(len(table)), known.argmax())]
    return FixedDesign.learn(formula, filled).columns


@dataclass(frozen=True)
class Terms:
    """A formula's columns without the intercept, whose part the baseline hazard plays."""

    names: list[str]
    matrix: np.ndarray  # subjects x names
    groups: dict[str, list[int]]  # each term's positions in names
    columns: list[str]  # the table's columns that it reads
    _design: FixedDesign | None

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame) -> "Terms":
        """Build the columns from a table with a complete row for each subject."""
        if formula is None:
            return cls([], np.empty((len(table), 0)), {}, [], None)
        design = FixedDesign.learn(formula, table)
        skip = int("1" in design.terms)
        names, matrix = design.names[skip:], design.matrix[:, skip:]
        check_not_collinear(matrix, names)
        groups = {term: [k - skip for k in at] for term, at in design.terms.items() if term != "1"}
        return cls(names, matrix, groups, design.columns, design)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new subjects."""
        if self._design is None or not self.names:
            return np.empty((len(table), 0))
        return self._design.apply(table)[:, -len(self.names) :]


def check_not_collinear(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse columns that a constant and the earlier ones determine."""
    check_full_rank(np.column_stack([np.ones(len(matrix)), matrix]), ["the baseline", *names])


def check_complete(table: pd.DataFrame, columns: Sequence[str]) -> None:
    """Refuse a table of subjects that lacks one of the columns, or a value in it."""
    for name in columns:
        if name not in table.columns:
            raise InputError(f"The curves lack the covariate {name!r}, which the model uses.")
        missing = table[name].isna().to_numpy()
        if missing.any():
            raise InputError(
                f"{name!r} is missing for {missing.sum()} subjects, first for subject "
                f"{table.index[missing.argmax()]}; fill it in, or select the curves of the other "
                "subjects first with curves[mask]."
            )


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
                "or try transform='quantile'."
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
        }


@dataclass(frozen=True)
class Engine:
    """What a `CoxResult` computes with; each model adds its own way to predict and refit."""

    outcome: Outcome
    baseline: Baseline

    def survival(self, linear_predictor: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return survival probabilities, subjects x times."""
        return self.baseline.survival(linear_predictor, times)

    def refit(self, training: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, Baseline]:
        """Fit the training rows; return the held rows' linear predictor, and the baseline."""
        raise NotImplementedError

    def cross_validate(self, folds: Any, seed: Any, n_jobs: int | None) -> pd.DataFrame:
        """Refit without each fold, and score it."""
        sets, n_events = self.outcome.sets, self.outcome.n_events
        if whole_number(folds, "folds", 2) > n_events // 2:
            raise InputError(
                f"folds={folds} leaves a fold fewer than two of the {n_events} events; lower it."
            )
        fold = measures.assign_folds(sets.event, folds, seed_sequence(seed))
        with Workers(n_jobs) as workers:
            scores = measures.cross_validate(sets, self.refit, fold, self.outcome.horizon, workers)
        return pd.DataFrame(
            scores, pd.RangeIndex(1, folds + 1, name="fold"), ["concordance", "brier"]
        )
