"""A formula's design matrix, as learnt from one table and repeated on another."""

import ast
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column
from gmfpca.data.formulas.expressions import evaluate
from gmfpca.data.formulas.functions import STRATA, canonical
from gmfpca.data.formulas.syntax import Factor, Term, parse
from gmfpca.data.formulas.times import as_categories, is_time, no_number
from gmfpca.errors import InputError
from gmfpca.spelling import either

_MOST_COLUMNS = 2000  # more come from a label taken for a covariate, and would fill the memory


def _factors(terms: list[Term]) -> list[Factor]:
    return list(dict.fromkeys(part for term in terms for part in term if isinstance(part, Factor)))


def _columns(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(name for factor in _factors(terms) for name in factor.columns))


def formula_columns(formula: str | None, table: pd.DataFrame) -> list[str]:
    """Return the columns that a formula reads, as the table spells them."""
    return [] if formula is None else _columns(parse(formula, list(map(str, table.columns))))


def _used_columns(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    table, used = table.rename(columns=str).reset_index(drop=True), {}
    for name in columns:
        column = table[find_column(table.columns, name, "formula")]
        missing = column.isna().to_numpy()
        if missing.any():
            raise InputError(
                f"Covariate {name!r} is missing in {missing.sum()} rows, first in row "
                f"{missing.argmax()}; fill it in, or "
                + either(f"select curves[curves.table[{name!r}].notna()].", "remove those rows.")
            )
        used[name] = canonical(column)
    return pd.DataFrame(used, table.index)


def _strata_in(term: Term) -> list[str]:
    """Return the columns of a term like ``strata(a, b)``, and none for any other term."""
    match term:
        case [Factor(tree=ast.Call(ast.Name(name), arguments, [])) as factor] if name == STRATA:
            return factor.columns if all(isinstance(a, ast.Name) for a in arguments) else []
    return []


def _spec(terms: list[Term]) -> Any:
    """Describe the terms to formulaic as look-ups, so that it has no text to evaluate."""
    from formulaic import Formula, ModelSpec
    from formulaic.parser import types

    # formulaic keys factors and columns by name, so one would overwrite another.
    labels = [factor.label for factor in _factors(terms)]
    taken = ["Intercept", *(part for term in terms for part in term if isinstance(part, str))]
    for label in (label for label in labels if label in taken or labels.count(label) > 1):
        name = label if label.isidentifier() else f"`{label}`"
        raise InputError(f"A covariate named {label!r} must be written as I({name}).")

    def described(part: Factor | str) -> Any:
        if isinstance(part, str):
            return types.Factor(part, eval_method="literal")
        return types.Factor(part.label, eval_method="lookup")

    formula = Formula([types.Term(map(described, term)) for term in terms], _ordering="none")
    return ModelSpec(formula=formula, na_action="ignore")


def _value(factor: Factor, table: pd.DataFrame, learnt: dict[str, Any]) -> tuple[Any, int]:
    """Return a factor's values as formulaic takes them, and the most columns that they make."""
    value = evaluate(factor.tree, table, learnt)
    if isinstance(value, dict):
        return value, len(value)
    if np.shape(value)[:1] != (len(table),):
        raise ValueError(f"{factor.label} does not give a value for each row")
    if np.ndim(value) == 2:
        return value, value.shape[1]
    if not hasattr(value, "__formulaic_metadata__"):
        value = canonical(pd.Series(value))
        if is_time(value):
            raise no_number(value, factor.label)
        if not isinstance(value.dtype, pd.CategoricalDtype):
            return value.astype(float), 1
    return value, max(len(pd.unique(np.asarray(value))), 2)


def _evaluate(spec: Any, terms: list[Term], table: pd.DataFrame, learnt: Any, formula: str) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            values = {factor: _value(factor, table, learnt) for factor in _factors(terms)}
            width = sum(math.prod(values[f][1] for f in _factors([term])) for term in terms)
            if width > _MOST_COLUMNS:
                raise ValueError(
                    f"it makes {width:,} columns, and the limit is {_MOST_COLUMNS:,}. Each "
                    "distinct text is a category; check that numbers were read as numbers."
                )
            by_label = {factor.label: value for factor, (value, _) in values.items()}
            matrix = spec.get_model_matrix(table[[]], context=by_label)
        bad = np.argwhere(~np.isfinite(np.asarray(matrix, dtype=float)))
    except DataMismatchWarning as error:
        raise InputError(
            f"Formula {formula!r} meets a category that the fit never saw; recode it. "
            f"{str(error).split('. ')[0]}."
        ) from error
    except (FormulaicError, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"Formula {formula!r} cannot be evaluated: {error}") from error
    if len(bad):
        raise InputError(
            f"Term {matrix.columns[bad[0, 1]]!r} is not finite in row {bad[0, 0]}; correct the "
            "covariate or the transformation."
        )
    return matrix


def check_full_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse a design with a column that the earlier ones determine, naming them."""
    if len(matrix) < len(names):
        raise InputError(f"{len(names)} terms need more than {len(matrix)} rows; remove terms.")
    norms = np.hypot.reduce(matrix, axis=0, dtype=float)  # squares could overflow
    triangle = np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-9)[:1]:
        weights = np.linalg.lstsq(triangle[:k, :k], triangle[:k, k], rcond=None)[0]
        partners = ", ".join(names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6))
        raise InputError(
            f"Term {names[k]!r} is constant or collinear with {partners or 'nothing'}; remove it "
            "or one of those from the formula."
        )


@dataclass(frozen=True)
class FixedDesign:
    """A formula's columns, as learnt from one table and reusable on another."""

    formula: str
    names: list[str]  # "Intercept" comes first unless the formula removes it
    matrix: np.ndarray  # rows x names, for the table it was learnt from
    terms: dict[str, list[int]]  # each term's positions in names
    table: pd.DataFrame  # the columns that it was learnt from
    strata: list[str]  # the columns inside strata(), which make no term
    _terms: list[Term]
    _learnt: dict[str, Any]
    _spec: Any

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame, strata: bool = False) -> "FixedDesign":
        """Parse a right-hand side such as ``"age + gender"``; None means an intercept alone."""
        formula = "1" if formula is None else formula
        parsed = parse(formula, list(map(str, table.columns)))
        stratifying = list(dict.fromkeys(name for term in parsed for name in _strata_in(term)))
        if stratifying and not strata:
            raise InputError(f"In {formula!r}, strata() serves only a Cox model's own formula.")
        used = _used_columns(table, _columns(parsed))
        kept = [term for term in parsed if not _strata_in(term)]
        learnt: dict[str, Any] = {}
        frame = _evaluate(_spec(kept), kept, used, learnt, formula)
        names, matrix = list(frame.columns), np.array(frame, dtype=float, order="C")
        terms = {str(term): list(at) for term, at in frame.model_spec.term_indices.items()}
        for term in (term for term, positions in terms.items() if not positions):
            raise InputError(f"Term {term!r} is constant; remove it from the formula.")
        if len(set(names)) < sum(map(len, terms.values())):
            raise InputError(f"Two columns of {formula!r} get one name; rename a covariate.")
        check_full_rank(matrix, names)
        return cls(formula, names, matrix, terms, used, stratifying, kept, learnt, frame.model_spec)

    @property
    def columns(self) -> list[str]:
        """The table's columns that it reads, those of the strata included."""
        return list(self.table.columns)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new rows, with the categories and scalings learnt."""
        used = _used_columns(table, _columns(self._terms))
        for name in used:  # a model that was saved with times as categories keeps them so
            if is_time(used[name]) and isinstance(self.table[name].dtype, pd.CategoricalDtype):
                used[name] = used[name].astype(str).astype("category")
        frame = _evaluate(self._spec, self._terms, used, self._learnt, self.formula)
        return np.array(frame, dtype=float, order="C")

    def strata_of(self, table: pd.DataFrame) -> pd.Index | None:
        """Return each row's stratum, like ``"sex=f, site=2"``, or None without strata."""
        if not self.strata:
            return None

        def spelt(value: Any) -> Any:  # a column with a gap holds 2.0 where another holds 2
            return int(value) if isinstance(value, float) and value.is_integer() else value

        used = _used_columns(table, self.strata)
        used = used.assign(**{name: as_categories(used[name]) for name in used})
        parts = [[f"{name}={spelt(value)}" for value in used[name].tolist()] for name in used]
        return pd.Index(list(map(", ".join, zip(*parts, strict=True))), name="stratum")
