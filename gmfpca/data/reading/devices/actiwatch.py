"""Actiwatch's .awd: seven lines about the recording, then a line for each epoch."""

import re
from pathlib import Path

import pandas as pd

from gmfpca.data.reading.dates import SECOND, clock, is_date, timestamps
from gmfpca.data.reading.devices.source import Source, counted_times, with_defaults
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.paths import EXPORT_ACTICAL, suffix_of
from gmfpca.data.reading.tables.loading import Table
from gmfpca.data.reading.tables.text import plain_lines
from gmfpca.errors import InputError

_HEADER_LINES = 7  # name, date, time, epoch code, age, serial number, sex
_EPOCH_SECONDS = {"1": 15, "2": 30, "4": 60, "8": 120, "20": 300, "81": 2, "C1": 5, "C2": 10}
_MODELS = tuple("DILMPSTV")  # the first letter of the serial number
_WITH_LIGHT = ("D", "L", "P")
# Activity, a second channel after a comma, and M where the wearer pressed the marker.
_RECORD = re.compile(r"(-?\d+(?:\.\d+)?|NaN|NA)\s*M?\s*(?:,\s*(-?\d+(?:\.\d+)?|NaN|NA))?[\s,]*M?")


def is_export(lines: list[str]) -> bool:
    """Tell whether a file's first lines are an Actiwatch's, whatever its name."""
    if len(lines) < _HEADER_LINES:
        return False
    date, time, code = (line.strip() for line in lines[1:4])
    return is_date(date) and clock(time) is not None and code.upper() in _EPOCH_SECONDS


def read(path: Path, options: Options) -> Source:
    """Read the channels Activity, Marker and, in some models, Light or Channel2."""
    lines = [line.strip() for line in plain_lines(path, options)]
    if not is_export(lines):
        raise InputError(
            "Lines 2 to 4 of an Actiwatch file must hold a date like 15-Mar-2024, a time like "
            f"22:00 and an epoch code ({', '.join(_EPOCH_SECONDS)}), not {lines[1:4]}; correct "
            "them, or export the file again."
        )
    if suffix_of(path) != ".awd" and not lines[5].upper().startswith(_MODELS):
        raise InputError(
            f"The serial number {lines[5][:20]!r} in line 6 is no Actiwatch's, and an Actical's "
            "longer header cannot be told from its epochs. Name an Actiwatch's file .awd; for an "
            f"Actical, {EXPORT_ACTICAL}."
        )
    rows = {}
    for number, line in enumerate(lines[_HEADER_LINES:], _HEADER_LINES + 1):
        if record := _RECORD.fullmatch(line):
            rows[number] = (*record.groups(), int("M" in line))
        elif line:
            raise InputError(
                f"Line {number} has {line[:60]!r}, not an epoch like '125', '125 M' or '125 , 88'; "
                "correct it, or write NA if it is missing."
            )
    if not rows:
        raise InputError("The file has a header but no rows of data; export it again.")
    second = "Light" if lines[5].upper().startswith(_WITH_LIGHT) else "Channel2"
    index = pd.Index(list(rows), name="file line")
    frame = pd.DataFrame(list(rows.values()), index, ["Activity", second, "Marker"])
    frame = frame.dropna(axis=1, how="all").replace("NA", "NaN").astype(float)
    start = pd.Series([f"{lines[1]} {lines[2]}"], pd.Index([2], name="file line"), name="Start")
    epoch = _EPOCH_SECONDS[lines[3].upper()] * SECOND
    first = timestamps(start, options.dayfirst)[0][0]
    times = counted_times(Table(frame, name=path.name), first, epoch)
    frame = frame.assign(Timestamp=times.astype("datetime64[us]"))
    options = with_defaults(options, time="Timestamp", value="Activity")
    return Source(Table(frame), options, channels=tuple(frame.columns), steady_clock=True)
