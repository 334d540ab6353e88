"""Typed columns, indexes and tables, as entries of the record (docs/saving.md, "Entries")."""

import json
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.storage.netcdf import Group, read_array
from gmfpca.storage.values import UnstorableError, decode, decode_zone, encode, encode_zone

_NULLABLE = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def _arrow_type(dtype: Any) -> dict[str, Any]:
    import pyarrow

    if pyarrow.types.is_timestamp(dtype):
        return {"kind": "arrow_timestamp", "unit": dtype.unit, "zone": dtype.tz}
    try:
        pyarrow.type_for_alias(str(dtype))
    except ValueError as error:
        raise UnstorableError(f"values of the Arrow type {dtype}") from error
    return {"kind": "arrow", "name": str(dtype)}


def _type_entry(values: Any) -> dict[str, Any]:
    """Describe the type of a column whose values are stored one by one."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return {"kind": "numpy", "name": dtype.str}
    if isinstance(dtype, pd.StringDtype):
        storage = "python" if dtype.storage == "python" else "pyarrow"
        return {"kind": "string", "storage": storage, "missing": encode(dtype.na_value)}
    if isinstance(dtype, pd.ArrowDtype):
        return _arrow_type(dtype.pyarrow_dtype)
    if isinstance(values, _NULLABLE) or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return {"kind": "pandas", "name": str(dtype)}
    raise UnstorableError(f"values of type {dtype}")


def _typed(objects: np.ndarray, entry: dict[str, Any]) -> Any:
    """Give values their type; they stay objects where this installation lacks that type."""
    kind, has_arrow = entry["kind"], find_spec("pyarrow") is not None
    if kind == "numpy":
        return objects.astype(entry["name"])
    if kind == "pandas":
        return pd.array(objects, dtype=entry["name"])
    if kind == "string":
        storage, missing = entry["storage"] if has_arrow else "python", decode(entry["missing"])
        if missing is pd.NA:
            return pd.array(objects, dtype=pd.StringDtype(storage))
        if pd.__version__.startswith("2.2."):
            return objects
        return pd.array(objects, dtype=pd.StringDtype(storage, na_value=missing))
    if not has_arrow:
        return objects
    import pyarrow

    if kind == "arrow_timestamp":
        return pd.array(objects, pd.ArrowDtype(pyarrow.timestamp(entry["unit"], entry["zone"])))
    return pd.array(objects, pd.ArrowDtype(pyarrow.type_for_alias(entry["name"])))


def store_column(
    group: Group, name: Any, values: Any, *dimensions: Any, compact: bool = False
) -> dict[str, Any]:
    """Store a Series, an Index or an array of any supported type."""
    if not isinstance(values, np.ndarray):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, np.ndarray) and values.dtype.kind not in "OUS":
        return {"kind": "array", "values": group.array(name, values, *dimensions, compact=compact)}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        instants = group.array(name, values.tz_convert(None).to_numpy(), *dimensions)
        return {"kind": "zoned", "values": instants, "zone": encode_zone(values.tz)}
    if isinstance(values, pd.Categorical):
        return {
            "kind": "categorical",
            "codes": group.array(f"{name}_code", values.codes, *dimensions),
            "categories": store_index(group, f"{name}_level", values.categories, f"{name}_level"),
            "ordered": bool(values.ordered),
        }
    entry = {"kind": "coded", "type": _type_entry(values)}
    # Told apart by their spelling, since 1, 1.0 and True are equal to Python.
    distinct: dict[str, int] = {}
    spellings = (json.dumps(encode(value)) for value in np.asarray(values, dtype=object).flat)
    codes = np.fromiter((distinct.setdefault(text, len(distinct)) for text in spellings), np.int32)
    stored = group.array(f"{name}_code", codes.reshape(values.shape), *dimensions, compact=True)
    return entry | {"codes": stored, "labels": [json.loads(text) for text in distinct]}


def read_column(file: Any, entry: dict[str, Any]) -> Any:
    """Return a NumPy or pandas array."""
    if entry["kind"] == "array":
        return read_array(file, entry["values"])
    if entry["kind"] == "zoned":
        instants = pd.DatetimeIndex(read_array(file, entry["values"]), tz="UTC")
        return instants.tz_convert(decode_zone(entry["zone"])).array
    codes = read_array(file, entry["codes"])
    if entry["kind"] == "categorical":
        categories = read_index(file, entry["categories"])
        return pd.Categorical.from_codes(codes, categories, entry["ordered"])
    labels = _typed(np.fromiter(map(decode, entry["labels"]), object), entry["type"])
    return labels[codes.ravel()].reshape(codes.shape) if codes.ndim != 1 else labels[codes]


def store_index(group: Group, name: str, index: pd.Index, dimension: str) -> dict[str, Any]:
    """Store row or column labels."""
    if isinstance(index, pd.MultiIndex):
        parts = [f"{name}_{k + 1}" for k in range(index.nlevels)]
        return {
            "kind": "multiple",
            "levels": [
                store_index(group, part, level, part)
                for part, level in zip(parts, index.levels, strict=True)
            ],
            "codes": [
                group.array(f"{part}_position", np.asarray(codes), dimension)
                for part, codes in zip(parts, index.codes, strict=True)
            ],
        }
    if isinstance(index, pd.RangeIndex):
        limits = [int(index.start), int(index.stop), int(index.step)]
        return {"kind": "range", "name": encode(index.name), "range": limits}
    labels = store_column(group, name, index, dimension)
    return {"kind": "labels", "name": encode(index.name), "labels": labels}


def read_index(file: Any, entry: dict[str, Any]) -> pd.Index:
    """Undo `store_index`."""
    if entry["kind"] == "multiple":
        levels = [read_index(file, level) for level in entry["levels"]]
        codes = [read_array(file, part) for part in entry["codes"]]
        return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
    if entry["kind"] == "range":
        return pd.RangeIndex(*entry["range"], name=decode(entry["name"]))
    labels = read_column(file, entry["labels"])
    return pd.Index(labels, labels.dtype, name=decode(entry["name"]), tupleize_cols=False)


def store_table(parent: Group, name: str, table: pd.DataFrame | None, rows: str) -> Any:
    """Store a DataFrame whose columns differ in type, or None."""
    if table is None:
        return None
    group, data = parent.group(name), []
    for label, column in table.items():
        try:
            data.append(store_column(group, label, column, rows))
        except UnstorableError as error:
            raise UnstorableError(f"{error}, in the {name} column {label!r}") from error
    return {
        "index": store_index(group, rows, table.index, rows),
        "columns": store_index(group, "column", table.columns, "column"),
        "data": data,
    }


def read_table(file: Any, entry: Any) -> Any:
    """Undo `store_table`."""
    if entry is None:
        return None
    index = read_index(file, entry["index"])
    arrays = [read_column(file, column) for column in entry["data"]]
    columns = {k: pd.Series(array, dtype=array.dtype) for k, array in enumerate(arrays)}
    table = pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)
    return table.set_axis(read_index(file, entry["columns"]), axis=1)


def store_numbers(parent: Group, name: str, numbers: Any, *dimensions: str) -> Any:
    """Store a Series, or a DataFrame of one numeric type."""
    group = parent.group(name)
    return {
        "values": group.array("values", numbers.to_numpy(), *dimensions),
        "axes": [
            store_index(group, dimension, axis, dimension)
            for axis, dimension in zip(numbers.axes, dimensions, strict=True)
        ],
        "name": encode(numbers.name) if numbers.ndim == 1 else None,
    }


def read_numbers(file: Any, entry: Any) -> Any:
    """Undo `store_numbers`."""
    values = read_array(file, entry["values"])
    axes = [read_index(file, axis) for axis in entry["axes"]]
    if values.ndim == 1:
        return pd.Series(values, *axes, name=decode(entry["name"]))
    return pd.DataFrame(values, *axes, copy=False)
