"""The result of `score_cox`, and the comparison of its nested models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from gmfpca.regression.cox.result import CoxEngine, CoxResult

REASONS = ("missing follow-up", "missing covariates", "one visit")
_MEASURES = {
    "concordance": ("Concordance", "{:.3f}"),
    "brier": ("Integrated Brier score", "{:.4f}"),
    "aic": ("AIC", "{:.1f}"),
    "n_subjects": ("Subjects", "{:,}"),
    "n_events": ("Events", "{:,}"),
}


class ScoreEngine(CoxEngine, Protocol):
    """The computations on the scores."""

    def nested(self) -> dict[str, "ScoreCox"]:
        """Fit the nested models to the same subjects."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScoreCox(CoxResult):
    """A Cox model on scores and covariates; it also has every attribute of `CoxResult`.

    Attributes
    ----------
    excluded : Series
        The reason for each subject left out: "missing follow-up", "missing covariates" or
        "one visit", whichever applies first.
    steps : DataFrame or None
        The ``change`` made and the ``aic`` reached at each step of a stepwise selection.
    """

    excluded: pd.Series
    steps: pd.DataFrame | None
    _engine: ScoreEngine

    @property
    def counts(self) -> pd.Series:
        """How many subjects were used, and how many were left out for each reason."""
        counts = {reason: int((self.excluded == reason).sum()) for reason in REASONS}
        return pd.Series({"used": self.n_subjects} | counts, name="subjects")

    def __repr__(self) -> str:
        return (
            f"ScoreCox({len(self.coefficients)} terms; {self.n_subjects:,} subjects, "
            f"{self.n_events:,} events, {len(self.excluded):,} left out; concordance "
            f"{self.concordance:.3f}; {len(self.warnings)} warnings)"
        )

    def _headline(self) -> list[str]:
        lines = [f"Cox model on scores: {self.n_subjects:,} subjects, {self.n_events:,} events"]
        if self.steps is not None:
            lines.append(
                f"Chosen by AIC in {len(self.steps) - 1} steps; intervals and p-values take no "
                "account of the selection"
            )
        return lines

    def compare(self) -> "CoxComparison":
        """Fit the paper's four models to this model's subjects.

        They hold the covariates; those and the subject scores; those and the SDs of the visit
        scores; and what stepwise AIC keeps of all that. A model that would add nothing, because
        this one has no such features, is left out.

        Returns
        -------
        CoxComparison
        """
        return CoxComparison(self._engine.nested())


def _cell(row: pd.Series) -> str:
    stars = "*" * sum(row["p_value"] < limit for limit in (0.05, 0.01, 0.001))
    ratio, lower, upper = (
        f"{value:.2f}" if 0.01 <= value < 1000 else f"{value:.2g}"
        for value in row[["hazard_ratio", "lower", "upper"]]
    )
    return f"{ratio}{stars} ({lower}, {upper})"


@dataclass(frozen=True, repr=False, eq=False)
class CoxComparison:
    """Nested Cox models of the same subjects.

    Attributes
    ----------
    models : dict of str to ScoreCox
        "covariates", "subject scores", "visit SDs" and "stepwise".
    """

    models: Mapping[str, ScoreCox]

    @property
    def measures(self) -> pd.DataFrame:
        """A row a model: ``concordance``, ``brier``, ``aic``, ``n_subjects``, ``n_events``."""
        models = self.models.values()
        columns = {name: [getattr(model, name) for model in models] for name in _MEASURES}
        return pd.DataFrame(columns, pd.Index(list(self.models), name="model"))

    @property
    def table(self) -> pd.DataFrame:
        """Text, term x model: hazard ratios with 95% intervals, then the measures of fit.

        One, two and three stars mark p below 0.05, 0.01 and 0.001.
        """
        cells = {
            name: {term: _cell(row) for term, row in model.table.iterrows()}
            for name, model in self.models.items()
        }
        terms = dict.fromkeys(term for column in cells.values() for term in column)
        rows = [[column.get(term, "") for column in cells.values()] for term in terms]
        measures = self.measures
        rows += [list(map(form.format, measures[name])) for name, (_, form) in _MEASURES.items()]
        labels = [*terms, *(label for label, _ in _MEASURES.values())]
        return pd.DataFrame(rows, pd.Index(labels, name="term"), list(self.models))

    def __repr__(self) -> str:
        return self.table.rename_axis(index=None).to_string()
