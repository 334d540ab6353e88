"""UK Biobank's epoch files (field 90004), whose times stand in the first column's name."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from gmfpca.data.reading import dates
from gmfpca.data.reading.devices.oxford import imputed
from gmfpca.data.reading.devices.source import Source, counted_times, with_defaults
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.loading import Table
from gmfpca.errors import InputError, warn

_STAMP = r"(\d{4}-\d\d-\d\d[ T][\d:.]+)"
_TITLE = re.compile(
    rf"acceleration.*?{_STAMP}\s+-\s+{_STAMP}\s+-\s+sampleRate\s*=\s*([1-9]\d{{0,3}})\s+sec.*", re.I
)
_ZONE = "Europe/London"


def _times(table: Table, title: re.Match[str]) -> Any:
    """Count the epochs from the start, and check them against the stated end."""
    ends = pd.Series(title.group(1, 2), pd.Index([1, 1], name="file line"), name="acceleration")
    (start, end), _ = dates.timestamps(ends, None)
    wall = counted_times(table, start, int(title[3]) * dates.SECOND)
    steady = pd.DatetimeIndex(wall.astype("datetime64[us]"))
    if wall[-1] == end:
        return steady
    if abs(wall[-1] - end) == dates.HOUR:  # the clocks changed between the two
        first = steady[0].tz_localize(_ZONE, ambiguous=True, nonexistent="shift_forward")
        local = first + (steady - steady[0])
        if dates.microseconds(local[-1:])[0] == end:
            return local
    problem = (
        f"The epochs counted from {title[1]} end at {dates.time_text(wall[-1])}, but the header "
        f"says {title[2]}"
    )
    if wall[-1] > end:
        raise InputError(f"{problem}; download the file again.")
    warn(f"{table.name}: {problem}; unless only its last rows were cut off, the times are wrong.")
    return steady


def recognise(table: Table, options: Options) -> Source | None:
    """Give the records their times, and flag those that were imputed."""
    titles = (_TITLE.fullmatch(" ".join(str(name).split())) for name in table.frame.columns)
    at, title = next(((at, title) for at, title in enumerate(titles) if title), (0, None))
    if title is None or options.time is not None:
        return None
    value = table.frame.columns[at]
    frame = table.frame.assign(Timestamp=_times(table, title).array)
    return Source(
        replace(table, frame=frame),
        with_defaults(options, time="Timestamp", value=value),
        channels=tuple(frame.columns),
        flagged=imputed(table, options),
        subject_in_name=r"(\d+)_90004_\d+_\d+",
    )
