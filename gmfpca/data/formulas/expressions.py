"""The expressions inside a formula: which trees are allowed, and an interpreter of them."""

import ast
import operator
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from gmfpca.arguments import find_column, matching
from gmfpca.data.formulas import functions
from gmfpca.errors import InputError

_BINARY: dict[type, Any] = {
    ast.Add: functions.unbounded(operator.add),
    ast.Sub: functions.subtract,
    ast.Mult: functions.unbounded(operator.mul),
    ast.Pow: functions.unbounded(operator.pow),
    ast.Mod: functions.unbounded(operator.mod),
    ast.FloorDiv: functions.unbounded(operator.floordiv),
    ast.Div: functions.on_reals(operator.truediv),
    ast.BitAnd: functions.logical(operator.and_),
    ast.BitOr: functions.logical(operator.or_),
}
_UNARY: dict[type, Any] = {
    ast.USub: functions.unbounded(operator.neg),
    ast.UAdd: functions.unbounded(operator.pos),
    ast.Invert: functions.negation,
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def _dotted(node: ast.expr) -> str | None:
    """Return a name such as ``np.log`` or ``body.mass``, or None for anything else."""
    if isinstance(node, ast.Attribute) and (start := _dotted(node.value)):
        return f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _lacks_brackets(comparison: ast.Compare) -> bool:
    """Tell ``a == 1 & b``, which Python reads as ``a == (1 & b)`` and R does not."""
    ends = ((comparison.left, "col_offset"), (comparison.comparators[0], "end_col_offset"))
    return len(comparison.ops) > 1 or any(
        isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
        and getattr(side, end) == getattr(comparison, end)
        for side, end in ends
    )


def checked_tree(
    tree: ast.expr, quoted: Mapping[str, str], names: Collection[str], argument: str, label: str
) -> ast.expr:
    """Rebuild a tree from what `evaluate` knows, with the table's own spelling of each column.

    ``quoted`` holds the strings and backticked names that some of the tree's names stand for.
    """

    def named(name: str) -> ast.expr:
        if name in quoted and quoted[name][0] != "`":
            return ast.Constant(ast.literal_eval(quoted[name]))
        if name in functions.CONSTANTS and not matching(names, name):
            return ast.Constant(functions.CONSTANTS[name])
        if name.startswith("contr.") and name in functions.table():
            return ast.Call(ast.Name(name), [], [])
        return ast.Name(find_column(names, quoted.get(name, f"`{name}`")[1:-1], argument))

    def rebuilt(node: ast.expr) -> ast.expr:
        match node:
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return named(name)
            case ast.Constant(int() | float() | None):
                return node
            case ast.List(items) | ast.Tuple(items):
                return ast.List([rebuilt(item) for item in items], ast.Load())
            case ast.UnaryOp(sign, operand) if type(sign) in _UNARY:
                return ast.UnaryOp(sign, rebuilt(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _BINARY:
                return ast.BinOp(rebuilt(left), sign, rebuilt(right))
            case ast.Compare() if _lacks_brackets(node):
                raise InputError(f"In {label!r}, bracket each comparison: (a > 1) & (b < 2).")
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                return ast.Compare(rebuilt(left), [sign], [rebuilt(right)])
            case ast.Call(ast.Name("Q"), [ast.Name(name)], []) if name in quoted:
                column = ast.Name(find_column(names, _text(quoted[name]), argument))
                return ast.Call(ast.Name("I"), [column], [])
            case ast.Call(called, arguments, keywords) if (name := _dotted(called)) in (
                *functions.table(),
                functions.STRATA,
            ) and all(each.arg and each.arg[0] != "_" for each in keywords):
                given = [ast.keyword(each.arg, rebuilt(each.value)) for each in keywords]
                return ast.Call(ast.Name(str(name)), [rebuilt(each) for each in arguments], given)
        raise InputError(
            f"{label!r} is not supported in a formula; add it as a covariate column, or put "
            "`backticks` around a column name with spaces or signs."
        )

    return rebuilt(tree)


def _text(quoted: str) -> str:
    return quoted[1:-1] if quoted[0] == "`" else ast.literal_eval(quoted)


def evaluate(node: ast.expr, table: pd.DataFrame, learnt: dict[str, Any]) -> Any:
    """Work out a checked tree; ``learnt`` keeps the scalings and knots of the first table."""

    def value(part: ast.expr) -> Any:
        return evaluate(part, table, learnt)

    def operand(part: ast.expr) -> Any:
        return functions.one_column(value(part))

    match node:
        case ast.Name(name):
            return table[name]
        case ast.Constant(constant):
            return constant
        case ast.List(items):
            return [value(item) for item in items]
        case ast.UnaryOp(sign, right):
            return _UNARY[type(sign)](operand(right))
        case ast.BinOp(left, sign, right):
            return _BINARY[type(sign)](operand(left), operand(right))
        case ast.Compare(left, [sign], [right]):
            return _COMPARISONS[type(sign)](operand(left), operand(right))
        case ast.Call(ast.Name(name), arguments, keywords) if name != functions.STRATA:
            given = {str(each.arg): value(each.value) for each in keywords}
            state = learnt.setdefault(ast.dump(node), {})
            return functions.call(name, [value(each) for each in arguments], given, state)
    raise ValueError("strata() is a term of its own, with columns' names for arguments")
