"""Timestamped records cut into calendar days, on a grid of the time of day."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gmfpca.data.reading.dates import DAY, MINUTE, SECOND, time_text
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.shapes.beats import on_the_beat, regular_times
from gmfpca.data.reading.shapes.daylight import first_passes
from gmfpca.data.reading.shapes.epochs import parts_of_an_epoch
from gmfpca.data.reading.shapes.points import Points, check_size, own_points
from gmfpca.data.reading.shapes.regular_grid import room
from gmfpca.data.reading.shapes.rows import Rows, describe
from gmfpca.errors import InputError, warn
from gmfpca.limits import MOST_POINTS
from gmfpca.spelling import option

MAX_YEARS = 15  # longer than any recording, and shorter than the leap of a reset clock


def _check_span(rows: Rows, subject: np.ndarray) -> None:
    by_subject = pd.Series(rows.time).groupby(subject)
    spans = (by_subject.max() - by_subject.min()).to_numpy() / (365.25 * DAY)
    if spans.max() > MAX_YEARS:
        own = np.flatnonzero(subject == spans.argmax())
        row = own[np.abs(rows.time[own] - np.median(rows.time[own])).argmax()]
        raise InputError(
            f"The timestamp {time_text(rows.time[row])} in {rows.place(row)} makes the records of "
            f"{describe(rows, row)} span {spans.max():.0f} years, beyond the limit of "
            f"{MAX_YEARS}; correct or remove it, as a clock was probably reset."
        )


def _phase(time: np.ndarray, step: int) -> int:
    """Return the time from midnight to the first epoch, in whole minutes."""
    phases = np.unique(time % step // MINUTE * MINUTE)
    if len(phases) > 1:
        warn(
            f"Subjects' epochs of {step / MINUTE:g} minutes start at different minutes; each is "
            "placed at the grid point before it."
        )
    return int(phases[0]) if len(phases) == 1 else 0


def _chosen_step(options: Options) -> int:
    step = round(min(options.step_length * MINUTE, 2 * DAY))
    if not 0 < step < DAY or DAY % step:
        raise InputError(
            f"{option('step', options.step)} does not divide a day; give minutes that do, such as "
            "1 or 10, or a length such as '30s'."
        )
    return step


def cut_into_days(rows: Rows, series: np.ndarray, options: Options) -> tuple[np.ndarray, Points]:
    """Return each record's day since 1970, and its place in it; ``series`` numbers recordings."""
    _check_span(rows, series)
    time, parts, epoch = rows.time, None, None
    if options.step is None:
        day = time // DAY
        curve = pd.factorize(series * (np.ptp(day) + 1) + day)[0]
        most = min(room(curve.max() + 1, len(time)), MOST_POINTS)
        time, step = regular_times(rows, series, most)
        if not step or most < DAY // step <= MOST_POINTS:
            return day, own_points(rows, rows.time % DAY / MINUTE, curve)
        phase, epoch = _phase(time, step), np.broadcast_to(step, len(time))
    else:
        phase, step = 0, _chosen_step(options)
        parts = parts_of_an_epoch(rows, series, step, options.sums)
        if parts is not None:
            epoch = np.maximum(step // parts, 1)
            time = on_the_beat(rows, series, epoch) if epoch.min() >= SECOND else time
    kept = np.ones(len(time), bool)
    if epoch is not None:  # events in both passes through a repeated hour simply add up
        kept = first_passes(replace(rows, time=time), series, epoch, options.timezone)
    check_size(1, DAY // step)
    grid = np.arange(phase, DAY, step) / MINUTE
    return time // DAY, Points(grid, time % DAY // step, kept, parts)
