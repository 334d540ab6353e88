"""The columns of a Cox model on scores."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.regression.cox.terms import Terms

_NUDGE = 1e-6  # of the way toward a feature's mean, which no spline's range can end short of


@dataclass(frozen=True)
class ScoreDesign:
    """The formula's columns, followed by the features that it does not hold already."""

    terms: Terms
    added: list[str]
    units: dict[str, float]  # what each feature in use is divided by
    centres: dict[str, float]  # their means
    matrix: np.ndarray

    @classmethod
    def learn(
        cls, formula: str | None, wanted: list[str], units: dict[str, float], table: pd.DataFrame
    ) -> "ScoreDesign":
        """Build the columns from a table with a complete row for each subject."""
        centres, table = {name: table[name].mean() for name in units}, _in_units(table, units)
        terms = Terms.learn(formula, table)
        main_effects = [term for term in terms.groups if len(factors_of(term)) == 1]
        added = [name for name in wanted if not reads(main_effects, name)]
        matrix = np.hstack([terms.matrix, table[added].to_numpy(float)])
        return cls(terms, added, units, centres, matrix)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new subjects."""
        table = _in_units(table, self.units)
        return np.hstack([self.terms.apply(table), table[self.added].to_numpy(float)])

    def covariates(self, table: pd.DataFrame) -> np.ndarray:
        """Return the columns of the terms that read no feature."""
        own = [term for term in self.groups if not self.features_in(term)]
        return self.apply(table.assign(**self.centres))[:, self.columns_of(own)]

    def slopes(self, table: pd.DataFrame, features: list[str]) -> np.ndarray:
        """Differentiate the columns: subjects (or 1, if alike) x columns x features."""
        named = [name for name in features if name in self.terms.columns]
        slopes = np.zeros((len(table) if named else 1, len(self.names), len(features)))
        for name in named:
            toward = np.where(table[name] > self.centres[name], -1, 1)
            step = _NUDGE * toward * (abs(self.centres[name]) + self.units[name])
            change = self.apply(table.assign(**{name: table[name] + step})) - self.apply(table)
            slopes[:, :, features.index(name)] = change / step[:, None]
        for name in set(self.added) & set(features):
            slopes[:, self.groups[name][0], features.index(name)] = 1 / self.units[name]
        return slopes

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return self.terms.names + self.added

    @property
    def groups(self) -> dict[str, list[int]]:
        """Each term's columns."""
        first = len(self.terms.names)
        return self.terms.groups | {name: [first + k] for k, name in enumerate(self.added)}

    def columns_of(self, terms: list[str]) -> list[int]:
        """Return the columns of some terms, in order."""
        return sorted(column for term in terms for column in self.groups[term])

    def features_in(self, *terms: str) -> list[str]:
        """Return the features that some terms read."""
        return [name for name in self.units if reads(terms, name)]


def reads(terms: Iterable[str], feature: str) -> bool:
    """Tell whether any of the terms names a feature."""
    return bool(re.search(rf"(?<!\w){re.escape(feature)}(?!\w)", " ".join(terms), re.IGNORECASE))


def factors_of(term: str) -> set[str]:
    """Split an interaction; the SDs of a level like ``subject:session`` hold a colon themselves."""
    return set(re.split(r"(?<!\bsubject):", term))


def is_score(feature: str) -> bool:
    """Tell a subject's score from an SD."""
    return not feature.endswith("_sd")


def _in_units(table: pd.DataFrame, units: dict[str, float]) -> pd.DataFrame:
    return table.assign(**{name: table[name] / unit for name, unit in units.items()})
