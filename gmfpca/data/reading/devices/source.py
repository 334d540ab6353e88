"""A table with what its device implies, and the means that the devices' readers share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import folded, matching
from gmfpca.data.reading.cells import place
from gmfpca.data.reading.dates import holds
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.tables.loading import Table
from gmfpca.errors import warn


@dataclass(frozen=True)
class Source:
    """A table and the roles of its columns, with what its device implies."""

    table: Table
    options: Options
    channels: tuple[Any, ...] = ()  # the device's other measurements, which are no covariates
    dayfirst_hint: bool | None = None
    steady_clock: bool = False  # whether the clock ignores daylight saving
    minutes_of_day: bool = False  # whether a numeric time is in minutes after midnight
    flagged: np.ndarray | None = None  # the rows that the export itself marks as no measurement
    subject_in_name: str = ""  # a pattern for the file's stem, whose group is the subject


def first_column(frame: pd.DataFrame, *wanted: str) -> Any:
    """Return the column with the first of these names that the table has, or None."""
    return next((name for word in wanted for name in matching(frame.columns, word)), None)


def with_defaults(options: Options, **defaults: Any) -> Options:
    """Fill in the roles that the user left open."""
    unset = {role: name for role, name in defaults.items() if getattr(options, role) is None}
    return replace(options, **unset)


def time_columns(frame: pd.DataFrame, *usual: str) -> list[Any]:
    """Return a column of timestamps, else those of dates and of clock times, else none."""
    names = [name for word in usual for name in matching(frame.columns, word)]
    first = {holds(frame[name]): name for name in names[::-1]}
    if not {"timestamps", "clock times"} & set(first) or not {"timestamps", "dates"} & set(first):
        first = {holds(frame[name]): name for name in frame.columns[::-1]} | first
    if "timestamps" in first:
        return [first["timestamps"]]
    if "dates" in first:  # alone, it may be a column of timestamps that were all at midnight
        return [first[kind] for kind in ("dates", "clock times") if kind in first]
    return []


def leaves_time_to(options: Options, columns: list[Any]) -> bool:
    """Tell whether the user named no other time than the device's."""
    return set(map(folded, listed(options.time))) <= set(map(folded, columns))


def counted_times(table: Table, start: int, epoch: int) -> np.ndarray:
    """Return the times, in microseconds, of records that follow each other without stamps."""
    positions = np.arange(len(table.frame)) if table.positions is None else table.positions
    spacing = np.diff(table.frame.index) - np.diff(positions)
    if len(spacing) > 1 and spacing.max() > spacing.min():
        warn(
            f"{table.name}: the blank before {place(table.frame, spacing.argmax() + 1)} is not "
            "counted as an epoch; if it is one, write NA in it, or all later records get too early "
            "a time."
        )
    return start + epoch * positions
