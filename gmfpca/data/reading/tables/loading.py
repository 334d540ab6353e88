"""From a file of any format to a clean table."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gmfpca.arguments import folded
from gmfpca.data.reading import cells
from gmfpca.data.reading.dates import iso_dates
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.paths import kind_of, open_bytes
from gmfpca.data.reading.tables import binary, mortality, readstat
from gmfpca.data.reading.tables.excel import excel_as_text
from gmfpca.data.reading.tables.layout import ROW_NAMES, UNNAMED, Layout
from gmfpca.data.reading.tables.rfiles import read_r
from gmfpca.data.reading.tables.text import parse_text, plain_lines, read_text
from gmfpca.errors import InputError

_TYPED_READERS = {
    "Parquet": binary.read_parquet,
    "SAS XPT": readstat.read_xpt,
    "SAS": readstat.read_sas,
    "SPSS": readstat.read_spss,
    "Stata": binary.read_stata,
    "R": read_r,
}
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """A table's cells, with what its file said about them."""

    frame: pd.DataFrame
    decimal: str = "."
    preamble: str = ""
    name: str = ""  # of the file
    positions: np.ndarray | None = None  # of the rows, counting those that were all missing too


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of every complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} cannot be read ({error}); check that it is complete and that you may open it."
        ) from error


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose named index levels and array cells are columns."""
    if frame.empty:
        raise InputError("The table has no rows of data; check how it was made.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The table's column names have several levels; keep one.")
    for repeated in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"Two columns are named {repeated!r}; rename one.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    labels = frame.index.to_frame(index=False)[levels] if levels else None
    frame = frame.reset_index(drop=True)
    return binary.spread_arrays(frame if labels is None else pd.concat([labels, frame], axis=1))


def _with_columns(frame: pd.DataFrame, changed: dict) -> pd.DataFrame:
    """Replace a few columns without copying the others, or many at once."""
    if len(changed) < 100:
        frame = frame.copy(deep=False)
        for name, column in changed.items():
            frame[name] = column
        return frame
    parts = [pd.DataFrame(changed, index=frame.index), frame.drop(columns=list(changed))]
    return pd.concat(parts, axis=1)[frame.columns]


def _filled_rows(frame: pd.DataFrame) -> np.ndarray:
    """Return the positions of the rows that are not all missing."""
    blank = np.ones(len(frame), bool)
    for name in frame.columns:
        if not blank.any():
            break
        blank[blank] = cells.trimmed(frame[name][blank])[0] < 0
    if blank.all():
        raise InputError("The file has a header but no rows of data; export it again.")
    return np.flatnonzero(~blank)


def _without_filler(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Remove unnamed columns that are empty or only count the rows."""
    unnamed = [name for name in frame.columns if name == ROW_NAMES or name.startswith(UNNAMED)]
    filler = [name for name in unnamed if frame[name].isna().all()]
    if ROW_NAMES in unnamed and ROW_NAMES not in map(folded, options.labels):
        names = frame[ROW_NAMES]
        if names.dtype.kind == "i" and names.iloc[0] in (0, 1) and (np.diff(names) == 1).all():
            filler.append(ROW_NAMES)
    return frame.drop(columns=filler) if filler else frame


def _refuse_summary_row(frame: pd.DataFrame) -> None:
    for name in frame.columns[:3]:
        last = frame[name].iloc[-1]
        if isinstance(last, str) and _SUMMARY.fullmatch(last) and len(frame) > 2:
            if (frame[name] == last).sum() == 1:
                raise InputError(
                    f"The last row, {cells.place(frame, len(frame) - 1)}, is labelled {last!r} "
                    "and looks like a summary of the others; remove it, or relabel it."
                )
            return


def _from_text(frame: pd.DataFrame, layout: Layout, options: Options) -> Table:
    positions = _filled_rows(frame)
    frame = frame if len(positions) == len(frame) else frame.iloc[positions]
    labels = {folded(name) for name in options.labels}
    unlabelled = [name for name in cells.text_columns(frame) if folded(name) not in labels]
    decimal = layout.decimal or cells.settle_decimal(frame[unlabelled], layout.separator)
    subjects = {folded(name) for name in listed(options.subject)}
    times = {folded(name) for name in listed(options.time)}
    changed = {}
    for name in cells.text_columns(frame):
        column = cells.typed(frame[name], decimal, folded(name) in labels)
        if column.dtype.kind == "O" and folded(name) not in subjects | times:
            column = iso_dates(column, options.dayfirst)
        changed[name] = column
    frame = _without_filler(_with_columns(frame, changed), options)
    _refuse_summary_row(frame)
    return Table(frame, decimal, layout.preamble, positions=positions)


def _tidy_categories(column: pd.Series) -> pd.Series:
    names = {c: cells.tidy(c) if isinstance(c, str) else c for c in column.cat.categories}
    kind = pd.CategoricalDtype(list(dict.fromkeys(names.values())), column.cat.ordered)
    unchanged = list(names) == list(names.values())
    return column if unchanged else column.astype(object).map(names).astype(kind)


def _from_typed(frame: pd.DataFrame, options: Options) -> Table:
    frame = plain_frame(frame.rename(columns=lambda name: str(name).strip()))
    changed = {}
    for name in cells.text_columns(frame):
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            changed[name] = _tidy_categories(frame[name])
        elif pd.api.types.infer_dtype(frame[name]) == "string" and frame[name].notna().any():
            text = frame[name].map(
                {cell: cells.tidy(cell) for cell in frame[name].dropna().unique()}
            )
            changed[name] = text.mask(text == "")
    return Table(_with_columns(frame, changed), options.decimal or ".")


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn a library's failure on a damaged file into an `InputError`; each has its own ways."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"It cannot be read as {kind} data ({type(error).__name__}: {error}); check that it is "
            "complete, or export it as CSV."
        ) from error


def _load(path: Path, options: Options) -> Table:
    kind = kind_of(path)
    if kind == "text":
        if mortality.is_export(plain_lines(path, options, only_start=True)):
            return Table(mortality.parse(plain_lines(path, options)))
        return _from_text(*read_text(path, options), options)
    if kind == "Excel":
        with open_bytes(path) as stream, parsing(kind):
            sheet = excel_as_text(stream, options)
        frame, layout, _ = parse_text(sheet, replace(options, separator=","))
        return _from_text(frame.rename_axis("sheet row"), layout, options)
    with open_bytes(path) as stream, parsing(kind):
        frame = _TYPED_READERS[kind](stream, options)
    return _from_typed(frame, options)


def load_table(path: Path, options: Options) -> Table:
    """Read one file."""
    return replace(_load(path, options), name=path.name)
