"""Records merged in epochs of a chosen length.

Records that keep a beat are shorter epochs, so a gap among them is missing time. Others are events,
so an epoch without one holds zero. Levels, such as heart rate, are neither: they are averaged.
"""

import numpy as np
import pandas as pd

from gmfpca.data.preparation.values import most_frequent
from gmfpca.data.reading.shapes.beats import EVIDENCE, gaps_of
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.data.rounding import whole_steps
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

_TOLERANCE = 0.05  # of a gap: more than a clock's jitter, less than strides or heartbeats vary
_STEADY = 0.75  # of the gaps; the rest may be pauses and stray stamps
_INCOMPLETE = 0.1  # of the epochs; more, without a zero among the values, are bursts of events


def parts_of_an_epoch(rows: Rows, series: np.ndarray, step: float, sums: bool) -> np.ndarray | None:
    """Return how many records of each one's series fill an epoch, or None if they are events."""
    gaps, owner = gaps_of(rows.time, series)
    usual = pd.Series(gaps).groupby(owner).quantile(0.5, interpolation="lower")
    steady = np.abs(gaps / usual[owner].to_numpy() - 1) <= _TOLERANCE
    # Each series has one gap that equals its usual one by definition.
    if steady.sum() - len(usual) <= _STEADY * (len(gaps) - len(usual)):
        return None
    known = usual[np.bincount(owner)[usual.index] >= EVIDENCE]  # a short series follows the rest
    ratio = step / known.reindex(range(series.max() + 1), fill_value=np.median(gaps))
    parts = ratio.round().to_numpy()[series]
    if sums and not (rows.numbers["values"] == 0).any():
        stamped = rows.kind == "timestamps"
        epoch = rows.time // step if stamped else whole_steps(rows.time, 0, step, rows.epsilon)
        epochs = pd.Series(rows.time).groupby([series, epoch]).transform("nunique")
        incomplete = ((epochs < parts) / epochs).sum()
        if incomplete > 2 * len(ratio) + _INCOMPLETE * (1 / epochs).sum():
            return None
    uneven = np.abs(ratio - ratio.round()) > _TOLERANCE * np.minimum(ratio, 2)
    if uneven.any() and not sums:  # a mean does not depend on how many records it has
        return None
    for code in np.flatnonzero(uneven)[:1]:
        raise InputError(
            f"{keyword('step')} is {ratio[code]:.3g} times the epoch of the records from "
            f"{rows.place(np.argmax(series == code))}; give a whole multiple of it."
        )
    return parts.astype(np.int64)


def _repeats(rows: Rows, cell: np.ndarray, kept: np.ndarray, fate: str) -> np.ndarray:
    """Flag the kept records that have the time of an earlier one, and report them."""
    repeated = pd.DataFrame({"cell": cell, "time": rows.time})[kept].duplicated().to_numpy()
    if repeated.any():
        first = rows.place(np.flatnonzero(kept)[repeated][0])
        warn(
            f"{repeated.sum()} records, the first in {first}, have the time of another and are "
            f"{fate}; check that they are no copies."
        )
    return repeated


def average(rows: Rows, cell: np.ndarray, kept: np.ndarray, n_cells: int, how: str) -> np.ndarray:
    """Return each cell's mean or, of classes, its mode; NaN where nothing was observed."""
    _repeats(rows, cell, kept, "counted with it")
    values = rows.numbers["values"][:, 0]
    seen = np.flatnonzero(kept & ~np.isnan(values))
    if how == "mode" or rows.classes:
        seen = seen[np.argsort(rows.time[seen], kind="stable")]
        return most_frequent(cell[seen], values[seen], n_cells)
    count = np.bincount(cell[seen], minlength=n_cells)
    return np.bincount(cell[seen], values[seen], n_cells) / np.where(count, count, np.nan)


def add_up(
    rows: Rows, cell: np.ndarray, kept: np.ndarray, n_cells: int, parts: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return each cell's sum of the values, and of their trials or exposure."""
    values = rows.numbers["values"][:, 0]
    seen = kept & ~np.isnan(values)
    sums = {role: np.bincount(cell[seen], n[seen, 0], n_cells) for role, n in rows.numbers.items()}
    filled = np.bincount(cell[seen], minlength=n_cells) > 0
    if len(sums) > 1:  # the trials or exposure record how much was observed
        return {role: np.where(filled, total, np.nan) for role, total in sums.items()}
    incomplete = np.bincount(cell[kept & ~seen], minlength=n_cells) > 0
    if parts is None:
        warn(
            "The records keep no steady beat, so they are taken for events: an epoch without one "
            "counts 0. Mask any time that was not recorded. For levels, such as heart "
            f"rate, give {option('aggregate', 'mean')}."
        )
    else:
        repeated = _repeats(rows, cell, kept, "added to it")
        count = np.bincount(cell[kept][~repeated], minlength=n_cells)
        incomplete[cell[count[cell] < parts]] = True
        incomplete[count == 0] = True
    lost = incomplete & filled
    if incomplete[filled].all():
        raise InputError(f"No epoch has all its records; give a shorter {keyword('step')}.")
    if lost.any():
        warn(
            f"{lost.sum()} epochs lack some of their records and are missing; the records that "
            f"they have sum to {sums['values'][lost].sum():.10g}."
        )
    return {"values": np.where(incomplete, np.nan, sums["values"])}
