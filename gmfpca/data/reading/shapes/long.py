"""Long tables: a row for each measurement."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column, preview
from gmfpca.data.cells import OWN_TIMES, LabelledCells, with_steps
from gmfpca.data.reading.dates import MINUTE, time_text
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.names import tidy_grid
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.shapes import rows as roles
from gmfpca.data.reading.shapes.days import cut_into_days
from gmfpca.data.reading.shapes.epochs import add_up, average
from gmfpca.data.reading.shapes.measurements import is_narrow, measurements
from gmfpca.data.reading.shapes.midnight import through_midnight, with_next_dates
from gmfpca.data.reading.shapes.points import Points, check_size, numeric_points
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.data.reading.shapes.times import read_times
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

_MOSTLY = 0.45  # of the records repeat a time when epochs of 30 s or less lose their seconds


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
    measured = measurements(frame, [value], beside, decimal, options)
    numbers, flagged = measured["numbers"], np.zeros(0, int)
    if source.flagged is not None and options.nonwear is not False:
        flagged = np.flatnonzero(source.flagged & ~np.isnan(numbers["values"][:, 0]))
        numbers["values"][flagged] = np.nan
    return Rows(
        subject=frame[subject],
        visit=frame[visit],
        covariates=roles.other_columns(frame, used),
        **measured,
        kind=times.kind,
        time=times.time,
        origins=[(origin, frame.index)],
        time_of_day=None if times.kind == "numbers" else True,
        offset=times.offset,
        epsilon=times.epsilon,
        n_flagged=len(flagged),
    )


def _check_no_repeats(rows: Rows, cell: np.ndarray, kept: np.ndarray) -> None:
    """Refuse two records for one cell, with advice that loses neither."""
    records = pd.DataFrame({"cell": cell, "value": rows.numbers["values"][:, 0]})[kept]
    repeated = records["cell"].duplicated()
    if not repeated.any():
        return
    row, stamped = int(records.index[repeated.argmax()]), rows.kind == "timestamps"
    remedies = [f"if they are different curves, give {keyword('subject')} and {keyword('visit')}"]
    remedies += [f"if they are events or counts to add up, give {keyword('step')}"]
    remedies += [f"if they are levels to average, add {option('aggregate', 'mean')}"]
    if stamped and repeated.mean() > _MOSTLY and not (rows.time % MINUTE).any():
        remedies += ["if the stamps lost their seconds in a spreadsheet, export them again"]
    elif stamped:
        remedies += [f"if the clocks went back, give {keyword('timezone')}"]
    if records.duplicated().sum() == repeated.sum():
        remedies += ["if they were exported twice, remove the copies"]
    raise InputError(
        f"Time {time_text(rows.time[row]) if stamped else f'{rows.time[row]:g}'} is repeated for "
        f"{roles.describe(rows, row)}, in {rows.place(np.argmax(cell == cell[row]))} and "
        f"{rows.place(row)} ({repeated.sum()} repeats in all): {'; '.join(remedies)}."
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


def _matrices(rows: Rows, curve: np.ndarray, points: Points, options: Options) -> dict[str, Any]:
    """Put each record in its cell, or merge it with the others there."""
    shape, kept = (int(curve.max()) + 1, len(points.grid)), points.kept
    check_size(*shape)
    cell, n_cells = curve * shape[1] + points.point, shape[0] * shape[1]
    if not options.sums:
        return {"values": average(rows, cell, kept, n_cells, str(options.aggregate)).reshape(shape)}
    if options.step is not None:
        sums = add_up(rows, cell, kept, n_cells, points.parts)
        return {role: total.reshape(shape) for role, total in sums.items()}
    _check_no_repeats(rows, cell, kept)
    matrices = {}
    for role, column in rows.numbers.items():
        matrices[role] = np.full(shape, np.nan, np.float32 if is_narrow(n_cells, column) else float)
        matrices[role].ravel()[cell[kept]] = column[kept, 0]
    return matrices


def long_curves(rows: Rows, options: Options) -> LabelledCells:
    """Gather the records into curves."""
    dated, curve = rows, roles.group_codes(rows.subject, rows.visit)
    if rows.kind == "clock times":
        rows = replace(rows, time=through_midnight(rows.time, curve))
    if rows.kind == "timestamps":
        rows = replace(rows, time=with_next_dates(rows.time, curve, rows.place))
        day, points = cut_into_days(rows, curve, options)
        dated, subject = _with_dates(rows, day), roles.group_codes(rows.subject)
        curve = _in_order(subject, roles.group_codes(dated.subject, dated.visit), day)
    else:
        points = numeric_points(rows, curve, options)
    matrices, first = _matrices(rows, curve, points, options), _first_rows(curve)
    cells = LabelledCells(
        matrices.pop("values"),
        dated.subject.iloc[first],
        dated.visit.iloc[first] if dated.visit.shape[1] else None,
        grid=tidy_grid(points.grid),
        covariates=_curve_covariates(dated.covariates, curve),
        time_of_day=rows.time_of_day,
        classes=rows.classes,
        **matrices,
    )
    steps = (cells._step(OWN_TIMES, points.own_times),) if points.own_times else ()
    return with_steps(cells, steps)
