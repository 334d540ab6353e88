"""The data that every method takes."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.data.cells import MINUTES_A_DAY, LabelledCells, refuse_cells
from gmfpca.data.classes import check_ordered, names_of_cuts
from gmfpca.data.frames import long_frame, wide_frame
from gmfpca.data.preparation import joining, nonwear, windows
from gmfpca.data.preparation import values as arrays
from gmfpca.data.reading.events import cells_from_events
from gmfpca.data.reading.readers import cells_from_frame
from gmfpca.errors import InputError

__all__ = ["MINUTES_A_DAY", "Curves", "log1p", "refuse_cells"]

_UNSIZED: dict[str, Any] = {"trials": None, "exposure": None}


class Curves(LabelledCells):
    """Curves on a common grid, each labelled by subject and visit.

    Parameters
    ----------
    values : array_like
        Curves x points, NaN for missing. A numeric array, memory-mapped or not, is not copied.
        A DataFrame of ordered categoricals gives classes 0, 1, ... and their names. So does text,
        whose classes have no order unless ``classes`` gives one.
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
    classes : sequence of str, optional
        The names of the values 0, 1, ..., where those are classes.
    """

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
            Long form: each row's grid position or timestamp, and its measurement. Each curve may
            have its own times, which then move to the nearest free points of a fine regular grid.
        **options
            ``trials``, ``exposure``, ``wear``, ``nonwear``, ``missing``, ``step``,
            ``aggregate``, ``dayfirst``, ``timezone`` and ``decimal``, as in `read_curves`.

        Returns
        -------
        Curves
        """
        roles = {"columns": columns, "time": time, "value": value}
        return cls._of(cells_from_frame(frame, subject, visit, **roles, **options))

    @classmethod
    def from_events(
        cls,
        frame: pd.DataFrame,
        subject: Hashable,
        visit: Hashable | Sequence[Hashable] | None = None,
        *,
        time: Hashable,
        step: Any,
        value: Hashable | None = None,
        window: tuple[Any, Any] | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
    ) -> "Curves":
        """Count events, such as spikes or steps, in epochs. An epoch without one holds zero.

        Parameters
        ----------
        frame : DataFrame
            A row for each event. Other columns that are constant within curves become covariates.
        subject : column name
        visit : column name or list of them, optional
        time : column name
            Numbers, clock times or timestamps; the last give a curve a day. Among the others, a
            row without a time stands for a curve that may have no event.
        step : float or str
            An epoch's length in the times' unit: for times of day, minutes or text like ``"30s"``.
        value : column name, optional
            Sum this instead of counting.
        window : pair, optional
            The start, and the end, which is left out. By default all the events, or a whole day
            for times of day that do not run through midnight.
        dayfirst, timezone : optional
            As in `read_curves`.

        Returns
        -------
        Curves
            On a grid of the epochs' starts.
        """
        roles = {"subject": subject, "visit": visit, "time": time, "step": step, "value": value}
        cells = cells_from_events(frame, window, **roles, dayfirst=dayfirst, timezone=timezone)
        return cls._of(cells)

    def to_frame(self, long: bool = False) -> pd.DataFrame:
        """Return the labels, covariates and cells as one table, which `from_frame` reads.

        Parameters
        ----------
        long : bool
            A row for each cell, with the columns ``time`` and ``value``. Otherwise a row for each
            curve, with a column for each grid point.

        Returns
        -------
        DataFrame
        """
        return long_frame(self) if long else wide_frame(self)

    def with_values(self, values: Any) -> "Curves":
        """Return the same labels and grid around other values, such as ``np.log1p(values)``."""
        return self._after("with_values", "Values replaced", values=values, classes=None)

    def threshold(self, x: float) -> "Curves":
        """Return binary curves: 1 where the value is ``x`` or more. Missing stays missing."""
        if not isinstance(x, Real) or np.isnan(x):
            raise InputError(f"The threshold must be a number, not {x!r}.")
        check_ordered(self.classes, "a threshold")
        text = f"1 where the value is {float(x):g} or more, else 0"
        binary = arrays.classify(self.values, float(x))
        return self._after("threshold", text, values=binary, classes=None, **_UNSIZED)

    def classify(self, cuts: Sequence[float]) -> "Curves":
        """Return the classes 0, 1, ...; each of the ``cuts`` is the lowest value of the next."""
        check_ordered(self.classes, "cuts")
        values, names = arrays.classify(self.values, cuts), names_of_cuts(cuts)
        text = "Classes 0, 1, ... that change at " + ", ".join(f"{x:g}" for x in np.ravel(cuts))
        return self._after("classify", text, values=values, classes=names, **_UNSIZED)

    def coarsen(self, n: int, how: str = "sum") -> "Curves":
        """Merge every ``n`` neighbouring points into one, placed at the first of them.

        Parameters
        ----------
        n : int
            Must divide the number of points.
        how : {"sum", "mean", "max", "mode"}
            A sum with a missing part is missing, unless trials or exposure record how much was
            observed. Sums of 0/1 values get ``trials=n``. The others use the observed part;
            of equally frequent values, the mode is the first.

        Returns
        -------
        Curves
        """
        merged = arrays.coarsen(self.values, self.trials, self.exposure, n, how)
        text = f"The {how} of every {n} points"
        if how != "mode":
            check_ordered(self.classes, f"a {how}")
        classes = self.classes if how in ("max", "mode") else None
        return self._after("coarsen", text, grid=self.grid[::n], classes=classes, **merged)

    def between(self, start: Any, end: Any, *, day: Any = None) -> "Curves":
        """Keep the points from ``start`` up to, but not including, ``end``.

        Parameters
        ----------
        start, end : str, time or number
            Clock times like ``"08:00"``, or positions on the grid, which stay as they are. From
            ``"22:00"`` to ``"06:00"`` a curve goes on with the next day's morning, at 1,440
            minutes and up; that part is missing where the next day is. Such a window is at most
            a day long.
        day : column name or False, optional
            As in `mask_nonwear`. With False, a curve goes on with its own morning.

        Returns
        -------
        Curves
        """
        text, changes = windows.between(self, start, end, day)
        return self._after("between", text, **changes)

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
            check_ordered(where.classes, "a mask")
            where = joining.aligned_flags(self, where)
        values, count = arrays.mask(self.values, arrays.as_flags(where, self.values.shape))
        return self._after("mask", "Flagged cells masked", count, values=values)

    def mask_nonwear(
        self,
        rule: str = "choi",
        *,
        window: float | None = None,
        allowance: float | None = None,
        stream: float | None = None,
        ceiling: float | None = None,
        day: Any = None,
    ) -> "Curves":
        """Make long runs of zero counts missing, as time when the device was off.

        The grid must be in minutes. Shorter epochs are summed into minutes to find the runs.

        Parameters
        ----------
        rule : {"choi", "troiano"}
            Sets the next four, in this order: 90, 2, 30 and none; or 60, 2, 1 and 100.
        window : float, optional
            The shortest stretch of non-wear, in minutes.
        allowance : float, optional
            The longest burst of counts that such a stretch may hold, in minutes.
        stream : float, optional
            The minutes of zeros that a burst needs on each side.
        ceiling : float, optional
            The highest count a minute that a burst may reach.
        day : column name or False, optional
            Dates, day numbers or weekdays, which tell where a run may go on across midnight. By
            default the visit, or a covariate named date or day. False keeps the days apart.

        Returns
        -------
        Curves
        """
        check_ordered(self.classes, "runs of zeros")
        chosen = nonwear.Rule.of(rule, window, allowance, stream, ceiling)
        flags, text = nonwear.detect(self, chosen, day)
        values, count = arrays.mask(self.values, flags)
        return self._after("mask_nonwear", text, count, values=values)

    def keep_worn(self, minutes: float, days: int = 1) -> "Curves":
        """Keep the valid days of subjects who have enough of them; mask non-wear first.

        Parameters
        ----------
        minutes : float
            The observed minutes that make a day valid; points, if the grid is not time of day.
        days : int
            Subjects with fewer valid days are dropped.

        Returns
        -------
        Curves
        """
        unit = "minutes" if self.time_of_day else "points"
        rows = self._rows(nonwear.valid_days(self, minutes))
        kept = self._after("keep_worn", f"Curves with {minutes:g} observed {unit} or more", **rows)
        enough = nonwear.of_subjects_with(kept, days)
        if days == 1:
            return kept
        text = f"Subjects with {days} such curves or more"
        return kept._after("keep_worn", text, **kept._rows(enough))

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
        table = joining.by_subject(table, on, list(self.subject_columns.columns))
        added = joining.new_columns(joining.rows_of_subjects(table, self.subject), self.table)
        covariates = pd.concat([self.covariates, added], axis=1)
        return self._after("join", f"{added.shape[1]} covariates joined", covariates=covariates)


def log1p(curves: Curves) -> Curves:
    """Return log(1 + value), on record as that."""
    check_ordered(curves.classes, "a logarithm")
    values = curves.values
    refuse_cells(curves, lambda rows: values[rows] <= -1, "log(1 + value) needs values above -1")
    logs = np.log1p(values, dtype=np.result_type(values.dtype, np.float32))
    return curves._after("log1p", "log(1 + value)", values=logs, classes=None)
