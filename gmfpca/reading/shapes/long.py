"""Long tables: a row for each measurement."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, preview
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError, warn
from gmfpca.numerics.precision import NARROW_ABOVE, stored_as
from gmfpca.reading.dates import DAY, MINUTE, time_text
from gmfpca.reading.devices.recognition import Source
from gmfpca.reading.names import tidy_grid
from gmfpca.reading.shapes import rows as roles
from gmfpca.reading.shapes.days import cut_into_days
from gmfpca.reading.shapes.rows import Rows
from gmfpca.reading.shapes.times import read_times
from gmfpca.spelling import keyword, option

MAX_POINTS = 1_000_000  # a day in tenths of a second
MAX_CELLS = 1 << 31  # 8 GB of float32
MAX_CELLS_A_RECORD = 50  # beyond this, in a large matrix, the times share no grid


def long_rows(source: Source, origin: str) -> Rows:
    """Sort a long table's columns into their roles."""
    frame, decimal, options = source.table.frame, source.table.decimal, source.options
    names = list(frame.columns)
    if options.time is None or options.value is None:
        raise InputError(
            f"A long table needs both {keyword('time')} and {keyword('value')}; choose among "
            f"{preview(names)}."
        )
    subject, visit = roles.label_columns(frame, options)
    value = find_column(names, options.value, "value")
    times = read_times(source)
    if value in [*subject, *visit, *times.columns]:
        raise InputError(
            f"{option('value', value)} names a column with another role; choose another."
        )
    used = [*subject, *visit, *times.columns, value, *source.channels]
    beside = {role: [find_column(names, name, role)] for role, name in options.beside.items()}
    used += [name for chosen in beside.values() for name in chosen]
    return Rows(
        subject=frame[subject],
        visit=frame[visit],
        covariates=roles.other_columns(frame, used),
        numbers=roles.measurements(frame, [value], beside, decimal, options),
        kind=times.kind,
        time=times.time,
        origins=[(origin, frame.index)],
        time_of_day=None if times.kind == "numbers" else True,
        offset=times.offset,
    )


def _check_size(n_curves: int, n_points: int, n_records: int) -> None:
    cells = n_curves * n_points
    if n_points > MAX_POINTS or cells > max(NARROW_ABOVE, MAX_CELLS_A_RECORD * n_records):
        raise InputError(
            f"The times of {n_records:,} records make a grid of {n_points:,} points for "
            f"{n_curves:,} curves, beyond the limits of {MAX_POINTS:,} points and "
            f"{MAX_CELLS_A_RECORD} cells a record; round the times to a common grid, counted from "
            "each curve's start."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"{n_curves:,} curves of {n_points:,} points pass the limit of {MAX_CELLS:,} cells; "
            "use longer epochs, or read fewer subjects at a time."
        )


def _grid_points(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times and each record's; 0.3 and 0.1 + 0.2 are one point."""
    codes, distinct = pd.factorize(time, sort=True)
    new = np.concatenate([[True], np.diff(distinct) > 1e-14 * np.abs(distinct).max()])
    return distinct[new], (np.cumsum(new) - 1)[codes]


def _check_no_repeats(rows: Rows, cell: np.ndarray, kept: np.ndarray) -> None:
    repeated = pd.Series(cell[kept]).duplicated().to_numpy()
    if not repeated.any():
        return
    row = int(np.flatnonzero(kept)[repeated.argmax()])
    if rows.kind == "timestamps":
        time = time_text(rows.time[row])
        remedy = f"give {keyword('subject')}, or {keyword('timezone')} if clocks went back"
    else:
        time = f"{rows.time[row]:g}"
        remedy = f"or tell the curves apart with {keyword('subject')} and {keyword('visit')}"
    raise InputError(
        f"Time {time} is repeated for {roles.describe(rows, row)}, in "
        f"{rows.place(np.argmax(cell == cell[row]))} and {rows.place(row)} "
        f"({repeated.sum()} repeats in all); remove the duplicates, {remedy}."
    )


def _curve_covariates(covariates: pd.DataFrame, curve: np.ndarray) -> pd.DataFrame:
    """Return a row a curve of the columns that are constant within curves."""
    if not covariates.shape[1]:
        return pd.DataFrame()
    by_curve = covariates.groupby(curve)
    constant = by_curve.nunique().max() <= 1
    if not constant.all():
        varying = preview(covariates.columns[~constant.to_numpy()])
        warn(f"Columns that vary within a curve are left out of the covariates: {varying}.")
    return by_curve.first().loc[:, constant.to_numpy()].reset_index(drop=True)


def _in_order(subject: np.ndarray, curve: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Renumber the curves so that each subject's days are in order."""
    first = _first_rows(curve)
    return np.argsort(np.lexsort((day[first], subject[first])))[curve]


def _first_rows(curve: np.ndarray) -> np.ndarray:
    return pd.Series(curve).drop_duplicates().sort_values().index.to_numpy()


def _with_dates(rows: Rows, day: np.ndarray) -> Rows:
    """Make the date the visit, or part of it where a named visit lasts several days."""
    date = pd.DataFrame({"date": day.astype("datetime64[D]").astype("datetime64[s]")})
    visit = rows.visit.reset_index(drop=True)
    covariates = rows.covariates.reset_index(drop=True)
    n_visits = roles.group_codes(rows.subject, visit).max()
    if "date" in visit.columns:
        date.columns = pd.Index(["calendar date"])
    if not visit.shape[1] or roles.group_codes(rows.subject, visit, date).max() > n_visits:
        return replace(rows, visit=pd.concat([visit, date], axis=1))
    if "date" in covariates.columns or "date" in visit.columns:
        return rows
    return replace(rows, covariates=pd.concat([covariates, date], axis=1))


def long_curves(rows: Rows, timezone: str | None) -> Curves:
    """Gather the records into curves."""
    if rows.kind == "timestamps":
        subject = roles.group_codes(rows.subject)
        days = cut_into_days(rows, roles.group_codes(rows.subject, rows.visit), timezone)
        dated = _with_dates(rows, days.day)
        curve = _in_order(subject, roles.group_codes(dated.subject, dated.visit), days.day)
        _check_size(int(curve.max()) + 1, DAY // days.step, len(curve))
        grid, point, kept = np.arange(days.phase, DAY, days.step) / MINUTE, days.point, days.kept
    else:
        dated, curve = rows, roles.group_codes(rows.subject, rows.visit)
        (grid, point), kept = _grid_points(rows.time), np.ones(len(curve), bool)
        _check_size(int(curve.max()) + 1, len(grid), len(curve))
    shape = (int(curve.max()) + 1, len(grid))
    cell = curve * shape[1] + point
    _check_no_repeats(rows, cell, kept)
    if rows.kind != "timestamps" and shape[0] > 1 and len(grid) > 0.9 * len(cell):
        warn(
            "Hardly any two curves share a time, so most cells are missing; count the time from "
            "each curve's start and round it to a common grid."
        )
    matrices = {}
    for role, column in rows.numbers.items():
        narrow = stored_as(shape[0] * shape[1]) == "float32" and roles.holds_in_float32(column)
        matrices[role] = np.full(shape, np.nan, np.float32 if narrow else float)
        matrices[role].ravel()[cell[kept]] = column[kept, 0]
    first = _first_rows(curve)
    return Curves(
        matrices.pop("values"),
        dated.subject.iloc[first],
        dated.visit.iloc[first] if dated.visit.shape[1] else None,
        grid=tidy_grid(grid),
        covariates=_curve_covariates(dated.covariates, curve),
        time_of_day=rows.time_of_day,
        **matrices,
    )
