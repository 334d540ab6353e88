"""The hour that daylight saving repeats, and the one that it skips."""

import numpy as np
import pandas as pd

from gmfpca.data.reading.dates import DAY, HOUR, microseconds, time_text
from gmfpca.data.reading.shapes.rows import Rows, describe
from gmfpca.errors import warn
from gmfpca.spelling import keyword

_CHANGEOVER_MONTHS = (3, 4, 9, 10, 11)  # in which some country changes its clocks


def _zone_offsets(time: np.ndarray, zone: str, first_pass: bool) -> np.ndarray:
    """Return the offsets from UTC of local times; NaN for times that the clocks skipped."""
    stamps = pd.DatetimeIndex(time.astype("datetime64[us]"))
    local = stamps.tz_localize(zone, ambiguous=np.full(len(time), first_pass), nonexistent="NaT")
    return np.where(local.isna(), np.nan, time - microseconds(local.tz_convert("UTC")))


def _second_pass(
    rows: Rows, subject: np.ndarray, epoch: np.ndarray, zone: str | None
) -> np.ndarray:
    """Flag the records that daylight saving made fall on the clock time of an earlier one."""
    offset = np.full(len(subject), np.nan) if rows.offset is None else rows.offset
    keys = pd.DataFrame({"subject": subject, "slot": rows.time // epoch, "offset": offset})
    keys = keys[keys.duplicated(["subject", "slot"], keep=False)]
    keys = keys.sort_values("offset", ascending=False, kind="stable")
    groups = keys.groupby(["subject", "slot"])["offset"]
    later = (groups.cumcount() == 1) & (groups.transform("size") == 2)
    at = keys.index[later].to_numpy()
    time = rows.time[at]
    if zone is not None:
        changes = np.abs(_zone_offsets(time, zone, True) - _zone_offsets(time, zone, False)) > 0
    else:  # without a zone, only one whole hour on a night of spring or autumn qualifies
        stamps = pd.DatetimeIndex(time.astype("datetime64[us]"))
        hours = pd.Series(time // HOUR).groupby([subject[at], time // DAY])
        whole = (hours.transform("size") * epoch[at] == HOUR) & (hours.transform("nunique") == 1)
        changes = whole.to_numpy() & stamps.month.isin(_CHANGEOVER_MONTHS)
        changes &= (stamps.day_of_week > 4) & stamps.hour.isin((23, 0, 1, 2, 3))
    known = ~np.isnan(offset[at])
    changes = np.where(known, groups.transform("nunique")[later] == 2, changes)
    second = np.zeros(len(subject), bool)
    second[at[changes]] = True
    return second


def _skipping_rows(
    rows: Rows, subject: np.ndarray, epoch: np.ndarray, zone: str | None
) -> np.ndarray:
    """Find the first record after each hour that the clocks skipped."""
    order = np.lexsort((rows.time, subject))
    time = rows.time[order]
    gaps, step = np.diff(time), epoch[order][1:]
    at = np.flatnonzero((np.diff(subject[order]) == 0) & (gaps > step) & (gaps < DAY))
    before, after = time[at], time[at + 1]
    if zone is not None:
        skipped = _zone_offsets(after, zone, False) > _zone_offsets(before, zone, True)
    else:
        stamps = pd.DatetimeIndex(after.astype("datetime64[us]"))
        skipped = (
            (gaps[at] == HOUR + step[at]) & (after % HOUR < step[at]) & (stamps.day_of_week == 6)
        )
        skipped &= stamps.month.isin(_CHANGEOVER_MONTHS) & stamps.hour.isin((1, 2, 3, 4))
        if rows.offset is not None:
            jump = rows.offset[order[at + 1]] - rows.offset[order[at]]
            skipped = np.where(np.isnan(jump), skipped, jump > 0)
    return order[at + 1][skipped]


def _days_of(rows: Rows, subject: np.ndarray, flagged: np.ndarray) -> str:
    count = len(set(zip(subject[flagged], rows.time[flagged] // DAY, strict=True)))
    first = f"{time_text(rows.time[flagged[0]])[:10]} ({describe(rows, flagged[0])})"
    return first if count == 1 else f"{count} days, first {first}"


def _report(
    rows: Rows, subject: np.ndarray, second: np.ndarray, skipping: np.ndarray, zone: str | None
) -> None:
    guessed = zone is None and rows.offset is None
    cause = (
        f"Daylight saving, it seems ({keyword('timezone')} settles it),"
        if guessed
        else "Daylight saving"
    )
    if len(second):
        warn(
            f"{cause} repeats an hour on {_days_of(rows, subject, second)}. Its first pass is "
            f"kept; the {len(second)} records of the second, whose values sum to "
            f"{np.nansum(rows.numbers['values'][second]):.10g}, are left out."
        )
    if len(skipping):
        warn(
            f"{cause} skips an hour on {_days_of(rows, subject, skipping)}; its cells are missing."
        )
    if zone is not None:
        unreal = np.flatnonzero(np.isnan(_zone_offsets(rows.time, zone, True)))
        if len(unreal):
            warn(
                f"Daylight saving skips an hour on {_days_of(rows, subject, unreal)}, yet "
                f"{len(unreal)} records fall in it and are kept as written: the clock was not "
                "changed, or the export filled the hour in."
            )


def first_passes(
    rows: Rows, subject: np.ndarray, epoch: np.ndarray, zone: str | None
) -> np.ndarray:
    """Flag the records to keep, and report each change of the clocks; ``epoch`` is each one's."""
    second = _second_pass(rows, subject, epoch, zone)
    _report(rows, subject, np.flatnonzero(second), _skipping_rows(rows, subject, epoch, zone), zone)
    return ~second
