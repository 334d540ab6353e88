"""The design string of structured FPCA: which curves share which random function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import matching
from gmfpca.data.formulas.syntax import Factor, parse
from gmfpca.data.mixed_formulas import groups_of
from gmfpca.errors import InputError
from gmfpca.spelling import option

CURVE = "curve"
_EXAMPLES = "like 'mouse/session', 'speaker + word' or 'a * b'"


@dataclass(frozen=True)
class Term:
    """One grouping of the curves; groups are numbered in order of first appearance."""

    name: str
    codes: np.ndarray  # the group of each curve
    labels: pd.Index  # one for each group


def _term_columns(design: Any, names: list[str]) -> list[list[str]]:
    """Expand the operators into terms, each a list of column names, main effects first."""
    given = option("design", design)
    if not isinstance(design, str) or not design.strip():
        raise InputError(f"{given}: give a string {_EXAMPLES}.")
    terms = [term for term in parse(design, names, "design") if term != ("1",)]
    for part in (part for term in terms for part in term):
        if not (isinstance(part, Factor) and part.is_column):
            raise InputError(
                f"{given} has {getattr(part, 'label', part)!r}, which is not a column name; add it "
                "as a covariate, or put `backticks` around an unusual name."
            )
    return [[part.label for part in term if isinstance(part, Factor)] for term in terms]


def design_terms(design: str, table: pd.DataFrame) -> list[Term]:
    """Return the terms above the curve level, which every design has and none need name.

    A term with one curve in each group is that level, and is left out.
    """
    table = table.rename(columns=str)
    implied = [] if matching(table.columns, CURVE) else [CURVE]
    expanded = _term_columns(design, [*table.columns, *implied])
    if expanded == [implied]:
        return []
    terms = [Term(":".join(columns), *groups_of(table, columns)) for columns in expanded]
    single = [term.name for term in terms if len(term.labels) == len(table)]
    if len(single) > 1:
        raise InputError(
            f"Terms {' and '.join(map(repr, single))} cannot be told apart: each has one curve "
            "in every group. Keep one of them in the design."
        )
    terms = [term for term in terms if term.name not in single]
    if any(term.name == CURVE for term in terms):
        raise InputError(
            f"Column {CURVE!r} groups several curves, but that name is kept for the last level; "
            "rename the column."
        )
    return terms
