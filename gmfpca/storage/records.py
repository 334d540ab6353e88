"""Any result, stored field by field (docs/saving.md, "Parts")."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.formulas import FixedDesign
from gmfpca.data.preparation import unbroadcast
from gmfpca.storage import schema, tables
from gmfpca.storage.curves import read_curves, store_curves
from gmfpca.storage.draws import is_draws, read_draws, store_draws
from gmfpca.storage.netcdf import Group
from gmfpca.storage.values import decode, encode

_INLINE_CELLS = 64  # so small an array goes in the record; a netCDF variable costs kilobytes


class Writer:
    """Collects a result's parts; one that several others share is stored once."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each value, lest its id be reused

    def add(self, group: Group, name: Any, value: Any) -> Any:
        """Store a value, and return its position among the parts, or its whole entry if small."""
        if id(value) not in self._seen:
            entry = self._entry(group, name, value)
            if entry[0] == "value":
                return entry
            self.parts.append(entry)
            self._seen[id(value)] = len(self.parts) - 1, value
        return self._seen[id(value)][0]

    def record(self, group: Group, value: Any) -> list[Any]:
        """Store a record's fields in the group itself, and return its entry."""
        tag, values = schema.split(value)
        return ["record", tag, {key: self.add(group, key, held) for key, held in values.items()}]

    def _entry(self, group: Group, name: Any, value: Any) -> list[Any]:
        if isinstance(value, Curves):
            return ["curves", store_curves(group.group(name), value)]
        if isinstance(value, FixedDesign):
            return ["formula", value.formula, self.add(group, name, value.table)]
        if isinstance(value, np.ndarray):
            return _array_entry(group, name, value)
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return _labelled_entry(group, name, value)
        if is_draws(value):
            return ["draws", store_draws(group.group(name), value)]
        if schema.is_record(value):
            return self.record(group.group(name), value)
        if isinstance(value, Mapping):
            own = group.group(name)
            return ["mapping", [[encode(k), self.add(own, k, v)] for k, v in value.items()]]
        if type(value) in (list, tuple):
            own = group.group(name)
            return [type(value).__name__, [self.add(own, k, item) for k, item in enumerate(value)]]
        return ["value", encode(value)]


def _array_entry(group: Group, name: Any, array: np.ndarray) -> list[Any]:
    small = 0 < array.size <= _INLINE_CELLS
    if small and array.dtype.kind in "bif" and array.flags.c_contiguous:
        return ["value", encode(array)]
    if unbroadcast(array).size < array.size:
        return ["broadcast", _array_entry(group, name, unbroadcast(array)), array.shape]
    axes = [f"{name}_{k + 1}" for k in range(array.ndim)]
    # Compressing full arrays of floats takes long and saves little.
    sparse = array.dtype.kind in "biuf" and 2 * int(np.count_nonzero(array)) < array.size
    return ["array", tables.store_column(group, name, array, *axes, compact=sparse)]


def _labelled_entry(group: Group, name: Any, value: Any) -> list[Any]:
    if isinstance(value, pd.Index):
        return ["index", tables.store_index(group.group(name), "labels", value, "labels")]
    rows = "grid" if value.index.name == "grid" else "row"
    types = {value.dtype} if value.ndim == 1 else set(value.dtypes)
    if len(types) == 1 and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in types):
        return [
            "numbers",
            tables.store_numbers(group, name, value, *[rows, "column"][: value.ndim]),
        ]
    if value.ndim == 1:
        stored = tables.store_table(group, name, value.to_frame(0), rows)
        return ["series", encode(value.name), stored]
    return ["table", tables.store_table(group, name, value, rows)]


def read_parts(file: Any, entries: list[Any]) -> Any:
    """Undo `Writer`: each part refers only to earlier ones, and the last is the result."""
    parts: list[Any] = []

    def read(part: Any) -> Any:
        return parts[part] if isinstance(part, int) else readers[part[0]](*part[1:])

    readers: dict[str, Any] = {
        "value": decode,
        "curves": lambda entry: read_curves(file, entry),
        "draws": lambda entry: read_draws(file, entry),
        "formula": lambda text, table: FixedDesign.learn(text, read(table), strata=True),
        "array": lambda entry: tables.read_column(file, entry),
        "broadcast": lambda array, shape: np.broadcast_to(read(array), shape),
        "index": lambda entry: tables.read_index(file, entry),
        "numbers": lambda entry: tables.read_numbers(file, entry),
        "series": lambda name, entry: tables.read_table(file, entry)[0].rename(decode(name)),
        "table": lambda entry: tables.read_table(file, entry),
        "record": lambda tag, held: schema.join(tag, {key: read(held[key]) for key in held}),
        "mapping": lambda items: {decode(key): read(part) for key, part in items},
        "list": lambda items: [read(part) for part in items],
        "tuple": lambda items: tuple(read(part) for part in items),
    }
    for entry in entries:
        parts.append(read(entry))
    return parts[-1]
