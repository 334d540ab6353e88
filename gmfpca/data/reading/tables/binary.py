"""Parquet and Stata files, through pandas."""

import io
import re
from functools import partial
from importlib import import_module
from typing import IO, Any, cast

import numpy as np
import pandas as pd

from gmfpca.arguments import matching, preview
from gmfpca.data.reading.cells import text_columns
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.labels import with_labels
from gmfpca.errors import InputError
from gmfpca.spelling import option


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


def _decoded(text: Any, encoding: str) -> Any:
    try:
        return text.encode("latin-1").decode(encoding) if isinstance(text, str) else text
    except UnicodeError as error:
        raise InputError(
            f"The text {text[:60]!r} does not fit {option('encoding', encoding)}; give the "
            "encoding that it has."
        ) from error


def read_stata(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read a Stata file, with value labels for all but the measurements."""
    content = stream.read()
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        table = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = zip(table.columns, cast(Any, reader)._lbllist, strict=True)
        labels = {column: sets.get(name, {}) for column, name in used}
    # Before Stata 14, a file names no encoding, and pandas takes Latin-1, which keeps every byte.
    if options.encoding and not re.match(rb"<stata_dta><header><release>(118|119|12)", content):
        decoded = partial(_decoded, encoding=options.encoding)
        for name in text_columns(table):
            table[name] = table[name].map(decoded)
        table = table.rename(columns=decoded)
        labels = {decoded(c): {k: decoded(t) for k, t in own.items()} for c, own in labels.items()}
    return with_labels(table, labels, options)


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
