"""The timeSeries.csv of Oxford's ``accelerometer`` tool."""

import numpy as np

from gmfpca.arguments import folded, matching
from gmfpca.data.reading.cells import to_numbers
from gmfpca.data.reading.dates import holds
from gmfpca.data.reading.devices.source import Source, first_column, leaves_time_to, with_defaults
from gmfpca.data.reading.names import has_long_run
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.loading import Table

_ACTIVITIES = """sleep sedentary light moderate-vigorous moderate vigorous walking tasks-light mixed
    sit-stand vehicle bicycling MVPA VPA CpSB CpLPA CpMVPA CpMPA CpVPA MET"""


def imputed(table: Table, options: Options) -> np.ndarray | None:
    """Flag the epochs that the tool filled in from other days, unless the flag is the value."""
    name = first_column(table.frame, "imputed")
    if name is None or folded(options.value) == "imputed":
        return None
    return to_numbers(table.frame[name], table.decimal) > 0


def recognise(table: Table, options: Options) -> Source | None:
    """Name the columns of a time series."""
    frame = table.frame
    time, value = first_column(frame, "time"), first_column(frame, "acc")
    if None in (time, value) or not leaves_time_to(options, [time]):
        return None
    if holds(frame[time]) != "timestamps" or has_long_run(list(frame.columns)):
        return None
    known = ["acc", "imputed", *_ACTIVITIES.split()]
    return Source(
        table,
        with_defaults(options, time=time, value=value),
        channels=tuple(name for word in known for name in matching(frame.columns, word)),
        flagged=imputed(table, options),
        subject_in_name=r"(.+)-timeSeries",
    )
