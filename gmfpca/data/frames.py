"""Curves as one table."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.cells import LabelledCells
from gmfpca.data.classes import Unordered
from gmfpca.data.preparation.values import unbroadcast
from gmfpca.errors import InputError


def _sizes(curves: LabelledCells) -> dict[str, np.ndarray]:
    sizes = {"trials": curves.trials, "exposure": curves.exposure}
    return {name: size for name, size in sizes.items() if size is not None}


def _values(curves: LabelledCells) -> np.ndarray:
    """Return the values; those that came as text are text again, as their numbers mean nothing."""
    if not isinstance(curves.classes, Unordered):
        return curves.values
    return np.array([*curves.classes, None])[np.nan_to_num(curves.values, nan=-1).astype(np.intp)]


def _beside_labels(curves: LabelledCells, rows: Any, cells: list[pd.DataFrame]) -> pd.DataFrame:
    labels = pd.concat([curves.subject_columns, curves.visit_columns, curves.covariates], axis=1)
    labels = labels.loc[:, ~labels.columns.duplicated()].iloc[rows].reset_index(drop=True)
    frame = pd.concat([labels, *cells], axis=1)
    for name in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"The table needs the name {name!r} for the cells; rename that covariate.")
    return frame


def wide_frame(curves: LabelledCells) -> pd.DataFrame:
    """Return a row a curve. Trials or exposure that vary along a curve get a column a point."""
    cells = []
    for name, size in _sizes(curves).items():
        constant = unbroadcast(size).shape[1] == 1
        names = [name] if constant else [f"{name}_{point}" for point in curves.grid]
        cells.append(pd.DataFrame(size[:, : len(names)], columns=names, copy=True))
    cells.append(pd.DataFrame(_values(curves), columns=curves.grid, copy=True))
    return _beside_labels(curves, slice(None), cells)


def long_frame(curves: LabelledCells) -> pd.DataFrame:
    """Return a row a cell, the missing ones included."""
    cells = {"time": np.tile(curves.grid, len(curves)), "value": _values(curves)} | _sizes(curves)
    frame = pd.DataFrame({name: column.ravel() for name, column in cells.items()})
    return _beside_labels(curves, np.arange(len(curves)).repeat(len(curves.grid)), [frame])
