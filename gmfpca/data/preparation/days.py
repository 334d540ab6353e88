"""Which curve is the day after which."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, matching
from gmfpca.data.cells import LabelledCells
from gmfpca.errors import InputError
from gmfpca.spelling import option

_WEEK = 7
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _day_of(label: Any) -> tuple[str, int] | None:
    """Return a label's kind, and its number among the days of that kind."""
    if isinstance(label, dt.date):
        return "date", label.toordinal()
    text = str(label).strip().lower()
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        date = pd.to_datetime(text, errors="coerce")
        return None if pd.isna(date) else ("date", date.toordinal())
    if numbered := re.fullmatch(r"(?:day|d)?[ _]?(-?\d{1,9})(\.0)?", text):
        return "number", int(numbered[1])
    named = [k for k, name in enumerate(_WEEKDAYS) if len(text) > 1 and name.startswith(text)]
    return ("weekday", named[0]) if named else None


def _days_in(column: pd.Series) -> tuple[str, np.ndarray] | None:
    codes, labels = pd.factorize(column)
    days = [day for label in labels if (day := _day_of(label))]
    if codes.min() < 0 or len(days) < len(labels) or len({kind for kind, _ in days}) > 1:
        return None
    return days[0][0], np.array([number for _, number in days])[codes]


def _across_weeks(kind: str, day: np.ndarray, recording: np.ndarray) -> np.ndarray:
    """Count weekdays on into the next week, as in 5, 6, 7, 1, 2; the rows give their order."""
    by_recording = pd.Series(day).groupby(recording)
    week = (by_recording.diff() <= 0).groupby(recording).cumsum().to_numpy()
    running_day = day + _WEEK * week
    within_a_week = np.all(running_day - by_recording.transform("first") < _WEEK)
    could_be_weekdays = day.min() >= 0 and day.max() <= _WEEK and np.ptp(day) < _WEEK
    return running_day if kind == "weekday" or (could_be_weekdays and within_a_week) else day


def _candidates(curves: LabelledCells) -> list[Any]:
    """List the columns that may tell the day, the surest first."""
    table, visits = curves.table, list(curves.visit_columns)
    named = [*visits, *matching(curves.covariates.columns, "date")]
    dated = [name for name in named if (_days_in(table[name]) or [""])[0] == "date"]
    # Visits that were only numbered in order hide the gaps that a column of days shows.
    days = matching(curves.covariates.columns, "day") if visits == ["visit"] else []
    return [*dated, *days, visits[-1]]


def _next_rows(curves: LabelledCells, name: Any) -> np.ndarray | None:
    if (found := _days_in(curves.table[name])) is None:
        return None
    kind, day = found
    recording = curves.subject.factorize()[0]
    if kind != "date" and name in curves.visit_columns:  # days start again in each wave
        for _, wave in curves.visit_columns.drop(columns=name).items():
            recording = pd.factorize(recording * len(day) + pd.factorize(wave)[0])[0]
    day = day if kind == "date" else _across_weeks(kind, day, recording)
    days = pd.MultiIndex.from_arrays([recording, day])
    if days.has_duplicates:
        return None
    return days.get_indexer(pd.MultiIndex.from_arrays([recording, day + 1]))


def next_days(curves: LabelledCells, day: Any) -> tuple[np.ndarray, Any]:
    """Return the row of each curve's next day, or -1, and the column that told, if one did."""
    if day is None or day is False:
        names = [] if day is False else _candidates(curves)
    else:
        names = [find_column(curves.table.columns, day, "day")]
    for name in names:
        if (rows := _next_rows(curves, name)) is not None:
            return rows, name
    if day is None or day is False:
        return np.full(len(curves), -1), None
    raise InputError(
        f"{option('day', day)} must hold dates, day numbers or weekdays, none missing and none "
        "twice for a subject."
    )


def in_order(following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows with each day before its next, and where a run of such days starts."""
    first = np.ones(len(following), bool)
    first[following[following >= 0]] = False
    order, after = [], following.tolist()
    for row in np.flatnonzero(first).tolist():
        while row >= 0:
            order.append(row)
            row = after[row]
    return np.array(order), first[order]
