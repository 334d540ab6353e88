"""The container: one JSON record, and the netCDF variables that it points to."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gmfpca
from gmfpca.errors import InputError
from gmfpca.storage.values import UnstorableError

FIT_FORMAT, RESULT_FORMAT = "gmfpca fit", "gmfpca result"
VERSION = 3
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK_CELLS = 1 << 18  # compressed together: 1 MB of float32, the size of HDF5's cache


def _chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of contiguous pieces that fit the cache."""
    return tuple(
        min(length, max(_CHUNK_CELLS // math.prod(shape[axis + 1 :]), 1))
        for axis, length in enumerate(shape)
    )


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    chunk = _chunk_shape(shape)
    for at in np.ndindex(*(-(-length // step) for length, step in zip(shape, chunk, strict=True))):
        yield tuple(slice(k * step, (k + 1) * step) for k, step in zip(at, chunk, strict=True))


def _packed(piece: np.ndarray, stored: np.dtype) -> np.ndarray:
    if piece.dtype.kind == "f" and stored.kind == "u":
        with np.errstate(all="ignore"):
            return np.fmin(piece, np.iinfo(stored).max).astype(stored)  # NaN takes the largest
    return piece.astype(stored, copy=False)


def _unpacked(piece: np.ndarray, dtype: np.dtype) -> np.ndarray:
    values = piece.astype(dtype, copy=False)
    if dtype.kind == "f" and piece.dtype.kind == "u":
        values[piece == np.iinfo(piece.dtype).max] = np.nan
    return values


def _stored_type(array: np.ndarray, compact: bool) -> np.dtype:
    """Return a type that netCDF has and that loses no bit; with ``compact``, the narrowest."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufMm" or size > 8:
        raise UnstorableError(f"values of type {array.dtype}")
    for narrow in map(np.dtype, ("u1", "u2") if compact and kind in "iuf" else ()):
        if narrow.itemsize < size and all(
            _unpacked(_packed(array[at], narrow), array.dtype).tobytes() == array[at].tobytes()
            for at in _pieces(array.shape)
        ):
            return narrow
    own = f"{kind}{size}"
    return np.dtype({"b1": "u1", "M8": "i8", "m8": "i8", "f2": "f4"}.get(own, own))


def _plain(name: Any) -> str:
    return re.sub(r"\W", "_", str(name), flags=re.ASCII).lstrip("_")[:60] or "x"


@dataclass(frozen=True)
class _Variable:
    array: np.ndarray
    dimensions: tuple[str, ...]
    stored: np.dtype
    compressed: bool


class Group:
    """Arrays waiting to be written, so that whatever cannot be stored is found first."""

    def __init__(self, path: str = "") -> None:
        self.path = path
        self.groups: dict[str, Group] = {}
        self.dimensions: dict[str, int] = {}
        self.variables: dict[str, _Variable] = {}

    def _new_name(self, name: Any) -> str:
        name = _plain(name)
        while name in self.groups or name in self.variables or name in self.dimensions:
            name += "_"
        return name

    def group(self, name: Any) -> "Group":
        """Add a group; its name is a hint for people, since the record holds every path."""
        name = self._new_name(name)
        self.groups[name] = Group(f"{self.path}/{name}")
        return self.groups[name]

    def _dimension(self, name: Any, length: int) -> str:
        name = _plain(name)
        if self.dimensions.get(name) != length:
            name = self._new_name(name)
            self.dimensions[name] = length
        return name

    def array(self, name: Any, array: Any, *dimensions: Any, compact: bool = False) -> Any:
        """Add an array, or None, and return its entry in the record."""
        if array is None:
            return None
        # Sums run in memory order, so equal results need the same order.
        by_column = array.ndim == 2 and 0 < abs(array.strides[0]) < abs(array.strides[1])
        entry = {"dtype": array.dtype.str, "shape": array.shape, "order": "F" if by_column else "C"}
        if not array.size:  # netCDF reads a length of zero as unlimited
            return entry | {"variable": None}
        if not array.ndim:
            array, dimensions = array.reshape(1), ("one",)
        axes = tuple(map(self._dimension, dimensions, array.shape))
        is_coordinate = axes == (name,) and name not in self.variables
        name = name if is_coordinate else self._new_name(name)
        self.variables[name] = _Variable(array, axes, _stored_type(array, compact), compact)
        return entry | {"variable": f"{self.path}/{name}"}

    def _holds_arrays(self) -> bool:
        return bool(self.variables) or any(group._holds_arrays() for group in self.groups.values())

    def _write(self, target: Any, filling: list[tuple[str, _Variable]]) -> None:
        target.dimensions = self.dimensions
        for name, variable in self.variables.items():
            options: dict[str, Any] = {"chunks": _chunk_shape(variable.array.shape)}
            if variable.compressed:
                options |= {"compression": "gzip", "compression_opts": 1, "shuffle": True}
            if variable.array.dtype.kind == "f" and variable.stored.kind == "u":
                options["fillvalue"] = np.iinfo(variable.stored).max
            target.create_variable(
                name, variable.dimensions, variable.stored, fletcher32=True, **options
            )
            filling.append((f"{self.path}/{name}", variable))
        for name, group in self.groups.items():
            if group._holds_arrays():
                group._write(target.create_group(name), filling)


def write(path: Path, root: Group, record: dict[str, Any], kind: str) -> None:
    """Write the record and the arrays, a piece at a time."""
    import h5netcdf
    import h5py

    text = json.dumps(record, allow_nan=False, separators=(",", ":"))
    root.array("record", np.frombuffer(text.encode("ascii"), np.uint8), "byte", compact=True)
    filling: list[tuple[str, _Variable]] = []
    # Through a Python file: HDF5's own locks fail on network drives, and its errors are obscure.
    with path.open("rb+") as stream:
        with h5netcdf.File(stream, "w") as file:
            file.attrs["format"] = kind
            file.attrs["format_version"] = np.int32(VERSION)
            file.attrs["gmfpca_version"] = gmfpca.__version__
            root._write(file, filling)
        with h5py.File(stream, "r+") as file:
            for name, variable in filling:
                dataset = file[name]
                for at in _pieces(variable.array.shape):
                    dataset[at] = _packed(variable.array[at], variable.stored)


def read_array(file: Any, entry: Any) -> Any:
    """Return the array, or None, that an entry of the record describes."""
    if entry is None:
        return None
    array = np.empty(entry["shape"], entry["dtype"], entry["order"])
    if array.dtype.kind not in "biufMm":
        raise ValueError(f"an array has the type {array.dtype}")
    if array.size:
        dataset, view = file[entry["variable"]], np.atleast_1d(array)
        if dataset.shape != view.shape:
            raise ValueError(f"{entry['variable']} has the shape {dataset.shape}")
        if dataset.id.get_num_chunks() != math.prod(-(-np.array(view.shape) // dataset.chunks)):
            raise ValueError(f"{entry['variable']} is incomplete")
        for at in _pieces(view.shape):
            view[at] = _unpacked(dataset[at], array.dtype)
    return array


def _checked_version(path: Path, attributes: Any) -> int:
    def text(name: str) -> str:
        value = attributes.get(name)
        return value.decode() if isinstance(value, bytes) else str(value)

    if text("format") not in (FIT_FORMAT, RESULT_FORMAT):
        raise InputError(
            f"{path} is a netCDF or HDF5 file, but not a saved fit; give a file that gmfpca.save "
            "or the command line wrote."
        )
    version = int(np.ravel(attributes["format_version"])[0])
    if version > VERSION:
        raise InputError(
            f"{path} has format {version}, from the newer gmfpca {text('gmfpca_version')}; this "
            f"release reads up to format {VERSION}. Upgrade with `pip install -U gmfpca`."
        )
    return version


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, dict[str, Any], int]]:
    """Yield the open file, its record and its format; any damage becomes an `InputError`."""
    import h5py

    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}); give the path of a saved fit."
        ) from error
    with stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise InputError(
                f"{path} is not a saved fit; give the .nc file that gmfpca.save or the command "
                "line wrote."
            )
        try:
            with h5py.File(stream, "r") as file:
                version = _checked_version(path, file.attrs)
                yield file, json.loads(file["record"][:].tobytes()), version
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            reason = " ".join(str(error).split())[:120]
            raise InputError(
                f"{path} is truncated or damaged ({reason}); copy or save it again."
            ) from error
