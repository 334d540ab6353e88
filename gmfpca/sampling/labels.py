"""The names and labels of the draws' dimensions, for ArviZ and PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gmfpca.numerics.observations import Observations
from gmfpca.results.arviz_compat import draws_name
from gmfpca.results.fit import Fit

_TAKEN = ("chain", "draw", "curve", "point", "observation", "y", "curve_subject", "curve_visit")


def _coordinate(labels: pd.Index) -> np.ndarray:
    """Return labels as netCDF can hold them: numbers, plain timestamps, or text."""
    nested = isinstance(labels, pd.MultiIndex)
    plain = labels.to_numpy() if nested else labels.infer_objects().to_numpy()
    if plain.dtype.kind in "iufM":
        return plain
    text = np.array([":".join(map(str, own)) if nested else str(own) for own in labels])
    alike = len(set(text)) < labels.nunique()  # such as 1 and "1"
    return np.array([repr(label) for label in labels]) if alike else text


class LevelNames(NamedTuple):
    """A level's two dimensions."""

    name: str
    unit: str
    component: str
    unit_of_curve: np.ndarray

    def units_of(self, data: Observations, level: int) -> np.ndarray:
        """Return the row of the level's scores for each of its groups in ``data``."""
        return self.unit_of_curve[data.rows[data.levels.groupings[level].first]]


class OutcomeNames(NamedTuple):
    """An outcome's variable and dimensions; where there are several, those start with its name."""

    values: str
    prefix: str
    point: str
    observation: str


@dataclass(frozen=True)
class Labels:
    """Groups stand as in the levels' scores, and curves in the input's order."""

    levels: list[LevelNames]
    outcomes: list[OutcomeNames]
    coordinates: dict[str, np.ndarray]  # for each dimension
    of_curves: dict[str, np.ndarray]  # further labels along ``curve``

    @classmethod
    def of(cls, fits: Mapping[str, Fit], grid_step: int) -> "Labels":
        """Name the dimensions of some outcomes' fits, which share their levels' groups."""
        fit, levels, outcomes = next(iter(fits.values())), [], []
        coordinates = {"curve": np.arange(len(fit.curves))}
        for number, (name, level) in enumerate(fit.levels.items(), 1):
            unit, component = "curve", draws_name(name, "component")
            if number < len(fit.levels) or name == "subject":
                unit = draws_name(name, "group") if name in _TAKEN else draws_name(name)
                coordinates[unit] = _coordinate(level.scores.index)
            coordinates[component] = level.scores.columns.to_numpy()
            levels.append(LevelNames(name, unit, component, level.unit_of_curve))
        for name, own in fits.items():
            prefix = f"{draws_name(name)}_" if len(fits) > 1 else ""
            outcomes.append(
                OutcomeNames(f"{prefix}y", prefix, f"{prefix}point", f"{prefix}observation")
            )
            coordinates[outcomes[-1].point] = own.curves.grid[::grid_step]
        subject, visit = map(_coordinate, (fit.curves.subject, fit.curves.visit))
        return cls(levels, outcomes, coordinates, {"curve_subject": subject, "curve_visit": visit})
