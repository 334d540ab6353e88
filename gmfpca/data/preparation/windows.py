"""A part of the grid, which may run through midnight."""

import datetime as dt
import re
from numbers import Real
from typing import Any

import numpy as np

from gmfpca.data.cells import MINUTES_A_DAY, LabelledCells
from gmfpca.data.preparation.days import next_days
from gmfpca.data.preparation.values import unbroadcast
from gmfpca.data.rounding import as_written, epsilon_of, slack
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword

_ROUNDING = 1e-3  # of the grid's smallest step, so that 0.3 finds 0.1 * 3


def position(given: Any) -> float:
    """Return a number as it is, and a clock time in minutes after midnight."""
    if isinstance(given, Real) and not isinstance(given, bool) and not np.isnan(float(given)):
        return as_written(given)
    text = given.isoformat() if isinstance(given, dt.time) else str(given).strip()
    if clock := re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", text):
        minutes = 60 * int(clock[1]) + int(clock[2]) + float(clock[3] or 0) / 60
        if minutes <= MINUTES_A_DAY:
            return minutes
    raise InputError(f"{given!r} is neither a number nor a time from '00:00' to '24:00'.")


def _limits(curves: LabelledCells, start: Any, end: Any) -> tuple[float, float]:
    """Return the window on the grid; that of a night ends beyond the day's minutes."""
    low, high, grid = position(start), position(end), curves.grid
    by_the_clock = not (isinstance(start, Real) and isinstance(end, Real))
    if by_the_clock and not curves.time_of_day:
        raise InputError(
            f"The grid, from {grid[0]:g} to {grid[-1]:g}, is not known to be time of day; give "
            "positions on it, or build the curves with time_of_day=True."
        )
    if curves.time_of_day and high <= low:
        high += MINUTES_A_DAY
    if by_the_clock and (grid[0], grid[-1]) == (1, MINUTES_A_DAY):  # minute 1 starts at midnight
        return low + 1, high + 1
    if by_the_clock and low < grid[0] and low + MINUTES_A_DAY <= grid[-1]:  # a night's grid
        return low + MINUTES_A_DAY, high + MINUTES_A_DAY
    return low, high


def _mornings(curves: LabelledCells, day: Any) -> tuple[np.ndarray, str]:
    following, column = next_days(curves, day)
    if (following >= 0).any():
        return following, f" of the next day, by {column}"
    if day is not False:
        warn(
            "No curve is known to be the day after another, so each evening goes on with its own "
            f"day's morning; name a column of dates or day numbers with {keyword('day')}."
        )
    return np.arange(len(curves)), " of the same day"


def window_slices(curves: LabelledCells, start: Any, end: Any) -> tuple[slice, slice]:
    """Return the window's points before midnight, and those after it."""
    grid, (low, high) = curves.grid, _limits(curves, start, end)
    step = np.diff(grid).min(initial=1)
    reach = grid + _ROUNDING * step + slack(grid, step, epsilon_of(grid))
    today = slice(*np.searchsorted(reach, [low, high]))
    wraps = curves.time_of_day and np.ptp(grid) < MINUTES_A_DAY and np.isfinite(high)
    tomorrow = slice(*np.searchsorted(reach + MINUTES_A_DAY, [low, high if wraps else low]))
    if not len(grid[today]) + len(grid[tomorrow]):
        raise InputError(
            f"No grid point lies from {start} to {end}; they run from {grid[0]:g} to {grid[-1]:g}."
        )
    if tomorrow.stop > max(tomorrow.start, today.start):
        raise InputError(
            f"The window from {start} to {end} is beyond the limit of a day, {MINUTES_A_DAY:,} "
            "minutes, so the same minutes would stand in two curves; shorten it."
        )
    return today, tomorrow


def between(curves: LabelledCells, start: Any, end: Any, day: Any) -> tuple[str, dict[str, Any]]:
    """Return a description of the window, and the grid and the cells within it."""
    today, tomorrow = window_slices(curves, start, end)
    points = np.concatenate([curves.grid[today], curves.grid[tomorrow] + MINUTES_A_DAY])
    overnight = tomorrow.stop > tomorrow.start
    following, note = _mornings(curves, day) if overnight else (np.empty(0, int), "")
    changes: dict[str, Any] = {"grid": points}
    for name in ("values", "trials", "exposure"):
        if (cells := getattr(curves, name)) is None:
            continue
        if not overnight:
            changes[name] = cells[:, today] if name == "values" else unbroadcast(cells[:, today])
            continue
        changes[name] = np.hstack([cells[:, today], cells[following, tomorrow]])
    if (following < 0).any():
        values = changes["values"] = changes["values"].astype(np.result_type(curves.values, "f4"))
        values[following < 0, today.stop - today.start :] = np.nan
        note += f"; {np.sum(following < 0):,} curves have none"
    return f"Points from {start} to {end}{note}", changes
