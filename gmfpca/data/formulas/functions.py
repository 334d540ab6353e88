"""All the functions that a formula can call."""

import inspect
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from gmfpca.data.formulas import times

STRATA = "strata"
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "np.pi": np.pi}
_REAL = ("log1p", "log2", "log10", "exp", "sqrt", "sin", "cos", "tanh")
_CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_LEARNING = ("center", "scale", "standardize", "poly", "bs", "ns", "cr", "cc")
_ON_CATEGORIES = ("factor", "C", "isin", "np.isin")
_MOST_BASIS_COLUMNS = 100  # of one spline or polynomial; a handful is usual
_EXACT_BELOW = 2.0**53  # doubles hold every whole number up to here


def one_column(value: Any) -> Any:
    """Refuse several columns, which NumPy would pair with another operand's rows."""
    if isinstance(value, dict) or np.ndim(value) > 1:
        raise TypeError("a spline or a polynomial cannot be computed with; use it as a term")
    return value


def _reals(value: Any) -> np.ndarray:
    if times.is_time(value):
        raise times.no_number(value)
    if np.asarray(one_column(value)).dtype.kind not in "biuf" and not isinstance(value, int):
        raise TypeError("arithmetic needs numbers, and this has text")
    return np.asarray(value, dtype=float)


def on_reals(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute in doubles, whatever narrow type a file gave a column."""
    return lambda *values: function(*map(_reals, values))


def unbounded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compute without overflow. Whole numbers stay whole, since they may label categories."""

    def compute(*values: Any) -> Any:
        result = on_reals(function)(*values)
        whole = all(np.asarray(value).dtype.kind in "biu" for value in values)
        if whole and np.all((np.abs(result) < _EXACT_BELOW) & (result == np.round(result))):
            result = result.astype(np.int64)
        return result.item() if result.ndim == 0 else result

    return compute


def subtract(left: Any, right: Any) -> Any:
    """Subtract numbers, dates or durations."""
    if all(isinstance(v, int) or np.asarray(v).dtype.kind in "biuf" for v in (left, right)):
        return unbounded(operator.sub)(left, right)
    return times.difference(left, right)


def logical(function: Callable[..., Any]) -> Callable[..., Any]:
    """Combine booleans or integers bit by bit; a float counts as true unless it is zero."""

    def bits(value: Any) -> np.ndarray:
        return np.asarray(value) if np.asarray(value).dtype.kind in "bi" else _reals(value) != 0

    return lambda *values: function(*map(bits, values))


def negation(value: Any) -> np.ndarray:
    """Return "not", of 0/1 numbers as well as of booleans."""
    return _reals(value) == 0


def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Any:
    """Return the columns of R's ``ns``: cubic B-splines, straight beyond the boundary knots."""
    from formulaic.materializers.types import FactorValues

    x = _reals(x)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.atleast_1d(knots))
        if not np.all(np.diff([low, *inner, high]) > 0):
            raise ValueError("its knots coincide or lie beyond the values; lower df, or give knots")
        edges = np.array([*[low] * 4, *inner, *[high] * 4], dtype=float)
        kept = np.eye(len(inner) + 4)[:, int(not intercept) :]
        curvature = BSpline(edges, kept, 3)([low, high], 2)
        straight_at_ends = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        _state["spline"] = BSpline(edges, kept @ straight_at_ends, 3)
    spline = _state["spline"]
    inside = np.clip(x, spline.t[0], spline.t[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return FactorValues(
        dict(enumerate(basis.T, 1)), kind="numerical", spans_intercept=intercept, drop_field=1
    )


def _with_constant(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Have a basis that adds up to one give up a column to the intercept, as categories do."""
    from formulaic.materializers.types import FactorValues

    def basis(x: Any, df: Any = None, *more: Any, _state: dict[str, Any], **options: Any) -> Any:
        columns = spline(x, df, *more, _state=_state, **options)
        return FactorValues(columns, spans_intercept=_state["constraints"] is None, drop_field=1)

    return basis


def _b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    *more: Any,
    _state: Any,
    **given: Any,
) -> Any:
    """Return formulaic's ``bs``, under R's names for its options too."""
    from formulaic.transforms import basis_spline

    if "boundary_knots" in given:
        given["lower_bound"], given["upper_bound"] = sorted(given.pop("boundary_knots"))
    if "intercept" in given:
        given["include_intercept"] = given.pop("intercept")
    knots = None if knots is None else np.sort(np.atleast_1d(knots))
    return basis_spline(x, df, knots, degree, *more, _state=_state, **given)


def _logarithm(x: Any, base: Any = np.e) -> Any:
    return np.log(_reals(x)) / np.log(_reals(base))


def _inputs_only(function: Any) -> Callable[..., Any]:
    """Refuse the further argument that NumPy would write its result into."""

    def compute(*values: Any) -> Any:
        if len(values) != function.nin:
            raise TypeError(f"{function.__name__} takes {function.nin} arguments")
        return function(*values)

    return compute


@cache
def table() -> dict[str, Callable[..., Any]]:
    """Return the functions by their names in formulas."""
    from formulaic.transforms import TRANSFORMS

    arrays = {name: on_reals(_inputs_only(getattr(np, name))) for name in _REAL}
    for name in ("abs", "square", "power", "minimum", "maximum", "floor", "ceil"):
        arrays[name] = unbounded(_inputs_only(getattr(np, name)))
    arrays |= {
        "log": _logarithm,
        "round": lambda a, decimals=0: np.round(a, decimals),
        "clip": lambda a, a_min=None, a_max=None: np.clip(*map(one_column, (a, a_min, a_max))),
        "where": lambda test, yes, no: np.where(*map(one_column, (test, yes, no))),
        "isin": np.isin,
    }
    codings = {name.lower(): getattr(TRANSFORMS["contr"], name.lower()) for name in _CODINGS}
    borrowed = ("C", "I", "center", "scale", "standardize", *_CODINGS)
    return {
        **arrays,
        **{f"np.{name}": function for name, function in arrays.items()},
        **{name: TRANSFORMS[name] for name in borrowed},
        **{f"contr.{name}": coding for name, coding in codings.items()},
        **{name: _with_constant(TRANSFORMS[name]) for name in ("cr", "cc")},
        "poly": partial(_polynomial, TRANSFORMS["poly"]),
        **{unit: partial(times.in_unit, unit) for unit in times.UNITS},
        "bs": _b_spline,
        "ns": _natural_spline,
        "factor": lambda x, levels=None: TRANSFORMS["C"](x, levels=levels),
        "c": lambda *values: list(values),
    }


def _polynomial(poly: Any, x: Any, degree: int = 1, raw: bool = False, *, _state: Any) -> Any:
    return poly(_reals(x), degree, raw, _state=_state)


def call(name: str, values: list[Any], options: dict[str, Any], state: dict[str, Any]) -> Any:
    """Call a function; one that learns from its first table keeps that in ``state``."""
    function = table()[name]
    if name in _ON_CATEGORIES:
        values = list(map(times.as_categories, values))
    elif name != "I" and name not in times.UNITS:
        for value in filter(times.is_time, [*values, *options.values()]):
            raise times.no_number(value)
    if name in _LEARNING:
        options = options | {"_state": state}
        given = inspect.signature(function).bind(*values, **options).arguments
        if max(given.get("df") or 0, given.get("degree") or 0) > _MOST_BASIS_COLUMNS:
            raise ValueError(f"{name}() makes at most {_MOST_BASIS_COLUMNS} columns")
    return function(*values, **options)


def canonical(column: pd.Series) -> pd.Series:
    """Return a complete column as booleans, 64-bit numbers, times or the categories that occur."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    column = times.as_times(column).infer_objects()
    if times.is_time(column):
        return column
    if column.dtype.kind not in "biuf":
        return column.astype(str).astype("category")
    if column.dtype.kind == "b":
        return column.astype(bool)
    whole = column.dtype.kind in "iu" and not (column > np.iinfo(np.int64).max).any()
    return column.astype(np.int64 if whole else float)
