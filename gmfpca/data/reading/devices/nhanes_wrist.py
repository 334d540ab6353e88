"""The minutes of NHANES 2011-14 (PAXMIN), gathered into days a piece of the file at a time.

The file has no clock. PAXSSNMP counts samples from the start of the recording, and PAXDAYM turns
over at midnight, which fixes the time of day of the start.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, folded, preview
from gmfpca.data.cells import MINUTES_A_DAY
from gmfpca.data.reading import dates
from gmfpca.data.reading.cells import to_numbers
from gmfpca.data.reading.devices.source import first_column
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.paths import kind_of, open_bytes
from gmfpca.data.reading.shapes.measurements import matrix
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.data.reading.tables.loading import load_table, naming, parsing
from gmfpca.data.reading.tables.readstat import transport_header, transport_pieces
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword

_LABELS = ("SEQN", "PAXDAYM", "PAXSSNMP")
_EXTRAS = ("PAXDAYWM", "PAXTSM", "PAXPREDM", "PAXQFM", "PAXFLGSM")
_SAMPLES_A_MINUTE = 80 * 60
_MOST_DAYS = 31  # the protocol has nine
_NOT_WORN = 3
_STATES = {"wake wear": 1.0, "sleep wear": 2.0, "non wear": 3.0, "non-wear": 3.0, "unknown": 4.0}


@dataclass
class _Recording:
    """A subject's minutes, and the range of times of day at which they may have started."""

    parts: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # minutes, values
    weekdays: dict[int, float] = field(default_factory=dict)
    earliest: int = 0
    latest: int = MINUTES_A_DAY - 1


def is_export(names: Collection[Any], options: Options) -> bool:
    """Tell whether these are PAXMIN's columns, and the user left their roles open."""
    chosen = options.time is not None or options.columns is not None
    return not chosen and set(map(folded, _LABELS)) <= set(map(folded, names))


def _needed(names: Collection[Any], options: Options) -> list[Any]:
    """Return the columns worth reading; the first is the value's."""
    defaults = {"subject": "seqn", "visit": "paxdaym"}
    for role in ("subject", "visit", "step", *options.beside, *options.constants):
        if any(folded(name) != defaults.get(role) for name in listed(getattr(options, role))):
            raise InputError(
                f"{keyword(role)} does not apply to PAXMIN, whose curves are the minutes of each "
                "SEQN and PAXDAYM, masked by its own flags; leave it out."
            )
    value = find_column(names, options.value or "PAXMTSM", "value")
    wanted = set(map(folded, _LABELS + _EXTRAS))
    return [value, *(name for name in names if folded(name) in wanted and name != value)]


def _column(piece: pd.DataFrame, name: str, absent: float = np.nan) -> np.ndarray:
    found = first_column(piece, name)
    return np.full(len(piece), absent) if found is None else to_numbers(piece[found], ".", _STATES)


def _flagged(piece: pd.DataFrame) -> np.ndarray:
    """Flag the minutes that were not worn, failed the quality review, or are incomplete."""
    flagged = (_column(piece, "PAXPREDM") == _NOT_WORN) | (_column(piece, "PAXQFM") > 0)
    if letters := first_column(piece, "PAXFLGSM"):
        flagged |= (piece[letters].notna() & ~piece[letters].isin(["", 0])).to_numpy()
    return flagged | (_column(piece, "PAXTSM") < 60)


def _add(recordings: dict[int, _Recording], piece: pd.DataFrame, values: np.ndarray) -> None:
    subject, day, sample = (_column(piece, name) for name in _LABELS)
    minute, weekday = np.ceil(sample / _SAMPLES_A_MINUTE), _column(piece, "PAXDAYWM")
    valid = (subject == subject.round()) & (np.abs(subject) < 2**53)
    valid &= np.isin(day, range(1, _MOST_DAYS + 1))
    valid &= (minute >= 0) & (minute < _MOST_DAYS * MINUTES_A_DAY)
    for row in np.flatnonzero(~valid)[:1]:
        raise InputError(
            f"A record has SEQN {subject[row]:.15g}, PAXDAYM {day[row]:.15g} and PAXSSNMP "
            f"{sample[row]:.15g}, which is no minute of a recording; correct it."
        )
    midnight = (day - 1) * MINUTES_A_DAY - minute  # the start at which this minute opens its day
    timed = np.flatnonzero(_column(piece, "PAXTSM") != 0)
    for label, own in pd.Series(timed).groupby(subject[timed]).indices.items():
        rows, recording = timed[own], recordings.setdefault(int(label), _Recording())
        recording.parts.append((minute[rows].astype(np.uint16), values[rows]))
        recording.earliest = max(recording.earliest, int(midnight[rows].max()))
        recording.latest = min(recording.latest, int(midnight[rows].min()) + MINUTES_A_DAY - 1)
        days, first = np.unique(day[rows].astype(int), return_index=True)
        recording.weekdays |= dict(zip(days.tolist(), weekday[rows[first]], strict=True))


