"""The columns of a Cox model on scores."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.regression.cox import scalar
from gmfpca.regression.cox.follow_up import subject_table
from gmfpca.regression.cox.likelihood import RiskSets
from gmfpca.regression.cox.terms import Terms
from gmfpca.results.fit import Fit


def check_is_fit(fit: Any) -> None:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Scores come from a Fit, not a {type(fit).__name__}; pass the result of gmfpca.fit, "
            "mfpca or, for new subjects, gmfpca.predict."
        )


def feature_table(fit: Fit, columns: list[str]) -> pd.DataFrame:
    """Return the named covariates and every feature, a row for each subject."""
    table = subject_table(fit.curves, columns)
    return table.assign(**{name: column.to_numpy() for name, column in fit.features().items()})


@dataclass(frozen=True)
class ScoreDesign:
    """The formula's columns, followed by the features that it does not hold already."""

    terms: Terms
    added: list[str]
    units: dict[str, float]  # what each feature in use is divided by
    matrix: np.ndarray

    @classmethod
    def learn(
        cls, formula: str | None, wanted: list[str], units: dict[str, float], table: pd.DataFrame
    ) -> "ScoreDesign":
        """Build the columns from a table with a complete row for each subject."""
        table = _in_units(table, units)
        terms = Terms.learn(formula, table)
        main_effects = " ".join(term for term in terms.groups if ":" not in term)
        added = [name for name in wanted if name not in re.findall(r"\w+", main_effects)]
        return cls(terms, added, units, np.hstack([terms.matrix, table[added].to_numpy(float)]))

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new subjects."""
        table = _in_units(table, self.units)
        return np.hstack([self.terms.apply(table), table[self.added].to_numpy(float)])

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return self.terms.names + self.added

    @property
    def groups(self) -> dict[str, list[int]]:
        """Each term's columns."""
        first = len(self.terms.names)
        return self.terms.groups | {name: [first + k] for k, name in enumerate(self.added)}

    def features_in(self, term: str) -> list[str]:
        """Return the features that a term reads."""
        return [word for word in re.findall(r"\w+", term) if word in self.units]

    def select(self, sets: RiskSets, rows: Any, terms: list[str]) -> list[scalar.Step]:
        """Choose among the terms by AIC; an interaction needs the terms that it contains."""
        factors = {term: set(term.split(":")) for term in terms}
        needs = {term: {t for t in terms if factors[t] < factors[term]} for term in terms}
        groups = {term: self.groups[term] for term in terms}
        return scalar.select_stepwise(sets, self.matrix[rows], groups, needs)


def _in_units(table: pd.DataFrame, units: dict[str, float]) -> pd.DataFrame:
    return table.assign(**{name: table[name] / unit for name, unit in units.items()})
