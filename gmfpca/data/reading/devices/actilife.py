"""ActiLife's exports of epochs, with or without their header block."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.reading import dates
from gmfpca.data.reading.cells import place
from gmfpca.data.reading.dates import MINUTE, SECOND, holds
from gmfpca.data.reading.devices import actilife_header as header
from gmfpca.data.reading.devices.source import (
    Source,
    counted_times,
    first_column,
    leaves_time_to,
    time_columns,
    with_defaults,
)
from gmfpca.data.reading.names import has_long_run
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.loading import Table
from gmfpca.errors import InputError
from gmfpca.spelling import option


def _with_seconds(frame: pd.DataFrame, wall: np.ndarray, epoch: int) -> np.ndarray:
    """Put back the seconds that a spreadsheet dropped, from the order of each minute's rows."""
    by_minute = pd.Series(wall).groupby(wall)
    rank, count = by_minute.cumcount().to_numpy(), by_minute.transform("size").to_numpy()
    lacking = MINUTE // epoch - count
    unclear = (lacking < 0) | ((lacking > 0) & (wall != wall[0]) & (wall != wall[-1]))
    unclear |= np.diff(wall, prepend=wall[0]) < 0
    if unclear.any() or MINUTE % epoch:
        raise InputError(
            f"The timestamps lack their seconds, though an epoch lasts {epoch / SECOND:g} s, and "
            f"the minute in {place(frame, unclear.argmax())} is incomplete or out of order; export "
            f"the file again, or sum each minute with {option('step', 1)}."
        )
    return wall + epoch * (rank + lacking * (wall == wall[0]))


def _is_really_utc(table: Table, first: int, options: Options) -> bool:
    """Tell whether the first stamp is the header's start only after a change of zone."""
    if options.timezone is None:
        return False
    start = header.start_of(table.preamble, options.dayfirst)
    return first != start and dates.local(np.array([first]), options.timezone)[0] == start


def _device_clock(table: Table, stamps: list[Any], options: Options) -> np.ndarray | None:
    """Return what the device's clock showed, or None if the stamps have real offsets."""
    epoch = header.epoch_of(table.preamble, required=not stamps)
    if not stamps:
        return counted_times(table, header.start_of(table.preamble, options.dayfirst), epoch)
    hint = header.dayfirst_of(table.preamble)
    wall, offset = dates.joined_timestamps(table.frame, stamps, options.dayfirst, hint)
    # ActiLife writes a Z after local times.
    if offset is not None and (offset.any() or _is_really_utc(table, wall[0], options)):
        return None
    if 0 < epoch < MINUTE and len(wall) > 1 and not (wall % MINUTE).any() and not options.step:
        return _with_seconds(table.frame, wall, epoch)
    return wall


def recognise(table: Table, options: Options) -> Source | None:
    """Name the columns of an export."""
    frame, has_header = table.frame, header.is_export(table.preamble)
    has_axes = first_column(frame, "Axis1", "Axis 1") and not has_long_run(list(frame.columns))
    if not has_header and (options.value is not None or not has_axes):
        return None
    stamps = time_columns(frame, "Timestamp", "DateTime", "Date Time", "Date", "Time", "Epoch")
    if len(stamps) == 1 and holds(frame[stamps[0]]) == "dates":
        stamps = []
    if has_header and leaves_time_to(options, stamps or ["Timestamp"]):
        wall = _device_clock(table, stamps, options)
        if wall is not None:
            frame = frame.drop(columns=stamps).assign(Timestamp=wall.astype("datetime64[us]"))
            options = replace(options, time="Timestamp")
    elif not stamps and options.time is None:
        return None
    value = first_column(frame, "Axis1", "Axis 1", "Activity") or "Axis1"
    return Source(
        replace(table, frame=frame),
        with_defaults(options, time=stamps, value=value),
        channels=tuple(frame.columns),
        dayfirst_hint=header.dayfirst_of(table.preamble),
        steady_clock=has_header,
    )
