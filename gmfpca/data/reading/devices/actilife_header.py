"""The header block of an ActiLife epoch export."""

import re

import pandas as pd

from gmfpca.data.reading.dates import clock, is_date, orders_of, timestamps
from gmfpca.errors import InputError

_BANNER = re.compile(r"-{3,}.*Created By ActiGraph", re.IGNORECASE)
_INCLINOMETER = [f"Inclinometer {posture}" for posture in ("Off", "Standing", "Sitting", "Lying")]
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


def _field(preamble: str, name: str, required: bool = True) -> str:
    found = re.search(rf"(?:{name})(?: \(hh:mm:ss\))?[ \t:,;\"]+([^,;\t\n\"]+)", preamble, re.I)
    if found is None and required:
        raise InputError(
            f"ActiLife's header block has no {name.partition('|')[0]!r}; export the file again."
        )
    return found[1].strip() if found else ""


def dayfirst_of(preamble: str) -> bool | None:
    """Return the order of day and month, or None if the header contradicts itself.

    ActiLife may declare one order and write the computer's, so the header's own dates come first.
    """
    start, download = (
        orders_of(_field(preamble, f"{name} Date", required=False))
        for name in ("Start", "Download")
    )
    for proof in (start, download):
        if len(proof) == 1:
            return next(iter(proof))
    declared = re.search(r"date format\s+([dMy])", preamble, re.IGNORECASE)
    if declared is None:
        return None
    order = declared[1].lower() == "d"
    possible = [each for each in start if each in download and start[each] <= download[each]]
    return None if possible == [not order] else order


def epoch_of(preamble: str, required: bool) -> int:
    """Return the epoch's length in microseconds; 0 if the header need not and does not give it."""
    text = _field(preamble, "Epoch Period|Cycle Period", required)
    epoch = clock(text)
    if epoch == 0 or (required and epoch is None):
        raise InputError(
            "ActiLife's header gives no epoch period, as in an export of raw acceleration; "
            "export epoch counts instead."
        )
    return epoch or 0


def start_of(preamble: str, dayfirst: bool | None) -> int:
    """Return the time of the first epoch, in microseconds since 1970."""
    text = f"{_field(preamble, 'Start Date')} {_field(preamble, 'Start Time')}"
    line = preamble.lower().partition("start date")[0].count("\n") + 1
    start = pd.Series([text], index=pd.Index([line], name="file line"), name="Start Date")
    return int(timestamps(start, dayfirst, dayfirst_of(preamble))[0][0])
