"""Which device wrote a file. Its export needs no column names given."""

from pathlib import Path

from gmfpca.data.reading.devices import (
    actilife,
    actiwatch,
    agd,
    biobank,
    fitabase,
    nhanes_hip,
    oxford,
)
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.paths import kind_of
from gmfpca.data.reading.tables.loading import Table
from gmfpca.data.reading.tables.text import plain_lines

_OWN_FORMATS = {"ActiGraph": agd.read, "Actiwatch": actiwatch.read}
_IN_TABLES = (actilife, biobank, fitabase, nhanes_hip, oxford)
_MOST_COLUMNS = 100  # of any export; looking through a wide table's would only take time


def read_own_format(path: Path, options: Options) -> Source | None:
    """Read a device's file that is no ordinary table; None for any other file."""
    kind = kind_of(path)
    if kind == "text" and actiwatch.is_export(plain_lines(path, options, only_start=True)):
        kind = "Actiwatch"
    return _OWN_FORMATS[kind](path, options) if kind in _OWN_FORMATS else None


def recognise(table: Table, options: Options) -> Source:
    """Fill in the roles that the user left open, if the table is a known export."""
    if options.columns is None and table.frame.shape[1] <= _MOST_COLUMNS:
        for device in _IN_TABLES:
            if source := device.recognise(table, options):
                return source
    return Source(table, options)
