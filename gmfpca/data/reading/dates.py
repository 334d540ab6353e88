"""Dates and clock times, as people and devices write them."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.reading.cells import place, trimmed
from gmfpca.errors import InputError
from gmfpca.spelling import keyword, option

SECOND = 1_000_000  # times are whole microseconds
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

_EARLIEST, _LATEST = -280 * 365 * DAY, 280 * 365 * DAY  # about as far as time zones are known
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = rf"(?:{_MONTHS.replace(' ', '|')})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-/. ]*{_MONTH}[-/ ,]*(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_ZONE_NAME = r"\s*\[([\w/+-]+)\]"  # as Java writes it, after the offset
_STAMP = re.compile(
    rf"({_DATE})(?:[T\s,:_]+(\d\d?:.*?))?\s*"
    rf"(?:(Z|UTC|GMT|(?<=[\d\sM])[-+]\d\d(?::?\d\d)?)(?:{_ZONE_NAME})?)?",
    re.I,
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?")
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+|:\d{3})?))?\s*(?:([ap])\.?\s?m\.?)?", re.I
)


def clock(text: str) -> int | None:
    """Return the microseconds after midnight of 08:30, 8:30:15 or 8:30 PM; None for other text."""
    match = _CLOCK.fullmatch(text)
    if match is None or int(match[1]) > (12 if match[4] else 47):
        return None
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    seconds = float(re.sub("[,:]", ".", match[3] or "0"))
    return hour * HOUR + int(match[2]) * MINUTE + round(seconds * SECOND)


def is_date(text: str) -> bool:
    """Tell whether the text is shaped like a date, with or without a time."""
    return _STAMP.fullmatch(text) is not None


def first_text(column: pd.Series) -> str:
    """Return the first cell that is not missing, as text."""
    present = column.notna().to_numpy()
    return str(column.iloc[int(present.argmax())]).strip() if present.any() else ""


def zone_name(text: str) -> str:
    """Return the place in a timestamp that ends like ``[Europe/London]``, or else nothing."""
    found = re.search(_ZONE_NAME, text)
    return found[1] if found and "/" in found[1] and not found[1].startswith("Etc/") else ""


def holds(column: pd.Series) -> str:
    """Say whether a column holds "timestamps", "dates" or "clock times"; "" if none of them."""
    if column.dtype.kind == "M":
        return "timestamps" if (microseconds(column.dropna()) % DAY).any() else "dates"
    if column.dtype.kind != "O":
        return "clock times" if column.dtype.kind == "m" else ""
    # Several cells, since one may be damaged, and midnight may be written without its time.
    present = np.flatnonzero(column.notna())
    rows = [*present[:3], *present[len(present) // 2 :][:1], *present[-1:]]
    texts = [str(cell).strip() for cell in column.iloc[rows]]
    stamps = [match for text in texts if (match := _STAMP.fullmatch(text))]
    if 2 * len(stamps) > len(texts):
        return (
            "timestamps" if any(stamp[2] and clock(stamp[2]) != 0 for stamp in stamps) else "dates"
        )
    return "clock times" if 2 * sum(clock(text) is not None for text in texts) > len(texts) else ""


def _day(text: str, dayfirst: bool) -> int | None:
    """Return a date's days since 1970, or None if it does not exist in that order."""
    parts = re.findall(r"\d+", text)
    word = re.search(r"[a-z]{3}", text.lower())
    if word:
        day, month, year = parts[0], str(_MONTHS.split().index(word[0]) + 1), parts[1]
    elif len(parts[0]) == 4:
        year, month, day = parts
    else:
        day, month, year = parts if dayfirst else (parts[1], parts[0], parts[2])
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return (dt.date(century + int(year), int(month), int(day)) - dt.date(1970, 1, 1)).days
    except ValueError:
        return None


def _readings(texts: list[str], dayfirst: bool | None) -> dict[bool, list[Any]]:
    """Return the days under each order of day and month that fits, dropping a duplicate."""
    orders = (False, True) if dayfirst is None else (bool(dayfirst),)
    readings = {order: [_day(text, order) for text in texts] for order in orders}
    valid = {order: days for order, days in readings.items() if None not in days}
    return {False: valid[False]} if len(valid) == 2 and valid[False] == valid[True] else valid


