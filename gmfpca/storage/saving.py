"""Saving and loading a result."""

import os
from typing import Any

from gmfpca.errors import InputError
from gmfpca.files import as_path, replacing
from gmfpca.results.fit import Fit
from gmfpca.storage.migration import current_parts
from gmfpca.storage.netcdf import FIT_FORMAT, RESULT_FORMAT, Group, opened, write
from gmfpca.storage.records import Writer, read_parts
from gmfpca.storage.values import UnstorableError

FIT_FILE = "fit.nc"  # in the command line's output folder


def _record(root: Group, result: Any) -> tuple[str, dict[str, Any]]:
    writer = Writer()
    if isinstance(result, Fit):  # at the root, where other programs look for its arrays
        fit = writer.record(root, result)
        return FIT_FORMAT, {"parts": [*writer.parts, fit]}
    writer.add(root, "result", result)
    return RESULT_FORMAT, {"parts": writer.parts}


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, with its curves, settings and draws, to one netCDF file.

    An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    fit : Fit, any other result, or Curves
    path : path
        Such as ``"fit.nc"``, in a folder that exists.

    Raises
    ------
    InputError
        If the file cannot be created, or a label has a type that cannot be stored.
    """
    if not type(fit).__module__.startswith("gmfpca.") and not isinstance(fit, Fit):
        raise InputError(
            f"save(fit, path) takes a result of gmfpca, or Curves; this is a {type(fit).__name__}."
        )
    target, root = as_path(path), Group()
    try:
        kind, record = _record(root, fit)
    except UnstorableError as error:
        raise InputError(
            f"The result cannot be saved, because it holds {error}; use text, numbers or dates "
            "instead, as with astype(str)."
        ) from error
    with replacing(target) as draft:
        write(draft, root, record, kind)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that `save` or the command line wrote.

    Parameters
    ----------
    path : path
        The file, or the command line's output folder.

    Returns
    -------
    Fit, or whatever else was saved
        Equal to the one saved, and wholly in memory.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved result, or from a newer format.
    """
    path = as_path(path)
    with opened(path / FIT_FILE if os.path.isdir(path) else path) as (file, record, version):
        return read_parts(file, current_parts(record, version))
