"""Recognising the exports of ActiLife, Fitabase and NHANES, which need no column names given."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import folded, matching, preview
from gmfpca.errors import InputError
from gmfpca.reading.cells import to_numbers
from gmfpca.reading.dates import MINUTE, first_text, is_date, timestamps
from gmfpca.reading.devices import actilife
from gmfpca.reading.options import Options, listed
from gmfpca.reading.tables.loading import Table

_FITABASE_VALUES = ("Steps", "StepTotal", "Intensity", "TotalIntensity", "METs", "Calories")


@dataclass(frozen=True)
class Source:
    """A table and the roles of its columns, with what its device implies."""

    table: Table
    options: Options
    channels: tuple[Any, ...] = ()  # the device's other measurements, which are no covariates
    dayfirst_hint: bool | None = None
    steady_clock: bool = False  # whether the clock ignores daylight saving
    minutes_of_day: bool = False  # whether a numeric time is in minutes after midnight


def _first(frame: pd.DataFrame, *wanted: str) -> Any:
    names = list(frame.columns)
    return next((name for word in wanted for name in matching(names, word)), None)


def _defaults(options: Options, **defaults: Any) -> Options:
    unset = {role: name for role, name in defaults.items() if getattr(options, role) is None}
    return replace(options, **unset)


def _actilife(table: Table, options: Options) -> Source:
    frame = table.frame
    actilife.epoch_of(table.preamble)
    date, time = _first(frame, "Date"), _first(frame, "Time", "Epoch")
    stamp = _first(frame, "Timestamp", "DateTime", "Date Time")
    if stamp is None and date is not None and time is not None:
        stamp = [date, time]
    if stamp is None:
        stamp = next((n for n in frame if re.search(r"\d:\d", first_text(frame[n]))), None)
        stamp = stamp if stamp is not None and is_date(first_text(frame[stamp])) else None
    if stamp is None:
        stamp = "Timestamp"
        starts = actilife.epoch_starts(table.preamble, len(frame), options.dayfirst)
        frame = frame.assign(Timestamp=starts)
    value = _first(frame, "Axis1", "Axis 1", "Activity") or "Axis1"
    return Source(
        replace(table, frame=frame),
        _defaults(options, time=stamp, value=value),
        channels=tuple(frame.columns),
        dayfirst_hint=actilife.dayfirst_of(table.preamble),
        steady_clock=True,
    )


def _unfold_hours(table: Table, stamp: Any, minutes: list[Any], options: Options) -> Table:
    """Turn Fitabase's rows of an hour, with columns Steps00 to Steps59, into rows of a minute."""
    frame = table.frame
    hours, _ = timestamps(frame[stamp], options.dayfirst, False)
    values = np.column_stack([to_numbers(frame[name], table.decimal) for name in minutes])
    frame = frame.drop(columns=minutes).iloc[np.repeat(np.arange(len(frame)), 60)].copy()
    frame[stamp] = (hours[:, None] + MINUTE * np.arange(60)).ravel().astype("datetime64[us]")
    frame[minutes[0][:-2]] = values.ravel()
    return replace(table, frame=frame)


def _fitabase(table: Table, stamp: Any, options: Options) -> Source:
    minutes = [name for name in table.frame if re.fullmatch(r"\D+[0-5]\d", str(name))]
    if len(minutes) == 60 and len({folded(name)[:-2] for name in minutes}) == 1:
        table = _unfold_hours(table, stamp, sorted(minutes, key=folded), options)
    frame = table.frame
    subject = _first(frame, "Id")
    others = [name for name in frame.columns if name not in (stamp, subject)]
    value = _first(frame, *_FITABASE_VALUES) or (others[0] if len(others) == 1 else None)
    if value is None and options.value is None:
        raise InputError(f"Choose the Fitabase measurement with value=: {preview(others)}.")
    known = (*_FITABASE_VALUES, "AverageIntensity")
    return Source(
        table,
        _defaults(options, subject=subject, time=stamp, value=value),
        channels=tuple(_first(frame, name) for name in known),
        dayfirst_hint=False,
    )


def _nhanes(table: Table, options: Options) -> Source:
    """PAXN counts the minutes of the whole week, from midnight of the first day."""
    frame = table.frame
    counter, hour, minute = (_first(frame, name) for name in ("PAXN", "PAXHOUR", "PAXMINUT"))
    if hour is None or minute is None:
        minutes = (to_numbers(frame[counter]) - 1) % 1440
    else:
        minutes = 60 * to_numbers(frame[hour]) + to_numbers(frame[minute])
    roles = {"subject": _first(frame, "SEQN"), "visit": "PAXDAY", "value": "PAXINTEN"}
    return Source(
        replace(table, frame=frame.assign(**{counter: minutes})),
        _defaults(options, time=counter, **roles),
        channels=(hour, minute, _first(frame, "PAXINTEN"), _first(frame, "PAXSTEP")),
        minutes_of_day=True,
    )


def recognise(table: Table, options: Options) -> Source:
    """Fill in the roles that the user left open, if the table is a known export."""
    frame = table.frame
    if options.columns is not None or frame.shape[1] > 100:
        return Source(table, options)
    if actilife.is_export(table.preamble):
        return _actilife(table, options)
    times = [folded(name) for name in listed(options.time)]
    stamp = _first(frame, "ActivityMinute", "ActivityHour", "Activity Minute", "Activity Hour")
    if stamp is not None and times in ([], [folded(stamp)]) and is_date(first_text(frame[stamp])):
        return _fitabase(table, stamp, options)
    if all(_first(frame, name) for name in ("PAXN", "PAXDAY")) and times in ([], ["paxn"]):
        return _nhanes(table, options)
    return Source(table, options)
