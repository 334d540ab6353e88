"""Events at irregular times, counted in epochs. An epoch without one holds zero."""

import math
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type, find_column
from gmfpca.data.cells import MINUTES_A_DAY, LabelledCells, with_steps
from gmfpca.data.preparation.record import Step
from gmfpca.data.preparation.windows import position
from gmfpca.data.reading.cells import place, to_numbers
from gmfpca.data.reading.dates import DAY, MINUTE
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.names import tidy_grid
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.shapes.midnight import through_midnight, with_next_dates
from gmfpca.data.reading.shapes.points import check_size, refuse_stray_time
from gmfpca.data.reading.shapes.rows import group_codes, label_columns, other_columns
from gmfpca.data.reading.shapes.times import read_times
from gmfpca.data.reading.tables.loading import Table, plain_frame
from gmfpca.data.rounding import whole_steps
from gmfpca.errors import InputError, warn
from gmfpca.spelling import option


def _window(window: Any, by_the_clock: bool) -> tuple[float, float]:
    if not isinstance(window, list | tuple | np.ndarray) or len(window) != 2:
        raise InputError(f"{option('window', window)}: give a start and an end, like (0, 2.5).")
    if not by_the_clock and any(isinstance(edge, str) for edge in window):
        raise InputError(f"{option('window', window)}: the times are numbers, so give numbers.")
    start, end = map(position, window)
    end += MINUTES_A_DAY * (by_the_clock and end <= start)
    if not 0 < end - start <= (MINUTES_A_DAY if by_the_clock else np.finfo(float).max):
        raise InputError(f"{option('window', window)} must end after it starts, within one day.")
    return start, end


def _span(
    events: pd.DataFrame, time: np.ndarray, step: float, epsilon: float
) -> tuple[float, float]:
    """Return the whole steps that hold every event."""
    distinct, first = np.unique(time, return_index=True)
    # Each counts once: times of events are not expected to repeat, as those of a grid do.
    refuse_stray_time(distinct, np.ones(len(distinct), int), lambda at: place(events, first[at]))
    low, high = whole_steps(distinct[[0, -1]], 0, step, epsilon)
    return low * step, (high + 1) * step


def _n_steps(start: float, end: float, options: Options) -> int:
    steps = (end - start) / options.step_length
    check_size(1, int(min(steps, 1e18)))
    if not math.isclose(steps, round(steps), rel_tol=1e-7):
        raise InputError(
            f"{option('step', options.step)} does not divide the window from {start:g} to {end:g}."
        )
    return round(steps)


def _warn_of_empty_days(labels: pd.DataFrame, day: pd.Series) -> None:
    days = day.groupby(group_codes(labels))
    empty = int(((days.max() - days.min()).dt.days + 1 - days.nunique()).sum())
    if empty:
        warn(f"{empty:,} days without any event are taken to be unrecorded, and get no curve.")


def _constant_columns(table: pd.DataFrame, curve: np.ndarray) -> pd.DataFrame:
    by_curve = table.groupby(curve)
    return by_curve.first().loc[:, (by_curve.nunique().max() <= 1).to_numpy()]


def cells_from_events(frame: pd.DataFrame, window: Any, **given: Any) -> LabelledCells:
    """Count or sum a table's events; see `Curves.from_events`."""
    check_type(frame, "frame", pd.DataFrame, "a pandas DataFrame with a row for each event")
    frame, options = plain_frame(frame), Options(**given)
    subject, visit = label_columns(frame, options)
    timing = [find_column(frame.columns, name, "time") for name in listed(options.time)]
    value = [find_column(frame.columns, name, "value") for name in listed(options.value)]
    timed = frame[timing].notna().any(axis=1).to_numpy()
    if not subject or options.step is None or not timed.any():
        raise InputError("from_events needs a subject, a step, and an event with a time.")
    events = frame[timed]
    times = read_times(Source(Table(events, "."), options))
    by_the_clock, time, step = times.kind != "numbers", times.time, options.step_length
    if options.step_has_unit and not by_the_clock:
        raise InputError(f"{option('step', options.step)}: give a number, in the times' own unit.")
    labels = frame[[*subject, *visit]]
    if times.kind == "timestamps":
        time = with_next_dates(time, group_codes(labels[timed]), lambda row: place(events, row))
    elif by_the_clock and window is None:
        time = through_midnight(time, group_codes(labels[timed]))
    if window is not None:
        start, end = _window(window, by_the_clock)
    elif times.kind == "timestamps" or (by_the_clock and time.max() < MINUTES_A_DAY):
        start, end = 0, MINUTES_A_DAY
    else:
        start, end = _span(events, time, step, times.epsilon)
    n_points = _n_steps(start, end, options)
    overnight = by_the_clock and window is not None and (start < 0 or end > MINUTES_A_DAY)
    if times.kind == "timestamps":
        for row in np.flatnonzero(~timed)[:1]:
            raise InputError(f"The event in {place(frame, row)} has no time; give it or remove it.")
        day = (time - overnight * round(start * MINUTE)) // DAY
        time = (time - day * DAY) / MINUTE
        date = pd.Series(day.astype("datetime64[D]").astype("datetime64[s]"), frame.index)
        _warn_of_empty_days(labels, date)
        labels = labels.assign(**{"calendar date" if "date" in labels else "date": date})
    elif overnight:
        time = time + MINUTES_A_DAY * (time < start)
        time = time - MINUTES_A_DAY * (start < 0) * (time >= start + MINUTES_A_DAY)

    if labels.shape[1] == len(subject):
        labels = labels.assign(visit=1)
    curve, point = group_codes(labels), np.full(len(time), -1.0)
    near = (time > start - step) & (time < end)  # the others' precision does not matter
    if near.any():
        point[near] = whole_steps(time[near], start, step, times.epsilon)
    first, inside = np.unique(curve, return_index=True)[1], (point >= 0) & (point < n_points)
    if not inside.any():
        raise InputError(
            f"No event lies in {option('window', window)}; they run from {time.min():g} to "
            f"{time.max():g}."
        )
    check_size(len(first), n_points)
    cell = curve[timed][inside] * n_points + point[inside].astype(np.int64)
    weights = to_numbers(events[value[0]], ".")[inside] if value else None
    others = other_columns(frame, [*labels, *times.columns, *value])
    curves = LabelledCells(
        np.bincount(cell, weights, len(first) * n_points).reshape(-1, n_points),
        labels.iloc[first, : len(subject)],
        labels.iloc[first, len(subject) :],
        grid=tidy_grid(start + step * np.arange(n_points)),
        covariates=_constant_columns(others, curve),
        time_of_day=by_the_clock,
    )
    text = f"{inside.sum():,} events in steps of {step:g}; {np.sum(~inside):,} outside the window"
    counted = Step("from_events", text, curves.subject.nunique(), len(curves), 0)
    return with_steps(curves, (counted,))
