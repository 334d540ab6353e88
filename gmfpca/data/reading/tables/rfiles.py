"""R's .rds and .RData files, through rdata, whose own data frames cannot hold a matrix."""

import warnings
from typing import IO, Any

import numpy as np
import pandas as pd

from gmfpca.data.reading.options import Options
from gmfpca.data.reading.tables.binary import choose, require
from gmfpca.data.reading.tables.layout import ROW_NAMES
from gmfpca.errors import InputError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _array(vector: Any) -> np.ndarray:
    """Return a plain array, with NaN for R's NA."""
    if np.ma.is_masked(vector):
        return vector.astype(float).filled(np.nan)
    return np.asarray(vector)


def _matrix(matrix: Any, prefix: str) -> pd.DataFrame:
    """Name a matrix's columns as R's write.csv does."""
    values = _array(matrix)
    if values.ndim != 2:
        raise InputError(f"{prefix or 'The array'} has {values.ndim} dimensions; save a matrix.")
    named = hasattr(matrix, "dims") and matrix.dims[1] in matrix.coords
    names = matrix[matrix.dims[1]].values if named else range(1, values.shape[1] + 1)
    start = f"{prefix}." if prefix else "" if named else "V"
    return pd.DataFrame(values, columns=[f"{start}{name}" for name in names])


def _data_frame(columns: Any, attributes: Any) -> pd.DataFrame:
    parts = []
    row_names = np.asarray(attributes.get("row.names", []))
    if row_names.dtype.kind == "U":
        parts.append(pd.DataFrame({ROW_NAMES: row_names}))
    if len(columns) != len(attributes.get("names", columns)):
        raise InputError("Two columns of the data frame have the same name; rename one.")
    for name, column in dict(columns).items():
        if isinstance(column, pd.DataFrame):
            parts.append(column.drop(columns=ROW_NAMES, errors="ignore").add_prefix(f"{name}."))
        elif isinstance(column, list):
            parts.append(pd.DataFrame({str(name): [_array(cell) for cell in column]}))
        elif isinstance(column, pd.Index | pd.Categorical):
            parts.append(pd.DataFrame({str(name): column}))
        elif np.ndim(column) > 1 and np.shape(column)[1:] != (1,):
            parts.append(_matrix(column, str(name)))
        else:
            parts.append(pd.DataFrame({str(name): _array(column).ravel()}))
    return pd.concat(parts, axis=1) if parts else pd.DataFrame()


def _factor(codes: Any, attributes: Any) -> pd.Categorical:
    levels = pd.Categorical([*attributes["levels"].tolist()])
    labels = np.array([None, *levels], dtype=object)[np.nan_to_num(_array(codes)).astype(int)]
    return pd.Categorical(labels, categories=levels.dropna().tolist())


def _instants(seconds: Any, attributes: Any) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_array(seconds), unit="s", utc=True).round("us").tz_convert(zone)


def _durations(amounts: Any, attributes: Any) -> pd.TimedeltaIndex:
    return pd.to_timedelta(_array(amounts) * _SECONDS[str(attributes["units"][0])], unit="s")


_CLASSES = {
    "data.frame": _data_frame,
    "factor": _factor,
    "Date": lambda days, _: pd.to_datetime(_array(days), unit="D"),
    "POSIXct": _instants,
    "difftime": _durations,
    "integer64": lambda bits, _: np.ma.masked_equal(_array(bits).view(np.int64), -(2**63)),
}


def _as_table(item: Any) -> pd.DataFrame | None:
    if isinstance(item, pd.DataFrame):
        return item
    if getattr(item, "ndim", 0) != 2:
        return None
    table = _matrix(item, "")
    if hasattr(item, "dims") and item.dims[0] in item.coords:
        table.insert(0, ROW_NAMES, item[item.dims[0]].values)
    return table


def read_r(stream: IO[bytes], options: Options) -> pd.DataFrame:
    """Read the data frame or matrix in a file, or the one that ``sheet`` names."""
    rdata = require("rdata", "R")
    with warnings.catch_warnings():
        # Classes such as AsIs and tbl_df add nothing to the data beneath them.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong file extension|Unknown file")
        parsed = rdata.parser.parse_data(stream.read())
        content = rdata.conversion.convert(parsed, _CLASSES, default_encoding=options.encoding)
    objects = content if isinstance(content, dict) else {"data": content}
    tables = {str(name): _as_table(item) for name, item in objects.items()}
    found = {name: table for name, table in tables.items() if table is not None}
    return choose(found, options.sheet, "R object")
