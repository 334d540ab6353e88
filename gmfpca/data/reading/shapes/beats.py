"""The epoch at which records come, and the few that are off its beat.

``series`` numbers the recordings: each has a clock, and so a beat, of its own.
"""

import numpy as np
import pandas as pd

from gmfpca.data.reading.dates import DAY, MINUTE, SECOND, time_text
from gmfpca.data.reading.shapes.regular_grid import CELLS_A_RECORD
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

_JITTER = 1 / 5  # of an epoch: a stamp this near the beat is plainly that epoch's
EVIDENCE = 5  # gaps of one epoch, before another gap is taken for a stray stamp's
_STRAYS = 0.05  # of the gaps; with more, the records have no one epoch


def gaps_of(time: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps between each series' distinct times, and whose they are."""
    order = np.lexsort((time, series))
    gaps, owner = np.diff(time[order]), series[order]
    real = (np.diff(owner) == 0) & (gaps > 0)
    return gaps[real], owner[1:][real]


def _check_one_epoch(rows: Rows, series: np.ndarray, gaps: np.ndarray, owner: np.ndarray) -> None:
    """Refuse counts over different lengths of time, which one grid would make look alike."""
    counts = pd.DataFrame({"series": owner, "gap": gaps}).value_counts().rename("n").reset_index()
    counts["share"] = counts["n"] / counts.groupby("series")["n"].transform("sum")
    steady = counts[(counts["n"] >= 2 * EVIDENCE) & (counts["share"] > 1 - 2 * _STRAYS)]
    steady = steady.drop_duplicates("gap")
    if len(steady) > 1:
        examples = [
            f"every {gap / SECOND:g} s from {rows.place(np.argmax(series == code))}"
            for code, gap in zip(steady["series"][:2], steady["gap"][:2], strict=True)
        ]
        common = np.lcm.reduce(steady["gap"].to_numpy()) / MINUTE
        raise InputError(
            f"The epochs differ: records come {examples[0]}, but {examples[1]}; export all with "
            "one epoch length, or sum counts into a common one with "
            f"{option('step', float(common))}."
        )


def _lags(time: np.ndarray, series: np.ndarray, epoch: np.ndarray | int) -> np.ndarray:
    """Return how late each record is on the beat that most of its series keep."""

    def behind(beat: np.ndarray) -> np.ndarray:
        return (time - beat + epoch // 2) % epoch - epoch // 2

    # A mean on the circle finds the side of the clock face; the median then ignores strays.
    angle = 2 * np.pi * (time % epoch) / epoch
    mean = np.arctan2(np.bincount(series, np.sin(angle)), np.bincount(series, np.cos(angle)))
    rough = np.round(mean[series] / (2 * np.pi) * epoch).astype(np.int64)
    middle = pd.Series(behind(rough)).groupby(series).quantile(0.5, interpolation="lower")
    return behind(rough + middle.to_numpy(np.int64)[series])


def on_the_beat(rows: Rows, series: np.ndarray, epoch: np.ndarray | int) -> np.ndarray:
    """Move each record to the nearest beat; a stray one to the nearer that is free."""
    lag = _lags(rows.time, series, epoch)
    if not lag.any():
        return rows.time
    time = rows.time - lag
    stray = np.flatnonzero(np.abs(lag) > _JITTER * epoch)
    if len(stray):
        slots = pd.MultiIndex.from_arrays([series, time])
        other = (time + np.sign(lag) * epoch)[stray]
        free = ~pd.MultiIndex.from_arrays([series[stray], other]).isin(slots)
        moved = slots.duplicated(keep=False)[stray] & free
        time[stray[moved]] = other[moved]
    shift = np.abs(time - rows.time)
    if shift.max() >= SECOND:
        row, count = shift.argmax(), (shift >= SECOND).sum()
        warn(
            f"The timestamp {time_text(rows.time[row])} in {rows.place(row)} is "
            f"{shift[row] / SECOND:g} s off the beat of "
            f"{np.broadcast_to(epoch, len(time))[row] / SECOND:g} s and is moved onto it"
            + (f", as are {count - 1} others that are no further off." if count > 1 else ".")
        )
    # The beat is only known to within the jitter: 07:59:59.6 belongs to the epoch of 08:00.
    early = -time % epoch
    jitter = np.minimum(np.quantile(np.abs(lag), 1 - 2 * _STRAYS), _JITTER * epoch)
    return time + np.where(early <= jitter, early, 0)


def _keeps_a_beat(gaps: np.ndarray, epoch: int) -> bool:
    """Tell whether the records have that epoch, but for a few stray stamps or restarts."""
    beats = np.maximum(np.round(gaps / epoch), 1)
    fitting = np.abs(gaps - beats * epoch) <= _JITTER * epoch
    n_single, n_stray = (fitting & (beats == 1)).sum(), (~fitting).sum()
    return n_single >= max(EVIDENCE, len(gaps) / 2) and n_stray <= max(2, _STRAYS * len(gaps))


def regular_times(rows: Rows, series: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Return the records' times, freed of jitter and stray stamps, and the epoch's length.

    That is zero for irregular times that would leave a grid nearly empty, or need more than
    ``most`` points.
    """
    gaps, owner = gaps_of(rows.time, series)
    if not len(gaps) or np.gcd.reduce(gaps) % DAY == 0:
        raise InputError(
            "No subject has records at two times of day, so there is no curve to make; give "
            f"{keyword('time')} a column with times of day, or {option('time', ['DATE', 'TIME'])} "
            "for two columns."
        )
    _check_one_epoch(rows, series, gaps, owner)
    finest = int(np.gcd(np.gcd.reduce(gaps), DAY))
    usual = round(np.quantile(gaps, 0.5, method="lower") / SECOND) * SECOND
    if finest >= usual:
        return rows.time, finest
    if DAY % usual or not _keeps_a_beat(gaps, usual):
        if finest >= MINUTE:  # whole minutes, with many absent
            return rows.time, finest
        far = np.abs(_lags(rows.time, series, usual)).max() > _JITTER * usual
        if far or DAY % usual or gaps.min() < usual / 2:
            sparse = series.max() > 0 and usual > CELLS_A_RECORD * finest
            if sparse or DAY // finest > most:
                return rows.time, 0
            warn(
                f"The timestamps are irregular: most are {usual / SECOND:g} s apart, but only a "
                f"grid of {finest / SECOND:g} s holds them all, so most cells are missing; if the "
                f"values are counts, sum them into epochs with {keyword('step')}, and for levels "
                f"add {option('aggregate', 'mean')}."
            )
            return rows.time, finest
    return on_the_beat(rows, series, usual), usual
