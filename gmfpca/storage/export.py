"""Writing a result's tables."""

import os
from pathlib import Path
from typing import Any

from gmfpca.errors import InputError
from gmfpca.files import as_path, replacing_all
from gmfpca.storage.tidy.csv_files import write_csv
from gmfpca.storage.tidy.of_models import TABLES


def export(result: Any, folder: str | os.PathLike[str]) -> list[Path]:
    """Write a result's tables as CSV files, as the command line does.

    Parameters
    ----------
    result : Fit, any other result, or Curves
    folder : path
        Made if it is missing. Files of the same names are replaced, once all are complete.

    Returns
    -------
    list of Path
        The files written.
    """
    tables_of = next((build for kind, build in TABLES.items() if isinstance(result, kind)), None)
    if tables_of is None:
        raise InputError(
            f"export(result, folder) has no tables for a {type(result).__name__}; give the result "
            "of a model, or Curves."
        )
    tables = {as_path(folder) / f"{name}.csv": table for name, table in tables_of(result)}
    with replacing_all(tables) as drafts:
        for draft, table in zip(drafts, tables.values(), strict=True):
            write_csv(draft, [table])
    return list(tables)
