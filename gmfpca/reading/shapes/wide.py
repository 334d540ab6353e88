"""Wide tables: a row for each curve."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.numerics.precision import stored_as
from gmfpca.reading.dates import first_text, is_date
from gmfpca.reading.devices.recognition import Source
from gmfpca.reading.names import grid_of, grid_run, select
from gmfpca.reading.shapes import rows as roles
from gmfpca.reading.shapes.rows import Rows
from gmfpca.spelling import keyword


def _in_grid_order(run: list[Any]) -> tuple[list[Any], np.ndarray, bool]:
    points, is_clock = grid_of(run)
    order = np.argsort(points)
    return [run[at] for at in order], points[order], is_clock


def wide_rows(source: Source, origin: str) -> Rows:
    """Sort a wide table's columns into their roles."""
    frame, decimal, options = source.table.frame, source.table.decimal, source.options
    names = list(frame.columns)
    subject, visit = roles.label_columns(frame, options)
    beside = {
        role: _in_grid_order(select(names, wanted, role))[0]
        for role, wanted in options.beside.items()
    }
    used = [*subject, *visit, *(name for run in beside.values() for name in run)]
    if options.columns is None:
        free = list(roles.other_columns(frame, used).columns)
        firsts = [first_text(frame[name]) for name in free] if len(free) < 50 else []
        run = grid_run(free, any(is_date(text) and ":" in text for text in firsts))
    else:
        run = select(names, options.columns, "columns")
        for name in set(run) & set(used):
            raise InputError(
                f"{keyword('columns')} includes {name!r}, which has another role; leave it out."
            )
    run, grid, is_clock = _in_grid_order(run)
    for role, chosen in beside.items():
        if len(chosen) not in (1, len(run)):
            raise InputError(
                f"{keyword(role)} names {len(chosen)} columns but the curves have {len(run)}; name "
                "one column, or one for each grid point."
            )

    return Rows(
        subject=frame[subject].copy(),
        visit=frame[visit].copy(),
        covariates=roles.other_columns(frame, [*used, *run]).copy(),
        numbers=roles.measurements(frame, run, beside, decimal, options),
        kind="wide",
        time=grid,
        origins=[(origin, frame.index)],
        time_of_day=is_clock or None,
    )


def wide_curves(rows: Rows) -> Curves:
    """Label the rows as curves."""
    if rows.visit.shape[1]:
        codes = roles.group_codes(rows.subject, rows.visit)
        for row in np.flatnonzero(pd.Series(codes).duplicated())[:1]:
            raise InputError(
                f"The curve of {roles.describe(rows, row)} is repeated, in "
                f"{rows.place(np.argmax(codes == codes[row]))} and {rows.place(row)}; remove one, "
                "name more visit columns, or leave visit out to number the curves in order."
            )
    values = rows.numbers["values"]
    if stored_as(values.size) == "float32" and roles.holds_in_float32(values):
        values = values.astype(np.float32, copy=False)
    return Curves(
        values,
        rows.subject,
        rows.visit if rows.visit.shape[1] else None,
        grid=rows.time,
        covariates=rows.covariates,
        trials=rows.numbers.get("trials"),
        exposure=rows.numbers.get("exposure"),
        time_of_day=rows.time_of_day,
    )
