"""Parquet, SAS and Stata files, through pandas."""

import io
from importlib import import_module
from typing import IO, Any

import numpy as np
import pandas as pd

from gmfpca.arguments import matching, preview
from gmfpca.errors import InputError
from gmfpca.reading.names import measured
from gmfpca.reading.options import Options
from gmfpca.spelling import option

_SAS_EPOCH = pd.Timestamp("1960-01-01")
_SAS_DATES = ("DATE", "YYMMDD", "MMDDYY", "DDMMYY", "E8601DA", "IS8601DA")


def require(package: str, kind: str) -> Any:
    """Import an optional package, or say how to get it."""
    try:
        return import_module(package)
    except ImportError as error:
        raise InputError(
            f"Reading {kind} files needs {package}; run: pip install 'gmfpca[formats]'"
        ) from error


def choose(tables: dict[str, Any], sheet: str | int | None, what: str) -> Any:
    """Return the only table of a file, or the one that ``sheet`` names or counts from 0."""
    names = list(tables)
    if not names:
        raise InputError(f"The file has no {what} with a table in it; save one there.")
    if sheet is None and len(names) > 1:
        raise InputError(f"The file has several {what}s; choose with sheet=: {preview(names)}.")
    found = names if sheet is None else matching(names, sheet)
    if not found and str(sheet).isdigit():
        found = names[int(str(sheet)) :][:1]
    if len(found) != 1:
        raise InputError(
            f"{option('sheet', sheet)} is no {what} of the file; choose among {preview(names)}."
        )
    return tables[found[0]]


def read_parquet(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a Parquet file."""
    require("pyarrow", "Parquet")
    return pd.read_parquet(stream)


def _count_records(content: bytes, start: int, length: int) -> int:
    """Count rows; pandas takes blank text in the last ones for padding, and drops them."""
    filled = max(len(content) - 80 + len(content[-80:].rstrip(b" ")), len(content) - 79) - start
    count = -(-filled // length)
    if count < 1 or start + count * length > len(content):
        raise InputError("The file is cut off or has no rows; download or export it again.")
    return count


def read_xpt(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a SAS transport file of version 5."""
    content = stream.read()
    if len(content) % 80:
        raise InputError("The file is cut off, or is not SAS XPT; download or export it again.")
    if content.count(b"HEADER RECORD*******MEMBER") > 1:
        raise InputError("The file holds several SAS data sets; export each to its own file.")
    reader: Any = pd.read_sas(io.BytesIO(content), format="xport", encoding=None, iterator=True)
    with reader:
        reader.nobs = _count_records(content, reader.record_start, reader.record_length)
        fields, table = reader.fields, reader.read()
    columns = {}
    for field, (name, column) in zip(fields, table.items(), strict=True):
        form = field["nform"].decode().upper()
        if column.dtype.kind != "f":
            columns[name] = column.map(lambda cell: _decode(cell, options.encoding))
            continue
        column = column.mask(column.abs() == 16.0**-65, 0.0)  # pandas reads zero as 5.4e-79
        if form.startswith(("DATETIME", "E8601DT", "IS8601DT")):
            column = _SAS_EPOCH + pd.to_timedelta(column.round(6), unit="s")
        elif form.startswith(_SAS_DATES):
            column = _SAS_EPOCH + pd.to_timedelta(column, unit="D")
        elif form.startswith(("TIME", "HHMM", "TOD")):
            column = pd.to_timedelta(column, unit="s")
        columns[name] = column
    return pd.DataFrame(columns)


def _decode(cell: bytes, encoding: str | None) -> str:
    try:
        return cell.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        raise InputError(
            f"The text {cell!r} is not {encoding or 'UTF-8'}; give its encoding, such as "
            f"{option('encoding', 'cp1252')}."
        ) from error


def read_stata(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a Stata file, with value labels for all but the measurements."""
    content = stream.read()
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    numeric = set(measured(list(table.columns), options))
    others = [name for name in table.columns if name not in numeric]
    if others:
        labelled = pd.read_stata(io.BytesIO(content), columns=others, order_categoricals=False)
        table = pd.concat([labelled, table.drop(columns=others)], axis=1)[table.columns]
    return table


def spread_arrays(table: pd.DataFrame) -> pd.DataFrame:
    """Turn each column that holds an array in every cell into columns Y.1, Y.2, ..."""
    for name in [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]:
        if isinstance(table[name].iloc[0], np.ndarray | list):
            try:
                matrix = np.array(table[name].tolist(), dtype=float).reshape(len(table), -1)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"Column {name!r} must hold arrays of numbers of one length; pad them with "
                    "NaN, or drop the column."
                ) from error
            names = [f"{name}.{k + 1}" for k in range(matrix.shape[1])]
            spread = pd.DataFrame(matrix, index=table.index, columns=names)
            table = pd.concat([table.drop(columns=[name]), spread], axis=1)
    return table
