"""Find the files, clean each table, sort its columns, and build the curves' cells."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data.cells import LabelledCells
from gmfpca.data.reading import cells
from gmfpca.data.reading.devices import nhanes_wrist
from gmfpca.data.reading.devices.recognition import read_own_format, recognise
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.paths import find_files, stem
from gmfpca.data.reading.shapes.long import long_curves, long_rows
from gmfpca.data.reading.shapes.rows import Rows, combine
from gmfpca.data.reading.shapes.wide import wide_curves, wide_rows
from gmfpca.data.reading.tables.loading import Table, load_table, naming, plain_frame
from gmfpca.errors import InputError, warn
from gmfpca.spelling import either, keyword


def _rows_of(source: Source, origin: str) -> Rows:
    table, options = source.table, source.options
    if nhanes_wrist.is_export(table.frame.columns, options):
        return nhanes_wrist.rows([table.frame], options, origin, table.decimal)
    is_long = options.time is not None or options.value is not None
    return (long_rows if is_long else wide_rows)(source, origin)


def _curves_of(rows: Rows, options: Options) -> LabelledCells:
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


def cells_from_files(paths: Any, options: Options) -> LabelledCells:
    """Read and combine files; see `read_curves`."""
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


def table_from_file(path: Any, options: Options) -> pd.DataFrame:
    """Read one table; see `read_table`."""
    files = find_files(path)
    if len(files) > 1:
        raise InputError(f"{path} stands for {len(files)} files; name one table.")
    with naming(files[0]):
        own = read_own_format(files[0], options)
        table = own.table if own else load_table(files[0], options)
    cells.warn_of_stray_text(table.frame, table.decimal)
    return _whole(table.frame).reset_index(drop=True)


def cells_from_frame(
    frame: pd.DataFrame, subject: Any, visit: Any = None, **given: Any
) -> LabelledCells:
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