def iso_dates(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Spell a column of dates as 2024-01-31; other text, and ambiguous dates, stay as written."""
    if not re.fullmatch(_DATE, first_text(column), re.I):
        return column
    texts = column.dropna().unique().tolist()
    if not all(re.fullmatch(_DATE, str(t), re.I) and re.search(r"\d{4}", str(t)) for t in texts):
        return column
    readings = list(_readings(texts, dayfirst).values())
    if len(readings) != 1:
        return column
    spelt = np.array(readings[0], "datetime64[D]").astype(str).tolist()
    return column.map(dict(zip(texts, spelt, strict=True)))


def _refuse(column: pd.Series, rows: np.ndarray, problem: str) -> InputError:
    row = int(rows.argmax())
    cell = "nothing" if pd.isna(column.iloc[row]) else repr(str(column.iloc[row])[:60])
    return InputError(f"Column {column.name!r} has {cell} in {place(column, row)}, {problem}.")


def require_times(column: pd.Series, missing: np.ndarray) -> None:
    """Refuse records without a time."""
    if missing.any():
        raise _refuse(column, missing, "but every record needs a time; fill it in or remove it")


def clock_times(column: pd.Series) -> np.ndarray:
    """Return a column of clock times as microseconds after midnight."""
    if column.dtype.kind == "m":
        require_times(column, column.isna().to_numpy())
        return column.to_numpy().astype("timedelta64[us]").view(np.int64)
    codes, cells = trimmed(column)
    require_times(column, codes < 0)
    times = [clock(str(cell)) for cell in cells]
    if None in times:
        raise _refuse(column, codes == times.index(None), "not a time like 08:30; correct it")
    return np.array(times, np.int64)[codes]


def _days(
    column: pd.Series, codes: np.ndarray, texts: list[str], dayfirst: bool | None, hint: bool | None
) -> np.ndarray:
    readings = _readings(texts, dayfirst)
    if not readings:
        orders = (False, True) if dayfirst is None else (dayfirst,)
        days = min(
            ([_day(t, order) for t in texts] for order in orders), key=lambda d: d.count(None)
        )
        given = f"with {option('dayfirst', dayfirst)}"
        order = "in the order of the other dates" if dayfirst is None else given
        problem = f"which is no date {order}; correct it, or check {keyword('dayfirst')}"
        raise _refuse(column, codes == days.index(None), problem)
    if len(readings) == 1:
        return np.array(next(iter(readings.values())))[codes]
    # A spreadsheet may have rewritten a device's dates, which then scatter over the months.
    if hint is not None and np.ptp(readings[hint]) <= np.ptp(readings[not hint]):
        return np.array(readings[hint])[codes]
    raise _refuse(
        column,
        np.not_equal(readings[False], readings[True])[codes],
        f"where either the day or the month may come first; give {option('dayfirst', True)} or "
        f"{option('dayfirst', False)}",
    )


def _offset(text: str) -> int:
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return (-1 if text[0] == "-" else 1) * (int(digits[:2]) * HOUR + int(digits[2:]) * MINUTE)


def microseconds(stamps: Any) -> np.ndarray:
    """Return what the clock showed at each timestamp, counted from 1970."""
    index = pd.DatetimeIndex(stamps).tz_localize(None)
    return index.to_numpy().astype("datetime64[us]").view(np.int64)


def local(instants: np.ndarray, zone: str) -> np.ndarray:
    """Return what a zone's clocks showed at those times of UTC."""
    utc = pd.DatetimeIndex(instants.astype("datetime64[us]")).tz_localize("UTC")
    return microseconds(utc.tz_convert(zone))


def time_text(time: int) -> str:
    """Write microseconds since 1970 as 2024-01-31 08:30:00."""
    return str(np.datetime64(int(time), "us").astype("datetime64[s]")).replace("T", " ")


def timestamps(
    column: pd.Series, dayfirst: bool | None, hint: bool | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each record's clock reading, and its offset from UTC if the column tells it.

    ``hint`` is the order that the device writes: it settles dates that fit both orders.
    """
    if column.dtype.kind == "M":
        require_times(column, column.isna().to_numpy())
        stamps = pd.DatetimeIndex(column)
        wall = microseconds(stamps)
        return wall, None if stamps.tz is None else wall - microseconds(stamps.tz_convert("UTC"))
    codes, cells = trimmed(column)
    require_times(column, codes < 0)
    if all(_PLAIN_ISO.fullmatch(str(cell)) for cell in cells):
        with suppress(ValueError):  # the slower reading below names the impossible date
            return np.array(cells, "datetime64[us]").view(np.int64)[codes], None
    matches = [_STAMP.fullmatch(str(cell)) for cell in cells]
    unreadable = "not a timestamp like 2024-01-31 08:30; correct it or remove the row"
    if None in matches:
        raise _refuse(column, codes == matches.index(None), unreadable)
    dates, times, zones = np.array([m.groups("")[:3] for m in matches if m], dtype=object).T
    time_codes, time_texts = pd.factorize(times)
    clocks = [clock(text or "0:00") for text in time_texts]
    if None in clocks:
        raise _refuse(column, time_codes[codes] == clocks.index(None), unreadable)
    date_codes, date_texts = pd.factorize(dates)
    days = _days(column, date_codes[codes], list(date_texts), dayfirst, hint)
    wall = days * DAY + np.array(clocks, np.int64)[time_codes][codes]
    zone_codes, zone_texts = pd.factorize(zones)
    if not any(zone_texts):
        return wall, None
    if not all(zone_texts):
        raise _refuse(column, (zones == "")[codes], "without the others' offset from UTC; add it")
    return wall, np.array([_offset(text) for text in zone_texts])[zone_codes][codes]


def joined_timestamps(
    frame: pd.DataFrame, names: list[Any], dayfirst: bool | None, hint: bool | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read `timestamps` from one column, or from one of dates and one of clock times."""
    wall, offset = timestamps(frame[names[0]], dayfirst, hint)
    unreal = (wall < _EARLIEST) | (wall > _LATEST)
    if unreal.any():
        raise _refuse(frame[names[0]], unreal, "which is centuries away; correct it")
    if len(names) == 1:
        return wall, offset
    return wall // DAY * DAY + clock_times(frame[names[1]]), None


def orders_of(text: str) -> dict[bool, int]:
    """Return a date's days since 1970 under each value of ``dayfirst`` that it allows."""
    if not re.fullmatch(_DATE, text, re.I):
        return {}
    return {order: day for order in (False, True) if (day := _day(text, order)) is not None}
