"""Records that run through midnight while their dates, if they have any, do not say so.

Only the order of the rows shows that; a table may also run backward, from the newest row.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gmfpca.data.cells import MINUTES_A_DAY
from gmfpca.data.reading.dates import DAY, time_text
from gmfpca.data.reading.shapes.beats import EVIDENCE
from gmfpca.errors import InputError, warn
from gmfpca.spelling import either, keyword

_DAYTIME = 180  # minutes without a record in any curve, which tell nights from whole days
_NO_PAUSE = 30  # minutes
_IN_ORDER = 0.9  # of irregular records follow an earlier one


def _in_turn(time: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row that another of its series follows, and that other row."""
    order = np.argsort(series, kind="stable")
    same = np.diff(series[order]) == 0
    before, after = order[:-1][same], order[1:][same]
    backward = np.sign(time[after] - time[before]).sum() < 0
    return (after[::-1], before[::-1]) if backward else (before, after)


def _by_the_pause(time: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Flag the mornings of records that pause by day and go on through midnight."""
    distinct = np.unique(time)
    gaps, across = np.diff(distinct), distinct[0] + MINUTES_A_DAY - distinct[-1]
    morning = time <= distinct[gaps.argmax()]
    unbroken = across <= max(2 * np.median(gaps), _NO_PAUSE)
    torn = np.intersect1d(curve[morning], curve[~morning]).size > 0
    return morning & (unbroken and torn and gaps.max() >= max(_DAYTIME, 3 * across))


def through_midnight(time: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Count the clock times of a night on past 1,440 minutes, as a wide table's are."""
    if time.max() > MINUTES_A_DAY or time.min() < 0:  # they are counted on already
        return time
    before, after = _in_turn(time, curve)
    gaps = time[after] - time[before]
    if not gaps.any():
        return time
    if gaps.min() >= 0:
        if _by_the_pause(time, curve).any():
            warn(
                "The curves pause by day and have records on both sides of midnight, but their "
                "rows are sorted from 00:00, so each morning is put before its evening. If they "
                "are nights, give the rows in the order of recording."
            )
        return time
    start, end = np.full((2, curve.max() + 1), np.nan)
    start[curve], end[curve] = time, time
    for edge, rows in ((start, before), (end, after[::-1])):
        own, at = np.unique(curve[rows], return_index=True)
        edge[own] = time[rows[at]]
    falls = np.flatnonzero(gaps < 0)
    nights = curve[before[falls]]
    pause = start[nights] - end[nights]
    # A row that was added at the end of a day makes a fall too, but one far from midnight.
    near = gaps[falls] + MINUTES_A_DAY <= np.maximum(pause, 2 * np.median(np.abs(gaps)))
    if len(set(nights)) < len(nights) or pause.min() < 0 or not near.all():  # in no order
        return time + MINUTES_A_DAY * _by_the_pause(time, curve)
    fallen = pd.Series(gaps < 0).groupby(curve[after]).cummax().to_numpy()
    late = (start <= end[nights].max()) & (end < start[nights].min())  # begun after midnight
    late[nights] = False
    morning = late[curve]
    morning[after[fallen]] = True
    time = time + MINUTES_A_DAY * morning
    if np.ptp(time) > MINUTES_A_DAY:
        warn(
            "The curves run through midnight from different starts, so their grid is longer than "
            "a day. For one clock of 24 hours, sort each curve's rows from 00:00."
        )
    return time


def with_next_dates(
    time: np.ndarray, series: np.ndarray, place: Callable[[int], str]
) -> np.ndarray:
    """Date a midnight that was written with the day that it ends; refuse any other lost day."""
    before, after = _in_turn(time, series)
    gaps = time[after] - time[before]
    if len(gaps) < EVIDENCE or gaps.min() >= 0 or gaps.max() <= 0:
        return time
    usual = np.median(gaps[gaps > 0])
    steady = np.mean(np.abs(gaps - usual) <= 0.05 * usual) > 0.5
    if usual >= DAY / 2 or not (steady or np.mean(gaps >= 0) >= _IN_ORDER):
        return time
    day, to_next = time // DAY, np.full(len(time), np.iinfo(np.int64).max)
    to_next[before] = gaps
    last_of_its_date = (time % DAY == 0) & (to_next >= DAY)
    early = np.zeros(len(time), bool)
    evening = gaps <= max(2 * usual, DAY / 4) - DAY
    early[after] = last_of_its_date[after] & evening & (day[before] == day[after])
    if early.any():  # a midnight that starts a recording has only the next row to show it
        early |= last_of_its_date & (to_next <= DAY + 2 * usual) & (to_next > DAY)
        row = int(early.argmax())
        warn(
            f"Midnight is written with the date of the day that it ends, first as "
            f"{time_text(time[row])} in {place(row)}; {early.sum():,} such records are moved to "
            "the start of the next day."
        )
        time = time + DAY * early
        gaps = time[after] - time[before]
    back = after[(gaps > -DAY) & (gaps <= min(2 * usual, DAY / 4) - DAY)]
    if len(back):  # a day that was exported twice is a matter of repeats
        copied = pd.DataFrame({"series": series, "time": time}).duplicated(keep=False).to_numpy()
        back = np.sort(back[~(copied[back] & copied[before[np.isin(after, back)]])])
    for row in back[:1]:
        nights = either(f"{keyword('visit')} and only the clock with", "--visit and the clock with")
        raise InputError(
            f"The timestamp {time_text(time[row])} in {place(row)} goes on from the one before it "
            f"by the clock, but is dated a day earlier ({len(back):,} such jumps). Correct the "
            f"dates or, if each names a whole night, give them with {nights} {keyword('time')}."
        )
    return time
