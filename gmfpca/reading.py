"""The public readers of files."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.readers import cells_from_files, table_from_file


def read_curves(
    paths: Any,
    subject: Hashable | None = None,
    visit: Hashable | Sequence[Hashable] | None = None,
    *,
    columns: Any = None,
    time: Hashable | Sequence[Hashable] | None = None,
    value: Hashable | None = None,
    trials: str | int | None = None,
    exposure: str | float | None = None,
    wear: str | None = None,
    nonwear: str | bool | None = None,
    missing: Any = None,
    step: float | str | None = None,
    aggregate: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Curves:
    """Read curves from wide tables, long tables or device exports.

    Reads delimited text, Parquet, Excel, SAS, SPSS, Stata and R files, also compressed. The files
    of ActiGraph, Actiwatch, Fitabase, NHANES, UK Biobank and Oxford's tool need no argument but the
    path. Column names match despite letter case and stray spaces.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or patterns such as ``"exports/*.csv"``.
    subject : column name, optional
        Without it, each file is a subject, named by its stem.
    visit : column name or list of them, optional
        By default the date of timestamped records; otherwise curves are numbered in order.
    columns : list of column names, or str, optional
        Wide form: the curve's columns, as a list, a range ``"FIRST:LAST"``, or their common
        prefix. By default the run named like a grid (t0001, MIN1, Y.1, 0.25, 08:30).
    time : column name, or a date's and a clock time's, optional
        Long form: each row's grid position, clock time or timestamp. Timestamps give one curve
        a calendar day, on a grid of minutes after midnight. Where each curve has its own times,
        they move to the nearest free points of a fine regular grid; see `Curves.preparation`.
    value : column name, optional
        Long form: the measurement. In an ActiLife export, Axis1 by default.
    trials, exposure : column name or number, optional
        Binomial trials, or the exposure of counts. In the wide form, also a range or prefix of
        columns, one for each grid point.
    wear : column name, optional
        Flags that are 1 or TRUE where the device was worn; every other cell becomes missing. In
        the wide form, also a range or prefix.
    nonwear : column name or False, optional
        The opposite flags: 1 or TRUE where the device was off. False keeps the values that an
        export itself flags as not worn, invalid or imputed, which otherwise become missing.
    missing : number, str or list of them, optional
        Codes that stand for a missing measurement, such as -999 or 32767.
    step : float or str, optional
        Long form: sum the records into epochs of this length, in minutes for times of day (or as
        text, such as ``"30s"``) and otherwise in the unit of ``time``. Where records keep a steady
        beat, an epoch that lacks one is missing; between irregular events, it is zero.
    aggregate : {"sum", "mean", "mode"}, optional
        How ``step`` merges an epoch's records: the sum of counts (the default), the mean of levels
        such as heart rate, or the most frequent class. Without a record, a mean or mode is missing.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Needed only where the dates fit both orders.
    timezone : str, optional
        Where the subjects lived, such as ``"Europe/Berlin"``. Timestamps with an offset, Unix
        times and ActiLife's steady clock are converted to it; others are taken to be in it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where all numbers with a mark look like 1,234.
    separator : str, optional
        The character between fields, or ``"tab"``; detected by default.
    encoding : str, optional
        The text's encoding. By default a byte-order mark's, UTF-8, or else, with a warning,
        Windows-1252.
    sheet : str or int, optional
        The Excel sheet or R object, by name or counted from 0, where a file has several.

    Returns
    -------
    Curves
        With the other columns as covariates. Values are float64, or float32 in a matrix of more
        than 2**24 cells where that is exact.

    Raises
    ------
    InputError
        If a file is damaged or ambiguous. The message names the place and the remedy.
    """
    options = Options(**{name: given for name, given in locals().items() if name != "paths"})
    return Curves._of(cells_from_files(paths, options))


def read_table(
    path: Any,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read one table, such as subjects' covariates or survival times, as `read_curves` would.

    Parameters
    ----------
    path : path
        A file in any format that `read_curves` takes, or NCHS's linked mortality file.
    dayfirst, decimal, separator, encoding, sheet : optional
        As in `read_curves`.

    Returns
    -------
    DataFrame
        Without titles, blank rows and stray spaces. Codes with leading zeros stay text, and
        dates in text files are spelt 2024-01-31 where their order is certain.
    """
    options = Options(
        dayfirst=dayfirst, decimal=decimal, separator=separator, encoding=encoding, sheet=sheet
    )
    return table_from_file(path, options)
