"""Wide tables: a row for each curve."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import folded
from gmfpca.data.cells import LabelledCells
from gmfpca.data.reading.dates import clock, holds
from gmfpca.data.reading.devices.source import Source
from gmfpca.data.reading.names import FEW, grid_of, grid_run, prefix_of, select
from gmfpca.data.reading.shapes import rows as roles
from gmfpca.data.reading.shapes.measurements import is_narrow, measurements
from gmfpca.data.reading.shapes.points import refuse_stray_time
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.errors import InputError
from gmfpca.spelling import either, keyword, option

_NAMES_TIME = re.compile(r"(t|time|min|minute|h|hour|sec)[-_. ]?")
_NAMES_CHANNEL = re.compile(r"(axis|ch|chan|channel|sensor)[-_. ]?")
_COUNTS_TIME = re.compile(r"t|(time|min|sec|epoch|sample|unix)[a-z]*([-_. (].*)?|.*time(stamp)?")
_ROWS_SEEN = 50  # enough to tell records in time from curves with a time of their start


def _in_grid_order(run: list[Any]) -> tuple[list[Any], np.ndarray, bool]:
    points, is_clock = grid_of(run)
    order = np.argsort(points)
    return [run[at] for at in order], points[order], is_clock


def _keeps_a_beat(column: pd.Series, kind: str) -> bool:
    """Tell whether the rows follow each other at one interval, shorter than a day."""
    head = column.iloc[:_ROWS_SEEN].dropna()
    if not kind:
        times = head.to_numpy(float)
    else:
        found = (re.search(r"\d\d?:\d\d(:\d\d)?(\s*[ap]m)?", str(cell), re.I) for cell in head)
        times = np.array([clock(match[0]) if match else 0 for match in found], float)
    gaps = np.diff(times)
    usual = np.median(gaps) if len(gaps) > 1 else 0
    return bool(usual > 0 and np.isclose(gaps, usual, rtol=0.05).mean() > 0.5)


def _refuse_channels(frame: pd.DataFrame, run: list[Any], free: list[Any]) -> None:
    """Refuse to take a device's channels for a grid, when each row is a record in time."""
    prefix = prefix_of(run)
    if _NAMES_TIME.fullmatch(prefix) or grid_of(run)[1]:
        return
    few, clue = len(run) <= FEW, ""
    for name in pd.Index(free).difference(pd.Index(run), sort=False):
        kind = holds(frame[name])
        counts_time = frame[name].dtype.kind in "iuf" and _COUNTS_TIME.fullmatch(folded(name))
        if kind in ("timestamps", "clock times") and (few or _keeps_a_beat(frame[name], kind)):
            clue = f" beside the times in {name!r}"
        if counts_time and few and not prefix.endswith(".") and _keeps_a_beat(frame[name], ""):
            clue = f" beside the times in {name!r}"
    if clue or (few and _NAMES_CHANNEL.fullmatch(prefix)):
        raise InputError(
            f"The columns {run[0]!r} to {run[-1]!r} look like a device's channels{clue}, not like "
            f"a grid. For records in time, give {keyword('time')} and {keyword('value')}; for a "
            f"wide table, confirm with {option('columns', f'{run[0]}:{run[-1]}')}."
        )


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
        run = grid_run(free)
        _refuse_channels(frame, run, free)
    else:
        run = select(names, options.columns, "columns")
        for name in set(run) & set(used):
            raise InputError(
                f"{keyword('columns')} includes {name!r}, which has another role; leave it out."
            )
    run, grid, is_clock = _in_grid_order(run)
    refuse_stray_time(grid, np.ones(len(grid), int), lambda at: f"the column name {run[at]!r}")
    if options.step is not None:
        raise InputError(
            f"{keyword('step')} sums the records of a long table; merge a wide table's columns "
            f"with {either('coarsen()', '--coarsen')}."
        )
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
        **measurements(frame, run, beside, decimal, options),
        kind="wide",
        time=grid,
        origins=[(origin, frame.index)],
        time_of_day=is_clock or None,
    )


def wide_curves(rows: Rows) -> LabelledCells:
    """Label the rows as curves."""
    if rows.visit.shape[1]:
        codes = roles.group_codes(rows.subject, rows.visit)
        for row in np.flatnonzero(pd.Series(codes).duplicated())[:1]:
            raise InputError(
                f"The curve of {roles.describe(rows, row)} is repeated, in "
                f"{rows.place(np.argmax(codes == codes[row]))} and {rows.place(row)}; name more "
                "visit columns, or leave visit out to number the curves in order. Remove a row "
                "only if it is a copy."
            )
    values = rows.numbers["values"]
    if is_narrow(values.size, values):
        values = values.astype(np.float32, copy=False)
    return LabelledCells(
        values,
        rows.subject,
        rows.visit if rows.visit.shape[1] else None,
        grid=rows.time,
        covariates=rows.covariates,
        trials=rows.numbers.get("trials"),
        exposure=rows.numbers.get("exposure"),
        time_of_day=rows.time_of_day,
        classes=rows.classes,
    )
