"""What `Curves` hold, and how that is checked, selected and replaced."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gmfpca.data import checks
from gmfpca.data.classes import with_classes
from gmfpca.data.preparation.record import Step, flow_table
from gmfpca.data.preparation.values import size_rows
from gmfpca.errors import InputError, warn

MINUTES_A_DAY = 1440
OWN_TIMES = "own_times"  # the step that put curves without common times on a grid


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LabelledCells:
    """The contents of `Curves`, without the ways to build and prepare them."""

    values: np.ndarray
    subject: pd.Index
    visit: pd.Index
    grid: np.ndarray
    covariates: pd.DataFrame
    trials: np.ndarray | None
    exposure: np.ndarray | None
    time_of_day: bool
    classes: tuple[str, ...] | None
    subject_columns: pd.DataFrame
    visit_columns: pd.DataFrame
    steps: tuple[Step, ...]  # what made these curves of the ones first given

    def __init__(
        self,
        values: Any,
        subject: Any,
        visit: Any = None,
        *,
        grid: Any = None,
        covariates: Any = None,
        trials: Any = None,
        exposure: Any = None,
        time_of_day: bool | None = None,
        classes: Any = None,
    ) -> None:
        values, classes = with_classes(values, classes)
        values = checks.as_values(values)
        subject_columns = checks.as_labels(subject, "subject", len(values))
        subject = checks.label_index(subject_columns, "subject")
        if visit is None:
            codes = pd.Series(subject.factorize()[0])
            visit = codes.groupby(codes).cumcount().to_numpy() + 1
        visit_columns = checks.as_labels(visit, "visit", len(values))
        grid = checks.as_grid(grid, values.shape[1])
        if time_of_day is None:
            time_of_day = grid[0] in (0, 1) and np.array_equal(grid - grid[0], range(MINUTES_A_DAY))
        vars(self).update(
            values=values,
            subject=subject,
            visit=checks.label_index(visit_columns, "visit"),
            grid=grid,
            covariates=checks.as_covariates(covariates, len(values)),
            trials=checks.as_size(trials, "trials", values.shape),
            exposure=checks.as_size(exposure, "exposure", values.shape),
            time_of_day=bool(time_of_day),
            classes=classes,
            subject_columns=subject_columns,
            visit_columns=visit_columns,
            steps=(),
        )
        checks.check_no_repeats(self.subject, self.visit)
        if values.dtype.kind == "f":
            refuse_cells(self, lambda rows: np.isinf(values[rows]), "use NaN for a missing cell")
        if classes:
            remedy = f"the classes are numbered 0 to {len(classes) - 1}"
            refuse_cells(self, lambda rows: _strays(values[rows], len(classes)), remedy)
        self._check_size("trials", self.trials)
        self._check_size("exposure", self.exposure)

    @classmethod
    def _of(cls, cells: "LabelledCells") -> Self:
        """Take over contents that are checked already, as a reader's are."""
        new = object.__new__(cls)
        vars(new).update(vars(cells))
        return new

    def _check_size(self, name: str, size: np.ndarray | None) -> None:
        if size is None:
            return

        def is_bad(rows: slice) -> np.ndarray:
            y, n = self.values[rows], size[rows]
            valid = np.isfinite(n) & ((n > 0) | ((n == 0) & (y == 0)))
            return ~np.isnan(y) & ~(valid & (n == np.floor(n)) if name == "trials" else valid)

        kind = "a positive whole number" if name == "trials" else "positive and finite"
        refuse_cells(self, is_bad, f"it must be {kind} where a value is observed", name)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        covariates = ", ".join(map(str, self.covariates.columns)) or "none"
        return (
            f"Curves({len(self):,} curves of {self.subject.nunique():,} subjects on "
            f"{len(self.grid):,} points from {self.grid[0]:g} to {self.grid[-1]:g}"
            f"{', each with its own times' * self._has_own_times}; covariates: {covariates})"
        )

    def __getitem__(self, rows: Any) -> Self:
        """Select curves by position, slice or boolean mask."""
        return self._after("select", "Curves selected", **self._rows(rows))

    def _rows(self, rows: Any) -> dict[str, Any]:
        rows = checks.as_selection(rows, len(self))
        return {
            "values": self.values[rows],
            "subject": self.subject_columns.iloc[rows],
            "visit": self.visit_columns.iloc[rows],
            "covariates": self.covariates.iloc[rows],
            "trials": size_rows(self.trials, rows),
            "exposure": size_rows(self.exposure, rows),
        }

    def _replace(self, **changes: Any) -> Self:
        kept = ("values", "grid", "covariates", "trials", "exposure", "time_of_day", "classes")
        arguments = {name: getattr(self, name) for name in kept}
        arguments |= {"subject": self.subject_columns, "visit": self.visit_columns}
        return type(self)(**(arguments | changes))

    def _after(self, name: str, description: str, masked: int = 0, **changes: Any) -> Self:
        """Return the curves that a step makes of these, with the step on record."""
        new = self._replace(**changes)
        if name != "select" and not new._has_a_value() and self._has_a_value():
            warn(f"{name}() leaves only missing cells.")
        return with_steps(new, (*self._record(), new._step(name, description, masked)))

    @property
    def _has_own_times(self) -> bool:
        return any(step.name == OWN_TIMES for step in self.steps)

    def _has_a_value(self) -> bool:
        return checks.first_cell(self.values, lambda rows: ~np.isnan(self.values[rows])) is not None

    def _step(self, name: str, description: str, masked: int = 0) -> Step:
        return Step(name, description, self.subject.nunique(), len(self), masked)

    def _record(self) -> tuple[Step, ...]:
        return self.steps or (self._step("start", "As read or given"),)

    @property
    def preparation(self) -> pd.DataFrame:
        """A row for each step so far, with the subjects and curves that it kept and dropped."""
        return flow_table(self._record())

    @property
    def table(self) -> pd.DataFrame:
        """What formulas can name: label columns, covariates, ``subject`` and ``visit``."""
        labels = pd.DataFrame({"subject": self.subject, "visit": self.visit})
        parts = [self.subject_columns, self.visit_columns, self.covariates, labels]
        table = pd.concat(parts, axis=1)
        return table.loc[:, ~table.columns.duplicated()]


def _strays(values: np.ndarray, n_classes: int) -> np.ndarray:
    outside = (values < 0) | (values >= n_classes)
    return outside | (values > np.floor(values)) if values.dtype.kind == "f" else outside


def with_steps(curves: Any, steps: tuple[Step, ...]) -> Any:
    """Give curves that were just built the record of their preparation."""
    vars(curves)["steps"] = steps
    return curves


def refuse_cells(curves: LabelledCells, is_bad: Any, remedy: str, name: str = "values") -> None:
    """Raise an error that names the first cell for which ``is_bad(rows)`` holds."""
    cells = getattr(curves, name)
    found = checks.first_cell(cells, is_bad)
    if found is not None:
        row, column = found
        raise InputError(
            f"{name} has {cells[found]:g} in row {row}, column {column} (subject "
            f"{curves.subject[row]}, visit {curves.visit[row]}, grid point "
            f"{curves.grid[column]:g}): {remedy}."
        )
