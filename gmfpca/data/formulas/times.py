"""Dates and durations in a formula, which are neither numbers nor categories until it says so."""

from typing import Any

import numpy as np
import pandas as pd

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}
UNITS["years"] = 31_557_600  # 365.25 days


def is_time(value: Any) -> bool:
    """Tell whether a value is a column of dates or durations."""
    return getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m")


def as_times(column: pd.Series) -> pd.Series:
    """Give Python's dates and durations pandas' types, and leave any other column as it is."""
    kind = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column, utc=getattr(column.iloc[0], "tzinfo", None) is not None)
    return pd.to_timedelta(column) if kind in ("timedelta", "timedelta64") else column


def as_categories(value: Any) -> Any:
    """Return dates or durations as categories, and anything else as it is."""
    if not is_time(value):
        return value
    codes, times = pd.factorize(pd.Series(value), sort=True)
    # Each is spelt on its own, so that a new table spells it the same.
    names = [str(time).removesuffix(" 00:00:00") for time in times]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(names)), name=value.name)


def no_number(value: Any, label: str | None = None) -> TypeError:
    """Return the error for dates or durations that stand where a number must."""
    name = label or str(getattr(value, "name", None) or "x")
    what, span = ("durations", name) if value.dtype.kind == "m" else ("dates", f"{name} - start")
    start = ", where start is a column or a date like '2024-01-31'," * (what == "dates")
    return TypeError(
        f"{name} holds {what}. For a number write days({span}){start} or use "
        f"{', '.join(unit for unit in UNITS if unit != 'days')}; for categories, factor({name})."
    )


def _dates(value: Any) -> Any:
    """Read dates that are text, as those of a CSV file are."""
    if is_time(value):
        return value
    text = value if isinstance(value, str) else pd.Series(np.asarray(value)).astype(str)
    if not pd.Series(text).str.match(r"\d{4}-\d\d-\d\d").all():
        raise TypeError("only numbers, durations and dates like 2024-01-31 can be subtracted")
    return pd.to_datetime(text, format="ISO8601")


def difference(later: Any, earlier: Any) -> Any:
    """Subtract dates or durations."""
    return _dates(later) - _dates(earlier)


def in_unit(unit: str, value: Any) -> np.ndarray:
    """Return durations as numbers."""
    if not is_time(value):
        raise TypeError(f"{unit}() takes a duration, or a difference like date - '2024-01-31'")
    if value.dtype.kind == "M":
        raise no_number(value)
    return (pd.Series(value).dt.total_seconds() / UNITS[unit]).to_numpy(float)
