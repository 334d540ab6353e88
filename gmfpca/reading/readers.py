"""The public readers: find the files, clean each table, sort its columns, build the curves."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError, warn
from gmfpca.reading import cells
from gmfpca.reading.devices import nhanes_wrist
from gmfpca.reading.devices.recognition import read_own_format, recognise
from gmfpca.reading.devices.source import Source
from gmfpca.reading.options import Options
from gmfpca.reading.paths import find_files, stem
from gmfpca.reading.shapes.long import long_curves, long_rows
from gmfpca.reading.shapes.rows import Rows, combine
from gmfpca.reading.shapes.wide import wide_curves, wide_rows
from gmfpca.reading.tables.loading import Table, load_table, naming, plain_frame
from gmfpca.spelling import either, keyword


def _rows_of(source: Source, origin: str) -> Rows:
    table, options = source.table, source.options
    if nhanes_wrist.is_export(table.frame.columns, options):
        return nhanes_wrist.rows([table.frame], options, origin, table.decimal)
    is_long = options.time is not None or options.value is not None
    return (long_rows if is_long else wide_rows)(source, origin)


def _curves_of(rows: Rows, options: Options) -> Curves:
    if rows.n_flagged:
        warn(
            f"{rows.n_flagged:,} values that the export flags as not worn, invalid or imputed are "
            f"made missing; {either('nonwear=False', '--keep-flagged')} keeps them."
        )
    if np.isnan(np.fmax.reduce(rows.numbers["values"], axis=None)):
        roles = [*options.beside, *["missing"] * (options.missing is not None)]
        raise InputError(
            "Every value is missing; check the table, and what is named by "
            f"{', '.join(map(keyword, ['value', 'columns', *roles]))}."
        )
    return wide_curves(rows) if rows.kind == "wide" else long_curves(rows, options)


def _whole(table: pd.DataFrame) -> pd.DataFrame:
    columns = {name: cells.whole(column) for name, column in table.items()}
    return pd.DataFrame(columns, index=table.index)


def _file_rows(path: Path, options: Options, stems: dict[str, Path]) -> tuple[Rows, str]:
    """Read one file's rows and decimal mark; ``stems`` collects the files that are subjects."""
    if rows := nhanes_wrist.read_in_pieces(path, options):
        return rows, "."
    source = read_own_format(path, options) or recognise(load_table(path, options), options)
    rows = _rows_of(source, str(path))
    subject = rows.subject
    if not subject.shape[1]:
        name = cells.tidy(stem(path))
        if stems.setdefault(name, path) != path:
            raise InputError(
                f"This file and {stems[name]} would both be subject {name!r}; choose one kind with "
                f"a pattern such as '*{path.suffix}', rename one, or give {keyword('subject')}."
            )
        if inner := re.fullmatch(source.subject_in_name, name):
            name = inner[1]
        subject = pd.DataFrame({"subject": name}, index=subject.index)
    return replace(rows, subject=_whole(subject), visit=_whole(rows.visit)), source.table.decimal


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
        a calendar day, on a grid of minutes after midnight.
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
    parts = []
    stems: dict[str, Path] = {}
    for path in find_files(paths):
        with naming(path):
            rows, mark = _file_rows(path, options, stems)
        parts.append(rows)
    rows = combine(parts)
    parts.clear()
    curves = _curves_of(rows, options)
    cells.warn_of_stray_text(curves.covariates, mark)
    return curves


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
    files = find_files(path)
    if len(files) > 1:
        raise InputError(f"{path} stands for {len(files)} files; name one table.")
    with naming(files[0]):
        own = read_own_format(files[0], options)
        table = own.table if own else load_table(files[0], options)
    cells.warn_of_stray_text(table.frame, table.decimal)
    return _whole(table.frame).reset_index(drop=True)


def curves_from_frame(frame: pd.DataFrame, subject: Any, visit: Any = None, **given: Any) -> Curves:
    """Build curves from a DataFrame, whose labels and covariates keep their types."""
    check_type(frame, "frame", pd.DataFrame, "a pandas DataFrame, or use read_curves for a file")
    known = [name for name in vars(Options()) if name not in ("separator", "encoding", "sheet")]
    for name in given.keys() - known:
        raise InputError(f"{name}= is not an option here; choose among {', '.join(known)}.")
    options = Options(subject=subject, visit=visit, **given)
    rows = _rows_of(recognise(Table(plain_frame(frame), options.decimal or "."), options), "")
    if not rows.subject.shape[1]:
        raise InputError(
            f"{keyword('subject')} must name the column that tells whose curve a row is."
        )
    return _curves_of(rows, options)
