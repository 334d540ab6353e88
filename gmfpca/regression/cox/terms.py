"""The columns and the strata that a formula gives a Cox model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.data.formulas import FixedDesign


@dataclass(frozen=True)
class Terms:
    """A formula's columns without the intercept, whose part the baseline hazard plays."""

    names: list[str]
    matrix: np.ndarray  # subjects x names
    groups: dict[str, list[int]]  # each term's positions in names
    columns: list[str]  # the table's columns that it reads
    _design: FixedDesign | None

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame, strata: bool = True) -> "Terms":
        """Build the columns from a table with a complete row for each subject."""
        if formula is None:
            return cls([], np.empty((len(table), 0)), {}, [], None)
        design = FixedDesign.learn(formula, table, strata)
        skip = int("1" in design.terms)
        groups = {term: [k - skip for k in at] for term, at in design.terms.items() if term != "1"}
        return cls(design.names[skip:], design.matrix[:, skip:], groups, design.columns, design)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new subjects."""
        if self._design is None or not self.names:
            return np.empty((len(table), 0))
        return self._design.apply(table)[:, -len(self.names) :]

    def strata_of(self, table: pd.DataFrame) -> pd.Index | None:
        """Return each subject's stratum, or None if the formula has no strata()."""
        return None if self._design is None else self._design.strata_of(table)
