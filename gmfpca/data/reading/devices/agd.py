"""ActiGraph's .agd: an SQLite database with a row for each epoch."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from gmfpca.data.reading.devices.source import Source, first_column, with_defaults
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.paths import open_bytes
from gmfpca.data.reading.tables.loading import Table, plain_frame
from gmfpca.errors import InputError

# Times are .NET's ticks: tenths of a microsecond since the year 1, on the device's own clock.
_TICKS_AT_1970 = 621_355_968_000_000_000


def _epochs(content: bytes) -> pd.DataFrame:
    with closing(sqlite3.connect(":memory:")) as database:
        # These two bytes ask for a journal, which a copy in memory cannot have.
        database.deserialize(content[:18] + b"\1\1" + content[20:])
        tables = database.execute("SELECT lower(name) FROM sqlite_master WHERE type = 'table'")
        if ("data",) not in tables.fetchall():
            raise InputError("The database has no table of epochs; export its table as CSV.")
        rows = database.execute("SELECT * FROM data")
        return pd.DataFrame(rows.fetchall(), columns=[column[0] for column in rows.description])


def read(path: Path, options: Options) -> Source:
    """Read the epochs, whose channels are axis1, axis2, axis3, steps, lux and so on."""
    with open_bytes(path) as stream:
        content = stream.read()
    try:
        frame = plain_frame(_epochs(content))
    except (sqlite3.Error, UnicodeError) as error:
        raise InputError(
            f"It cannot be read as an ActiGraph database ({error}); check that it is complete."
        ) from error
    stamp = first_column(frame, "dataTimestamp")
    if stamp is None or frame[stamp].dtype.kind != "i":
        raise InputError("Not every epoch has its dataTimestamp; export the file again.")
    frame[stamp] = ((frame[stamp].to_numpy(np.int64) - _TICKS_AT_1970) // 10).astype("M8[us]")
    options = with_defaults(options, time=stamp, value="axis1")
    return Source(Table(frame), options, channels=tuple(frame.columns), steady_clock=True)
