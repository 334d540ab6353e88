"""Fitabase's exports of minutes and hours."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.arguments import folded, preview
from gmfpca.data.reading.cells import to_numbers
from gmfpca.data.reading.dates import MINUTE, joined_timestamps
from gmfpca.data.reading.devices.source import (
    Source,
    first_column,
    leaves_time_to,
    time_columns,
    with_defaults,
)
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.loading import Table
from gmfpca.errors import InputError
from gmfpca.spelling import keyword

_STAMPS = ("ActivityMinute", "ActivityHour", "Activity Minute", "Activity Hour")
_VALUES = ("Steps", "StepTotal", "Intensity", "TotalIntensity", "METs", "Calories")


def _unfold_hours(table: Table, stamps: list[Any], minutes: list[Any], options: Options) -> Table:
    """Turn rows of an hour, with columns Steps00 to Steps59, into rows of a minute."""
    frame = table.frame
    hours, _ = joined_timestamps(frame, stamps, options.dayfirst, False)
    columns = [to_numbers(frame[name], table.decimal, options.missing_words) for name in minutes]
    frame = frame.drop(columns=[*minutes, *stamps]).iloc[np.repeat(np.arange(len(frame)), 60)]
    times = (hours[:, None] + MINUTE * np.arange(60)).ravel().astype("datetime64[us]")
    added = {stamps[-1]: times, minutes[0][:-2]: np.column_stack(columns).ravel()}
    return replace(table, frame=frame.assign(**added))


def recognise(table: Table, options: Options) -> Source | None:
    """Name the columns of a narrow or wide export, whose stamp may have been split in two."""
    named = first_column(table.frame, *_STAMPS)
    if named is None:
        return None
    stamps = time_columns(table.frame, *_STAMPS, "Date", "Time")
    minutes = [name for name in table.frame if re.fullmatch(r"\D+[0-5]\d", str(name))]
    by_hour = len(minutes) == 60 and len({folded(name)[:-2] for name in minutes}) == 1
    if by_hour and named not in stamps and options.time is None:
        raise InputError(
            f"Each row is an hour, but {named!r} does not give its date and time, alone or with a "
            "column of dates; export the file again."
        )
    if named not in stamps or not leaves_time_to(options, stamps):
        return None
    if by_hour:
        table = _unfold_hours(table, stamps, sorted(minutes, key=folded), options)
        stamps = stamps[-1:]
    frame = table.frame
    subject = first_column(frame, "Id")
    others = [name for name in frame.columns if name not in (*stamps, subject)]
    value = first_column(frame, *_VALUES) or (others[0] if len(others) == 1 else None)
    if value is None and options.value is None:
        raise InputError(
            f"Choose the Fitabase measurement with {keyword('value')}: {preview(others)}."
        )
    return Source(
        table,
        with_defaults(replace(options, time=stamps), subject=subject, value=value),
        channels=tuple(first_column(frame, name) for name in (*_VALUES, "AverageIntensity")),
        dayfirst_hint=False,
    )
