"""The one parser of fixed-effect formulas, on formulaic."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column
from gmfpca.errors import InputError
from gmfpca.spelling import either, option

# Formulas are saved with fits, so they may compute on columns but never run arbitrary code.
_FUNCTIONS = {"C", "I", "Q", "bs", "cr", "cc", "center", "scale", "standardize", "poly"}
_NUMPY = {"log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "tanh", "where"}
_NUMPY |= {"minimum", "maximum", "clip", "floor", "ceil", "round", "square", "power", "isin", "pi"}
_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_ATTRIBUTES = {f"np.{name}" for name in _NUMPY} | {f"contr.{name.lower()}" for name in _CODINGS}
_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _columns_in(expression: str) -> list[str]:
    """Return the columns that a term's Python expression uses, refusing anything unsafe."""
    quoted = re.findall(r"`([^`]*)`", expression)
    callable_names = _FUNCTIONS | _NUMPY | _CODINGS | _ATTRIBUTES
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "0", expression), mode="eval")))
    not_columns = set()
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in callable_names:
            not_columns.add(node.func)
            if ast.unparse(node.func) == "Q":
                quoted += [str(ast.literal_eval(argument)) for argument in node.args]
        elif isinstance(node, ast.Attribute) and ast.unparse(node) in _ATTRIBUTES:
            not_columns.add(node.value)
        elif not isinstance(node, _SYNTAX):
            raise InputError(
                f"{expression!r} is not supported in a formula; add it as a covariate column, "
                "or put `backticks` around a column name with dots or spaces."
            )
    return quoted + [n.id for n in nodes if isinstance(n, ast.Name) and n not in not_columns]


def _operators(formula: str) -> str:
    """Return a formula without its quoted names, its strings and its functions' arguments."""
    formula = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\{[^}]*\}", "x", formula)
    kept, depth = [], 0
    for before, character in zip(" " + formula, formula, strict=False):
        depth += character == "(" and (depth > 0 or before.isalnum() or before == "_")
        kept.append("" if depth else character)
        depth -= character == ")" and depth > 0
    return "".join(kept).strip()


def _used_columns(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    table = table.rename(columns=str).reset_index(drop=True)
    for name in columns:
        if name not in table.columns:
            table[name] = table[find_column(table.columns, name, "formula")]
        missing = table[name].isna().to_numpy()
        if missing.any():
            raise InputError(
                f"Covariate {name!r} is missing in {missing.sum()} rows, first in row "
                f"{missing.argmax()}; fill it in, or "
                + either(f"select curves[curves.table[{name!r}].notna()].", "remove those rows.")
            )
    used = table[columns].copy()
    for name, column in used.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            used[name] = column.cat.remove_unused_categories()
        elif not pd.api.types.is_numeric_dtype(column):
            column = column.infer_objects()
            numeric = pd.api.types.is_numeric_dtype(column)
            used[name] = column if numeric else column.astype(str).astype("category")
    return used


def _evaluate(spec: Any, table: pd.DataFrame, formula: str) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    context = {name: getattr(np, name) for name in _NUMPY if name not in table.columns}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(table, context=context)
    except DataMismatchWarning as error:
        raise InputError(
            f"Formula {formula!r} meets a category that the fit never saw; recode it. "
            f"{str(error).split('. ')[0]}."
        ) from error
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Formula {formula!r} cannot be evaluated: {error}") from error
    bad = np.argwhere(~np.isfinite(np.asarray(matrix, dtype=float)))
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
    norms = np.linalg.norm(matrix, axis=0)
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
    columns: list[str]  # the table's columns that it reads
    matrix: np.ndarray  # rows x names, for the table it was learnt from
    terms: dict[str, list[int]]  # each term's positions in names
    _spec: Any

    @classmethod
    def learn(cls, formula: str | None, table: pd.DataFrame) -> "FixedDesign":
        """Parse a right-hand side such as ``"age + gender"``; None means an intercept alone."""
        from formulaic import Formula, ModelSpec
        from formulaic.errors import FormulaicError

        formula = "1" if formula is None else formula
        if not isinstance(formula, str) or "~" in _operators(formula)[1:]:
            raise InputError(
                f"{option('formula', formula)}: give the right side only, like 'age + sex'."
            )
        if "|" in _operators(formula):
            raise InputError(f"{option('formula', formula)}: random effects belong in fui().")
        try:
            parsed = Formula(formula.strip().removeprefix("~"))
            columns = []
            for factor in (factor for term in parsed for factor in term.factors):
                method = factor.eval_method.value
                columns += [factor.expr] if method == "lookup" else []
                columns += _columns_in(factor.expr) if method == "python" else []
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{option('formula', formula)} cannot be parsed: {reason}") from error
        columns = list(dict.fromkeys(columns))
        spec = ModelSpec(formula=parsed, na_action="ignore")
        frame = _evaluate(spec, _used_columns(table, columns), formula)
        names, matrix = list(frame.columns), np.array(frame, dtype=float, order="C")
        terms = {str(term): list(at) for term, at in frame.model_spec.term_indices.items()}
        # formulaic keys columns by name, so this one would overwrite the column of ones.
        if "Intercept" in terms:
            raise InputError("A covariate named 'Intercept' must be written as I(Intercept).")
        for term in (term for term, positions in terms.items() if not positions):
            raise InputError(f"Term {term!r} is constant; remove it from the formula.")
        check_full_rank(matrix, names)
        return cls(formula, names, columns, matrix, terms, frame.model_spec)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the same columns for new rows, with the categories and scalings learnt."""
        frame = _evaluate(self._spec, _used_columns(table, self.columns), self.formula)
        return np.array(frame, dtype=float, order="C")
