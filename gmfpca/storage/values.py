"""Single labels and settings as JSON, with their types (docs/saving.md, "Values")."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

_MICROSECOND = dt.timedelta(microseconds=1)


class UnstorableError(TypeError):
    """A value that the format has no spelling for; the message describes it."""


def encode_zone(zone: dt.tzinfo | None) -> str | int | None:
    """Return a time zone's IANA name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]  # dateutil
    if name:
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        raise UnstorableError(f"the time zone {zone!r}, which has no name")
    return int(offset.total_seconds())


def decode_zone(zone: str | int | None) -> Any:
    """Return what pandas takes as that zone."""
    return dt.timezone(dt.timedelta(seconds=zone)) if isinstance(zone, int) else zone


def _datetime(text: str, zone: str | int | None, fold: int) -> dt.datetime:
    written = dt.datetime.fromisoformat(text).replace(fold=fold)
    if isinstance(zone, str):
        for pass_of_hour in (fold, 1 - fold):  # pytz tells a repeated hour by its offset alone
            named = written.replace(tzinfo=ZoneInfo(zone), fold=pass_of_hour)
            if named.utcoffset() == written.utcoffset():
                return named
    return written


def _timestamp(ticks: int, unit: Any, zone: str | int | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(ticks, unit))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(decode_zone(zone))


def _each(values: Any) -> list[Any]:
    return [encode(value) for value in values]


def _ticks(value: Any) -> int:
    return int(value.view(np.int64))


# Each type's tag, the parts that spell a value, and the function that joins those parts again.
_TYPES: dict[type, tuple[str, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    float: ("float", lambda v: [repr(v)], float),
    tuple: ("tuple", _each, lambda *parts: tuple(map(decode, parts))),
    frozenset: ("frozenset", _each, lambda *parts: frozenset(map(decode, parts))),
    dict: ("dict", lambda v: [_each(p) for p in v.items()], lambda *p: dict(map(decode, p))),
    bytes: ("bytes", lambda v: [v.hex()], bytes.fromhex),
    Decimal: ("decimal", lambda v: [str(v)], Decimal),
    Fraction: ("fraction", lambda v: [v.numerator, v.denominator], Fraction),
    UUID: ("uuid", lambda v: [str(v)], UUID),
    dt.date: ("date", lambda v: [v.isoformat()], dt.date.fromisoformat),
    dt.time: ("time", lambda v: [v.isoformat()], dt.time.fromisoformat),
    dt.datetime: ("datetime", lambda v: [v.isoformat(), encode_zone(v.tzinfo), v.fold], _datetime),
    dt.timedelta: ("duration", lambda v: [v // _MICROSECOND], lambda n: n * _MICROSECOND),
    pd.Timestamp: ("timestamp", lambda v: [_ticks(v.asm8), v.unit, encode_zone(v.tz)], _timestamp),
    pd.Timedelta: (
        "timedelta",
        lambda v: [_ticks(v.asm8), v.unit],
        lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    ),
    pd.Period: (
        "period",
        lambda v: [int(v.ordinal), v.freqstr],
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    pd.Interval: (
        "interval",
        lambda v: [encode(v.left), encode(v.right), v.closed],
        lambda left, right, closed: pd.Interval(decode(left), decode(right), closed),
    ),
    type(pd.NA): ("na", lambda v: [], lambda: pd.NA),
    type(pd.NaT): ("nat", lambda v: [], lambda: pd.NaT),
}


def _numpy_parts(value: Any) -> list[Any]:
    if value.dtype.kind not in "biufMmUS" or value.dtype.char == "g":
        raise UnstorableError(f"NumPy values of type {value.dtype}")
    plain = value.astype(np.int64) if value.dtype.kind in "Mm" else value
    return [value.dtype.str, encode(plain.tolist())]


def _numpy_array(dtype: str, values: Any) -> np.ndarray:
    ticks = np.dtype(dtype).kind in "Mm"
    return np.array(decode(values), np.int64 if ticks else dtype).astype(dtype)


_TYPES[np.ndarray] = ("array", _numpy_parts, _numpy_array)
_TYPES[np.generic] = ("numpy", _numpy_parts, lambda *parts: _numpy_array(*parts)[()])
_JOINERS = {tag: join for tag, _, join in _TYPES.values()}


def encode(value: Any) -> Any:
    """Return JSON's own values as they are, and any other as ``{tag: [parts]}``."""
    # Exact types: a subclass, such as an enumeration, would come back as something else.
    kind = np.generic if isinstance(value, np.generic) else type(value)
    if value is None or kind in (str, int, bool) or (kind is float and math.isfinite(value)):
        return value
    if kind is list:
        return _each(value)
    if kind not in _TYPES:
        raise UnstorableError(f"{value!r}, of type {kind.__name__}")
    tag, split, _ = _TYPES[kind]
    return {tag: split(value)}


def decode(stored: Any) -> Any:
    """Undo `encode`."""
    if isinstance(stored, list):
        return [decode(part) for part in stored]
    if isinstance(stored, dict):
        ((tag, parts),) = stored.items()
        return _JOINERS[tag](*parts)
    return stored
