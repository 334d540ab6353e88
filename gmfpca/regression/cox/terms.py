"""The columns that a formula gives a Cox model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.data.formulas import FixedDesign, check_full_rank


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