def _stated_starts(origin: str) -> dict[int, int]:
    """Return each subject's PAXFTIME in minutes, if the PAXHD file stands beside this one."""
    path = Path(origin)
    name = re.sub("paxmin", "paxhd", path.name.lower())
    beside = [file for file in path.parent.iterdir() if file.name.lower() == name and file != path]
    if not beside:
        return {}
    with naming(beside[0]):
        frame = load_table(beside[0], Options()).frame
        subject, start = (find_column(frame.columns, n, "column") for n in ("SEQN", "PAXFTIME"))
        frame = frame[frame[start].notna()]
        minutes = dates.clock_times(frame[start]) // dates.MINUTE
        return dict(zip(to_numbers(frame[subject]).tolist(), minutes.tolist(), strict=True))


def _starts(recordings: dict[int, _Recording], origin: str) -> dict[int, int]:
    """Return the minute of the day at which each recording began, where that is known."""
    starts = {label: r.earliest for label, r in recordings.items() if r.earliest == r.latest}
    stated = _stated_starts(origin) if origin and len(starts) < len(recordings) else {}
    for label, recording in recordings.items():
        if recording.earliest <= stated.get(label, -1) <= recording.latest:
            starts[label] = stated[label]
    unknown = [label for label in recordings if label not in starts]
    problem = (
        f"The time of day is unknown for {len(unknown)} subjects ({preview(unknown)}), whose "
        "minutes do not cross a midnight or disagree with PAXDAYM"
    )
    remedy = "put the PAXHD file, which has their PAXFTIME, beside this one."
    if not starts:
        raise InputError(f"{problem}; {remedy}")
    if unknown:
        warn(f"{problem}. They are left out; {remedy}")
    return {label: starts[label] for label in recordings if label in starts}


def rows(pieces: Iterable[pd.DataFrame], options: Options, origin: str, decimal: str = ".") -> Rows:
    """Return a row for each subject and day, with the flagged minutes missing."""
    recordings: dict[int, _Recording] = {}
    n_flagged = 0
    for piece in pieces:
        value = _needed(piece.columns, options)[:1]
        values = matrix(piece, value, decimal, options)[:, 0].astype(float)
        values[values < 0] = np.nan  # -0.01: the MIMS could not be computed
        if options.nonwear is not False:
            flagged = _flagged(piece) & ~np.isnan(values)
            values[flagged], n_flagged = np.nan, n_flagged + int(flagged.sum())
        _add(recordings, piece, values)
    starts = _starts(recordings, origin)
    labels = pd.DataFrame(
        [(label, *day) for label in starts for day in sorted(recordings[label].weekdays.items())],
        columns=["SEQN", "PAXDAYM", "PAXDAYWM"],
    )
    curves, first_row = np.empty((len(labels), MINUTES_A_DAY)), 0
    for label, start in starts.items():
        recording = recordings.pop(label)  # frees its memory as the matrix fills
        minutes, values = map(np.concatenate, zip(*recording.parts, strict=True))
        for minute in np.flatnonzero(np.bincount(minutes) > 1)[:1]:
            raise InputError(
                f"SEQN {label} has two records of minute {minute} of its recording (PAXSSNMP "
                f"{minute * _SAMPLES_A_MINUTE}); download the file again."
            )
        day, point = np.divmod(minutes.astype(int) + start, MINUTES_A_DAY)
        own = curves[first_row : first_row + len(recording.weekdays)]
        own[:] = np.nan
        own[np.unique(day, return_inverse=True)[1], point] = values
        first_row += len(own)
    weekday = labels[["PAXDAYWM"]].dropna(axis=1, how="all")
    return Rows(
        subject=labels[["SEQN"]],
        visit=labels[["PAXDAYM"]],
        covariates=weekday if weekday.isna().any(axis=None) else weekday.astype(int),
        numbers={"values": curves},
        kind="wide",
        time=np.arange(MINUTES_A_DAY),
        origins=[(origin, labels.index)],
        time_of_day=True,
        n_flagged=n_flagged,
    )


def read_in_pieces(path: Path, options: Options) -> Rows | None:
    """Read the agency's transport file, which is too large to hold; None for any other file."""
    if kind_of(path) != "SAS XPT":
        return None
    with open_bytes(path) as stream, parsing("SAS XPT"):
        names = transport_header(stream, options)[1].column_names
        if not is_export(names, options):
            return None
        stream.seek(0)
        return rows(transport_pieces(stream, options, _needed(names, options)), options, str(path))
