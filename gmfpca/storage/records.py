"""Any result, stored field by field (docs/saving.md, "Other results").

A file names the package's own record classes and nothing else. They are filled without calling
their code, so loading runs nothing that the file chooses.
"""

import dataclasses
import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.formulas import FixedDesign
from gmfpca.errors import InputError
from gmfpca.results.fit import Fit
from gmfpca.storage import tables
from gmfpca.storage.curves import read_curves, store_curves
from gmfpca.storage.fits import read_fit, store_fit
from gmfpca.storage.netcdf import Group
from gmfpca.storage.values import UnstorableError, decode, encode

# Where the records of results are defined. A class may move within its folder.
_FOLDERS = (
    *("regression.cox", "regression.fui", "regression.marginal"),
    *("fitting", "sampling", "results", "inference", "data", "numerics"),
)
_INLINE_CELLS = 64  # so small an array goes in the record; a netCDF variable costs kilobytes


def _field_names(kind: Any) -> list[str] | None:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields) if issubclass(kind, tuple) and hasattr(kind, "_fields") else None


@cache
def _classes_in(folder: str) -> dict[str, Any]:
    if folder not in _FOLDERS:
        return {}
    package = importlib.import_module(f"gmfpca.{folder}")
    names = [f"{package.__name__}.{found.name}" for found in pkgutil.iter_modules(package.__path__)]
    return {
        title: kind
        for name in names
        for title, kind in vars(importlib.import_module(name)).items()
        if isinstance(kind, type) and kind.__module__ == name and _field_names(kind) is not None
    }


class Writer:
    """Collects a result's parts; one that several others share is stored once."""

    def __init__(self) -> None:
        self.parts: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each value, lest its id be reused

    def add(self, group: Group, name: Any, value: Any) -> int:
        """Store a value, and return its position among the parts."""
        if id(value) not in self._seen:
            self.parts.append(self._entry(group, name, value))
            self._seen[id(value)] = len(self.parts) - 1, value
        return self._seen[id(value)][0]

    def _entry(self, group: Group, name: Any, value: Any) -> list[Any]:
        if isinstance(value, Curves):
            return ["curves", store_curves(group.group(name), value)]
        if isinstance(value, Fit):
            own = group.group(name)
            return ["fit", self.add(own, "curves", value.curves), store_fit(own, value)]
        if isinstance(value, FixedDesign):
            return ["formula", value.formula, self.add(group, name, value.table)]
        if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.DataFrame):
            return _array_entry(group, name, value)
        if (fields := _field_names(type(value))) is not None:
            kind, own = type(value), group.group(name)
            folder = kind.__module__.rpartition(".")[0].removeprefix("gmfpca.")
            if _classes_in(folder).get(kind.__name__) is not kind:
                raise UnstorableError(f"a {kind.__name__}")
            held = {field: self.add(own, field, getattr(value, field)) for field in fields}
            return ["record", folder, kind.__name__, held]
        if isinstance(value, Mapping):
            return ["mapping", [[encode(k), self.add(group, k, v)] for k, v in value.items()]]
        if type(value) in (list, tuple):
            return [type(value).__name__, [self.add(group, name, item) for item in value]]
        return ["value", encode(value)]


def _array_entry(group: Group, name: Any, value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        small = 0 < value.size <= _INLINE_CELLS
        if small and value.dtype.kind in "bif" and value.flags.c_contiguous:
            return ["value", encode(value)]
        axes = [f"{name}_{k + 1}" for k in range(value.ndim)]
        return ["array", tables.store_column(group, name, value, *axes)]
    if isinstance(value, pd.Index):
        return ["index", tables.store_index(group.group(name), "labels", value, "labels")]
    types = {value.dtype} if value.ndim == 1 else set(value.dtypes)
    if len(types) == 1 and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in types):
        axes = ["row", "column"][: value.ndim]
        return ["numbers", tables.store_numbers(group, name, value, *axes)]
    if value.ndim == 1:
        stored = tables.store_table(group, name, value.to_frame(0), "row")
        return ["series", encode(value.name), stored]
    return ["table", tables.store_table(group, name, value, "row")]


def _record(folder: str, name: str, held: dict[str, Any]) -> Any:
    kind = _classes_in(folder).get(name)
    if kind is None or set(held) != set(_field_names(kind) or ()):
        raise InputError(f"The file holds a {name} that this release does not know; fit it again.")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [held[field] for field in _field_names(kind) or ()])
    record = object.__new__(kind)
    vars(record).update(held)
    return record


def read_parts(file: Any, entries: list[Any]) -> Any:
    """Undo `Writer`: each part refers only to earlier ones, and the last is the result."""
    parts: list[Any] = []
    readers: dict[str, Any] = {
        "value": decode,
        "curves": lambda entry: read_curves(file, entry),
        "fit": lambda curves, entry: read_fit(file, entry, parts[curves]),
        "formula": lambda text, table: FixedDesign.learn(text, parts[table], strata=True),
        "array": lambda entry: tables.read_column(file, entry),
        "index": lambda entry: tables.read_index(file, entry),
        "numbers": lambda entry: tables.read_numbers(file, entry),
        "series": lambda name, entry: tables.read_table(file, entry)[0].rename(decode(name)),
        "table": lambda entry: tables.read_table(file, entry),
        "record": lambda folder, name, at: _record(folder, name, {k: parts[at[k]] for k in at}),
        "mapping": lambda items: {decode(key): parts[at] for key, at in items},
        "list": lambda items: [parts[at] for at in items],
        "tuple": lambda items: tuple(parts[at] for at in items),
    }
    for kind, *arguments in entries:
        parts.append(readers[kind](*arguments))
    return parts[-1]
