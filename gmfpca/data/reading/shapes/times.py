"""What the time column of a long table holds: numbers, clock times or timestamps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column
from gmfpca.data.reading import dates
from gmfpca.data.reading.cells import is_number, place, to_numbers
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.options import listed
from gmfpca.data.rounding import DOUBLE, epsilon_of
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

_SERIAL_AT_1970 = 25_569  # spreadsheets count days from 30 December 1899
_SERIAL_PRECISION = dates.SECOND // 100  # finer digits are rounding
_USUAL_EPOCHS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)  # seconds


@dataclass(frozen=True)
class Times:
    """Each record's time, and the columns that it was read from."""

    kind: str
    time: np.ndarray
    columns: list[Any]
    offset: np.ndarray | None = None
    epsilon: float = DOUBLE  # the relative precision that numbers were stored with


def _is_dated(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or (
        column.dtype.kind == "O" and dates.is_date(dates.first_text(column))
    )


def _stamped(source: Source, columns: list[Any], wall: np.ndarray, offset: Any) -> Times:
    """Move timestamps to the clock of the zone that the user named."""
    zone = source.options.timezone
    if zone is None:
        named = dates.zone_name(dates.first_text(source.table.frame[columns[0]]))
        if offset is not None and not offset.any() and not named:
            warn(
                f"The timestamps in {columns[0]!r} are in UTC, so days start at midnight UTC. If "
                f"they were converted to UTC, give {keyword('timezone')} for local days; if they "
                f"are the device's own clock, {option('timezone', 'UTC')} keeps them as written."
            )
        return Times("timestamps", wall, columns, offset)
    if offset is None and source.steady_clock:
        start = pd.Timestamp(np.datetime64(int(wall.min()), "us"))
        set_at = start.tz_localize(zone, ambiguous=True, nonexistent="shift_backward")
        offset = set_at.utcoffset() // pd.Timedelta(1, "us")
    if offset is None:
        return Times("timestamps", wall, columns)
    instants = wall - offset
    wall = dates.local(instants, zone)
    return Times("timestamps", wall, columns, wall - instants)


def _has_a_devices_epoch(days: np.ndarray) -> bool:
    """Tell serial dates from seconds after midnight, which have the same range."""
    gaps = np.diff(np.unique(days)) * (dates.DAY / dates.SECOND)
    return len(gaps) > 1 and round(np.median(gaps)) in _USUAL_EPOCHS


def _refuse_singles(column: pd.Series, found: str, seconds: float) -> None:
    """Refuse dates in float32, which holds them only to minutes; ``seconds`` is their unit."""
    if getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
        raise InputError(
            f"{found}, but single precision holds it only to "
            f"{np.spacing(np.float32(column.max())) * seconds:.0f} s; export the times in double "
            "precision, or as text."
        )


def _numeric(source: Source, column: pd.Series) -> Times:
    time = to_numbers(column, source.table.decimal)
    dates.require_times(column, ~np.isfinite(time))
    low, high = time.min(), time.max()
    found = f"Column {column.name!r} has {time[0]:.15g} in {place(column, 0)}, which looks like"
    for unit in (1, 1e3, 1e6, 1e9):
        if low > 6e8 * unit and high < 4e9 * unit:
            _refuse_singles(column, f"{found} a Unix time", 1 / unit)
            if source.options.timezone is None:
                raise InputError(
                    f"{found} a Unix time; give {keyword('timezone')} to read it so, or subtract "
                    "each curve's start to make it a grid position."
                )
            instants = np.round(time * (dates.SECOND / unit)).astype(np.int64)
            return _stamped(source, [column.name], instants, 0)
    named_as_date = re.search("date|time|stamp", str(column.name), re.IGNORECASE)
    if low > 30_000 and high < 60_000 and high - low < 3660 and named_as_date and (time % 1).any():
        if source.options.timezone is None and not _has_a_devices_epoch(time):
            raise InputError(
                f"{found} a spreadsheet's serial date; give {keyword('timezone')} to read it so, "
                "or rename the column if these are grid positions."
            )
        _refuse_singles(column, f"{found} a spreadsheet's serial date", dates.DAY / dates.SECOND)
        ticks = np.round((time - _SERIAL_AT_1970) * (dates.DAY / _SERIAL_PRECISION))
        return _stamped(source, [column.name], ticks.astype(np.int64) * _SERIAL_PRECISION, None)
    kind = "clock times" if source.minutes_of_day else "numbers"
    return Times(kind, time, [column.name], epsilon=epsilon_of(time, column.dtype))


def read_times(source: Source) -> Times:
    """Read the time of each record from one column, or from a date and a clock time."""
    frame, options = source.table.frame, source.options
    names = [find_column(list(frame.columns), name, "time") for name in listed(options.time)]
    if len(names) == 2:
        names.sort(key=lambda name: not _is_dated(frame[name]))
    elif len(names) != 1:
        raise InputError(
            f"{keyword('time')} must name one column, or a column of dates and one of times."
        )
    column = frame[names[0]]
    if len(names) == 1 and not _is_dated(column):
        first = dates.first_text(column)
        if column.dtype.kind != "m" and dates.clock(first) is None:
            if first and not is_number(first):
                raise InputError(
                    f"Column {names[0]!r} starts with {first[:60]!r}, but {keyword('time')} needs "
                    "numbers, clock times like 08:30 or timestamps like 2024-01-31 08:30; correct "
                    "it, or remove the row if it is no data."
                )
            return _numeric(source, column)
        dated = [name for name in frame.columns if _is_dated(frame[name])]
        dated = [name for name in dated if re.fullmatch(r"date|day|datum", str(name), re.I)]
        if options.visit is not None or len(dated) != 1:
            return Times("clock times", dates.clock_times(column) / dates.MINUTE, names)
        names = [dated[0], names[0]]
    wall, offset = dates.joined_timestamps(frame, names, options.dayfirst, source.dayfirst_hint)
    return _stamped(source, names, wall, offset)
