"""The data that every method takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data import checks, preparation
from gmfpca.errors import InputError
from gmfpca.spelling import option

MINUTES_A_DAY = 1440


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Curves:
    """Curves on a common grid, each labelled by subject and visit.

    Parameters
    ----------
    values : array_like
        Curves x points, NaN for missing. A numeric array, memory-mapped or not, is not copied.
    subject : array_like
        A label for each curve. A named Series lends its name to formulas.
    visit : array_like or DataFrame, optional
        A label for each curve; several columns give tuples. By default each subject's curves
        are numbered from 1 in order.
    grid : array_like, optional
        Strictly increasing positions of the columns; 0, 1, 2, ... by default.
    covariates : DataFrame or dict, optional
        A row for each curve, matched by position.
    trials, exposure : array_like, optional
        Binomial trials, or the exposure of counts: a number, one for each curve or point, or a
        matrix like ``values``.
    time_of_day : bool, optional
        Whether the grid is in minutes after midnight, for clock-time axes. By default, true
        of a grid of 1,440 consecutive whole numbers from 0 or 1.
    """

    values: np.ndarray
    subject: pd.Index
    visit: pd.Index
    grid: np.ndarray
    covariates: pd.DataFrame
    trials: np.ndarray | None
    exposure: np.ndarray | None
    time_of_day: bool
    subject_columns: pd.DataFrame
    visit_columns: pd.DataFrame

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
    ) -> None:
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
            subject_columns=subject_columns,
            visit_columns=visit_columns,
        )
        checks.check_no_repeats(self.subject, self.visit)
        if values.dtype.kind == "f":
            refuse_cells(self, lambda rows: np.isinf(values[rows]), "use NaN for a missing cell")
        self._check_size("trials", self.trials)
        self._check_size("exposure", self.exposure)

    def _check_size(self, name: str, size: np.ndarray | None) -> None:
        if size is None:
            return

        def is_bad(rows: slice) -> np.ndarray:
            y, n = self.values[rows], size[rows]
            valid = np.isfinite(n) & ((n > 0) | ((n == 0) & (y == 0)))
            return ~np.isnan(y) & ~(valid & (n == np.floor(n)) if name == "trials" else valid)

        kind = "a positive whole number" if name == "trials" else "positive and finite"
        refuse_cells(self, is_bad, f"it must be {kind} where a value is observed", name)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        subject: Hashable,
        visit: Hashable | Sequence[Hashable] | None = None,
        *,
        columns: Any = None,
        time: Hashable | None = None,
        value: Hashable | None = None,
        **options: Any,
    ) -> "Curves":
        """Build curves from a wide or long table.

        Parameters
        ----------
        frame : DataFrame
            The table. Columns without another role become covariates.
        subject : column name
        visit : column name or list of them, optional
        columns : list of column names, or str, optional
            Wide form: the curve's columns, as a list, ``"FIRST:LAST"`` or their common prefix; by
            default the run named like a grid.
        time, value : column names, optional
            Long form: each row's grid position or timestamp, and its measurement.
        **options
            ``trials``, ``exposure``, ``wear``, ``dayfirst``, ``timezone`` and ``decimal``, as in
            `read_curves`.

        Returns
        -------
        Curves
        """
        from gmfpca.reading import curves_from_frame

        return curves_from_frame(
            frame, subject, visit, columns=columns, time=time, value=value, **options
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        covariates = ", ".join(map(str, self.covariates.columns)) or "none"
        return (
            f"Curves({len(self):,} curves of {self.subject.nunique():,} subjects on "
            f"{len(self.grid):,} points from {self.grid[0]:g} to {self.grid[-1]:g}; "
            f"covariates: {covariates})"
        )

    def __getitem__(self, rows: Any) -> "Curves":
        """Select curves by position, slice or boolean mask."""
        rows = checks.as_selection(rows, len(self))
        return self._replace(
            values=self.values[rows],
            subject=self.subject_columns.iloc[rows],
            visit=self.visit_columns.iloc[rows],
            covariates=self.covariates.iloc[rows],
            trials=preparation.size_rows(self.trials, rows),
            exposure=preparation.size_rows(self.exposure, rows),
        )

    def _replace(self, **changes: Any) -> "Curves":
        kept = ("values", "grid", "covariates", "trials", "exposure", "time_of_day")
        arguments = {name: getattr(self, name) for name in kept}
        arguments |= {"subject": self.subject_columns, "visit": self.visit_columns}
        return Curves(**(arguments | changes))

    @property
    def table(self) -> pd.DataFrame:
        """What formulas can name: label columns, covariates, ``subject`` and ``visit``."""
        labels = pd.DataFrame({"subject": self.subject, "visit": self.visit})
        parts = [self.subject_columns, self.visit_columns, self.covariates, labels]
        table = pd.concat(parts, axis=1)
        return table.loc[:, ~table.columns.duplicated()]

    def with_values(self, values: Any) -> "Curves":
        """Return the same labels and grid around other values, such as ``np.log1p(values)``."""
        return self._replace(values=values)

    def threshold(self, x: float) -> "Curves":
        """Return binary curves: 1 where the value is ``x`` or more. Missing stays missing."""
        return self._replace(
            values=preparation.threshold(self.values, x), trials=None, exposure=None
        )

    def coarsen(self, n: int, how: str = "sum") -> "Curves":
        """Merge every ``n`` neighbouring points into one, placed at the first of them.

        Parameters
        ----------
        n : int
            Must divide the number of points.
        how : {"sum", "mean", "max"}
            A sum with a missing part is missing, unless trials or exposure record how much was
            observed. Sums of 0/1 values get ``trials=n``. Means and maxima use the observed part.

        Returns
        -------
        Curves
        """
        merged = preparation.coarsen(self.values, self.trials, self.exposure, n, how)
        return self._replace(grid=self.grid[::n], **merged)

    def mask(self, where: Any) -> "Curves":
        """Make cells missing where ``where`` is true, such as minutes flagged as not worn.

        Parameters
        ----------
        where : array_like or Curves
            True or 1 to hide a cell: curves x points, or one row for all curves. `Curves` of
            flags are matched by subject and visit, and a missing flag hides its cell.

        Returns
        -------
        Curves
        """
        if isinstance(where, Curves):
            where = _aligned_flags(self, where)
        return self._replace(values=preparation.mask(self.values, where))

    def keep_worn(self, minutes: float) -> "Curves":
        """Keep the days with at least that many observed minutes; `mask` non-wear first.

        On a grid that is not time of day, ``minutes`` counts observed points.
        """
        check_type(minutes, "minutes", Real, "a number, such as 600")
        step = np.median(np.diff(self.grid)) if self.time_of_day and len(self.grid) > 1 else 1
        worn = preparation.observed_points(self.values) * step
        if not worn.max() + 1e-6 >= minutes:
            raise InputError(
                f"{option('minutes', minutes)} keeps no curve: the most worn has {worn.max():g}; "
                "lower it."
            )
        return self[worn + 1e-6 >= minutes]

    def join(self, table: pd.DataFrame, on: Hashable | None = None) -> "Curves":
        """Add covariates from a table with a row for each subject.

        Parameters
        ----------
        table : DataFrame
            Subjects absent from it get missing covariates, with a warning.
        on : column name, optional
            Its column of subject labels; by default the one named like the curves' own, or else
            its index. The text "101" matches the number 101.

        Returns
        -------
        Curves
        """
        check_type(table, "table", pd.DataFrame, "a DataFrame, such as gmfpca.read_table returns")
        table = preparation.by_subject(table, on, list(self.subject_columns.columns))
        shared = list(table.columns.intersection(self.table.columns))
        if shared:
            raise InputError(
                f"The curves already have {shared}; drop or rename them in {option('table')}."
            )
        added = preparation.rows_of_subjects(table, self.subject)
        return self._replace(covariates=pd.concat([self.covariates, added], axis=1))


def refuse_cells(curves: Curves, is_bad: Any, remedy: str, name: str = "values") -> None:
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


def _aligned_flags(curves: Curves, flags: Curves) -> np.ndarray:
    """Return the flags in the curves' row order; a missing flag counts as set."""
    where = option("where")
    if not np.array_equal(curves.grid, flags.grid):
        raise InputError(f"{where} is on another grid than the curves; coarsen both alike.")
    position = {key: row for row, key in enumerate(zip(flags.subject, flags.visit, strict=True))}
    keys = list(zip(curves.subject, curves.visit, strict=True))
    for subject, visit in (key for key in keys if key not in position):
        raise InputError(f"{where} has no curve for subject {subject}, visit {visit}; add it.")
    return np.nan_to_num(flags.values[[position[key] for key in keys]], nan=1)
