"""The design string of structured FPCA: which curves share which random function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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


def _term_columns(design: Any) -> list[list[str]]:
    """Expand the operators into terms, each a list of column names, main effects first."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    given = option("design", design)
    if not isinstance(design, str) or not design.strip():
        raise InputError(f"{given}: give a string {_EXAMPLES}.")
    try:
        parsed = Formula(design.strip().removeprefix("~"))
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{given} cannot be parsed ({reason}); write it {_EXAMPLES}.") from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"{given}: name the grouping columns only, {_EXAMPLES}.")
    terms = [term.factors for term in parsed if str(term) != "1"]
    for factor in (factor for term in terms for factor in term):
        if factor.eval_method.value != "lookup":
            raise InputError(
                f"{given} has {factor.expr!r}, which is not a column name; add it as a "
                "covariate, or put `backticks` around an unusual name."
            )
    return [[factor.expr for factor in term] for term in terms]


def design_terms(design: str, table: pd.DataFrame) -> list[Term]:
    """Return the terms above the curve level, which every design has and none need name.

    A term with one curve in each group is that level, and is left out.
    """
    table = table.rename(columns=str)
    expanded = _term_columns(design)
    if expanded == [[CURVE]] and CURVE not in table.columns:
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
