"""The header block of an ActiLife epoch export."""

import re

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.reading.dates import clock, is_date, timestamps

_BANNER = re.compile(r"-{3,}.*Created By ActiGraph", re.IGNORECASE)
_INCLINOMETER = [f"Inclinometer {pose}" for pose in ("Off", "Standing", "Sitting", "Lying")]
# Each bit of the header's mode switches a channel on; they are exported in this order.
_CHANNELS = {4: ["Axis2"], 8: ["Axis3"], 1: ["Steps"], 2: ["HR"], 16: ["Lux"], 32: _INCLINOMETER}


def is_export(preamble: str) -> bool:
    """Tell whether the text above a table is ActiLife's."""
    return _BANNER.search(preamble) is not None


def header_length(lines: list[str]) -> int:
    """Count the lines up to the end of the header block; 0 in any other file."""
    start = next((at for at, line in enumerate(lines[:12]) if _BANNER.search(line)), None)
    if start is None:
        return 0
    for at in range(start + 1, len(lines)):
        if re.match(r"\W?-{10,}", lines[at]):
            return at + 1
    raise InputError("ActiLife's header block has no closing line of dashes; export it again.")


def column_names(preamble: str, row: list[str]) -> list[str]:
    """Name the columns of an export without names, from the mode in its header."""
    row = row[: max(at for at, cell in enumerate(row) if cell) + 1]
    stamps = ["Date"] if is_date(row[0]) else []
    stamps += ["Time"] if any(clock(cell) is not None for cell in row[:2]) else []
    mode = re.search(r"Mode\s*=\s*(\d+)", preamble, re.IGNORECASE)
    bits = int(mode[1]) if mode else 0
    names = [*stamps, "Axis1"]
    names += [name for bit, group in _CHANNELS.items() if bits & bit for name in group]
    older = [name for name in names if name not in _INCLINOMETER] + ["Inclinometer"]
    choices = [names, [*names, "Vector Magnitude"]] if bits & 12 == 12 else [names]
    for choice in [*choices, older] if bits & 32 else choices:
        if len(choice) == len(row):
            return choice
    raise InputError(
        f"The ActiLife export has {len(row)} unnamed columns, but its mode ({bits}) stands for "
        f"{', '.join(names)}; export it with column names, or add them below the dashes."
    )


def dayfirst_of(preamble: str) -> bool | None:
    """Return the order of day and month that the header declares."""
    declared = re.search(r"date format\s+([dMy])", preamble, re.IGNORECASE)
    return declared[1].lower() == "d" if declared else None


def _field(preamble: str, name: str) -> str:
    found = re.search(rf"{name}(?: \(hh:mm:ss\))?[\s:,;\"]+([^,;\t\n\"]+)", preamble, re.I)
    if found is None:
        raise InputError(f"ActiLife's header block has no {name!r}; export the file again.")
    return found[1].strip()


def epoch_of(preamble: str) -> int:
    """Return the epoch's length in microseconds."""
    epoch = clock(_field(preamble, "Epoch Period"))
    if not epoch:
        raise InputError(
            "ActiLife's header gives no epoch period, as in an export of raw acceleration; "
            "export epoch counts instead."
        )
    return epoch


def epoch_starts(preamble: str, n_epochs: int, dayfirst: bool | None) -> np.ndarray:
    """Return the time of each row, counted from the header's start."""
    text = f"{_field(preamble, 'Start Date')} {_field(preamble, 'Start Time')}"
    line = preamble.lower().partition("start date")[0].count("\n") + 1
    start = pd.Series([text], index=pd.Index([line], name="file line"), name="Start Date")
    wall, _ = timestamps(start, dayfirst, dayfirst_of(preamble))
    return (wall[0] + epoch_of(preamble) * np.arange(n_epochs)).astype("datetime64[us]")
