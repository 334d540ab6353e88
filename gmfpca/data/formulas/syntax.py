"""From a formula's text to its terms, each a product of factors."""

import ast
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from gmfpca.data.formulas.expressions import checked_tree
from gmfpca.errors import InputError
from gmfpca.spelling import option

QUOTED = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""", re.S)
_R_SPELLINGS = {"^": "**", "%%": "%", "Boundary.knots": "boundary_knots"}
_MOST_PRODUCTS = 20_000  # that the operators may expand to; (a + ... + z)^3 makes 17,576


@dataclass(frozen=True)
class Factor:
    """A column, or an expression in columns."""

    label: str  # as coefficients are named
    tree: ast.expr  # checked; each name in it that is not called is a column of the table

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands."""
        return isinstance(self.tree, ast.Name)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        nodes = list(ast.walk(self.tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]


# Its factors, and numbers that scale it. The intercept is ("1",).
Term = tuple[Factor | str, ...]


class _Quotes:
    """A formula whose quoted names and strings are set aside, so that none is read as syntax."""

    def __init__(self, formula: str) -> None:
        self.mark = "_q"
        while self.mark in formula:
            self.mark += "q"
        self.aside: dict[str, str] = {}
        self.rest = QUOTED.sub(self._set_aside, formula)

    def _set_aside(self, quoted: re.Match[str]) -> str:
        name = f"{self.mark}{len(self.aside)}_"
        self.aside[name] = quoted[0]
        return f" {name} "

    def restored(self, text: str) -> str:
        """Put the quoted parts back in a label, which is never parsed again."""

        def spelt(name: re.Match[str]) -> str:
            quoted = self.aside.get(name[0], name[0])
            return repr(ast.literal_eval(quoted)) if quoted[0] in "'\"" else quoted

        return re.sub(rf"{self.mark}\d+_", spelt, text)


def _factor(token: Any, quotes: _Quotes, names: Collection[str], argument: str) -> Factor:
    text, tree = token.token.strip(), ast.Name(token.token)
    if token.kind is token.Kind.NAME:
        label = quotes.aside.get(text, f"`{text}`")
        if label[0] != "`":
            raise SyntaxError(f"{label} is a string; put `backticks` around a column's name")
        return Factor(label[1:-1], checked_tree(tree, quotes.aside, names, argument, label))
    for in_r, in_python in _R_SPELLINGS.items():
        text = text.replace(in_r, in_python)
    parsed = ast.parse(text, mode="eval").body
    label = quotes.restored(ast.unparse(parsed))
    return Factor(label, checked_tree(parsed, quotes.aside, names, argument, label))


def _products(node: Any) -> float:
    """Bound the number of products that a tree of formulaic's operators expands to."""
    if not hasattr(node, "operator"):
        return 1
    counts, symbol = [_products(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        count = max(counts[0], 2) ** min(int(str(node.args[1])), 64)
    else:
        count = sum(counts) + (counts[0] * counts[1] if symbol in "*:" else 0)
    if count > _MOST_PRODUCTS:
        raise SyntaxError(f"it expands to more than {_MOST_PRODUCTS:,} terms")
    return count


def _terms(formula: str, names: Collection[str], argument: str) -> list[Term]:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    quotes, given = _Quotes(formula.strip().removeprefix("~")), option(argument, formula)
    stand_ins: dict[str, str] = {}  # by what a factor computes, so that age and AGE are one
    factors: dict[str, Factor] = {}
    skeleton = []
    tokens = list(tokenize(quotes.rest))
    signs = "".join(token.token for token in tokens if token.kind is token.Kind.OPERATOR)
    if "~" in signs:
        raise InputError(f"{given}: give the right side only, like 'a + b'.")
    if "|" in signs:
        raise InputError(f"{given}: random effects belong in fui().")
    for token in tokens:
        text = token.token
        if token.kind in (token.Kind.NAME, token.Kind.PYTHON):
            factor = _factor(token, quotes, names, argument)
            text = stand_ins.setdefault(ast.dump(factor.tree), f"x{len(stand_ins)}")
            factors.setdefault(text, factor)
        elif not re.fullmatch(r"[-+*/:^()]+|[0-9]+\.?[0-9]*|\.[0-9]+|in", text):
            raise SyntaxError(f"{text!r} is not an operator of formulas")
        skeleton.append("%in%" if text == "in" else text)
    _products(DefaultFormulaParser().get_ast(" ".join(skeleton)))
    expanded: Any = Formula(" ".join(skeleton))
    return [tuple(factors.get(part.expr, part.expr) for part in term.factors) for term in expanded]


def parse(formula: Any, names: Collection[str], argument: str = "formula") -> list[Term]:
    """Expand a right-hand side over the columns ``names`` into terms, main effects first."""
    from formulaic.errors import FormulaicError

    given = option(argument, formula)
    if not isinstance(formula, str):
        raise InputError(f"{given}: give the right side only, as text like 'age + sex'.")
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            return _terms(formula, names, argument)
    except InputError:
        raise
    except (RecursionError, MemoryError):  # the latter is how Python's parser says the same
        raise InputError(f"{given[:200]} is nested too deeply to be parsed.") from None
    except (FormulaicError, SyntaxError, ValueError, TypeError, StopIteration) as error:
        reason = str(getattr(error, "msg", error)).partition("\n")[0]
        raise InputError(f"{given} cannot be parsed: {reason}") from error
