"""Timestamped records cut into calendar days, on a grid of the time of day."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.errors import InputError, warn
from gmfpca.reading.dates import DAY, HOUR, MINUTE, SECOND, microseconds, time_text
from gmfpca.reading.shapes.rows import Rows, describe
from gmfpca.spelling import keyword, option

MAX_YEARS = 15  # longer than any recording, and shorter than the leap of a reset clock
_CHANGEOVER_MONTHS = (3, 4, 9, 10, 11)  # in which some country changes its clocks


@dataclass(frozen=True)
class Days:
    """Where each record belongs."""

    day: np.ndarray  # since 1970
    point: np.ndarray  # position in the day
    step: int  # microseconds between points
    phase: int  # microseconds from midnight to the first point
    kept: np.ndarray  # false in the second pass through a repeated hour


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


def _usual_gaps(gaps: np.ndarray, owner: np.ndarray) -> pd.DataFrame:
    """Return each subject's most frequent gap between records, and how often it occurs."""
    counts = pd.DataFrame({"subject": owner, "gap": gaps}).value_counts().rename("n").reset_index()
    counts["share"] = counts["n"] / counts.groupby("subject")["n"].transform("sum")
    return counts.sort_values(["n", "gap"], ascending=[False, True]).drop_duplicates("subject")


def _check_one_epoch(rows: Rows, subject: np.ndarray, usual: pd.DataFrame) -> None:
    """Refuse counts over different lengths of time, which one grid would make look alike."""
    steady = usual[(usual["n"] >= 10) & (usual["share"] > 0.9)].drop_duplicates("gap")
    if len(steady) > 1:
        examples = [
            f"every {gap / SECOND:g} s from {rows.place(np.argmax(subject == code))}"
            for code, gap in zip(steady["subject"][:2], steady["gap"][:2], strict=True)
        ]
        raise InputError(
            f"The epochs differ: records come {examples[0]}, but {examples[1]}; export all with "
            "one epoch length, or read them separately and coarsen()."
        )


def _regular_times(rows: Rows, subject: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the records' times, freed of a clock's jitter, and the epoch's length."""
    time = rows.time
    order = np.lexsort((time, subject))
    gaps = np.diff(time[order])
    real = (np.diff(subject[order]) == 0) & (gaps > 0)
    if not real.any() or np.gcd.reduce(gaps[real]) % DAY == 0:
        raise InputError(
            "No subject has records at two times of day, so there is no curve to make; give "
            f"{keyword('time')} a column with times of day, or {option('time', ['DATE', 'TIME'])} "
            "for two columns."
        )
    usual = _usual_gaps(gaps[real], subject[order][1:][real])
    _check_one_epoch(rows, subject, usual)
    step = int(np.gcd(np.gcd.reduce(gaps[real]), DAY))
    typical = round(np.median(gaps[real]) / SECOND) * SECOND
    if step >= min(typical, MINUTE) or DAY % typical:
        return time, step
    start = time[order][np.searchsorted(subject[order], subject)]
    lag = (time - start + typical // 2) % typical - typical // 2
    if np.abs(lag).max() > typical / 5 or (gaps[real] < typical / 2).any():
        warn(
            f"The timestamps are irregular: most are {typical / SECOND:g} s apart, but only a grid "
            f"of {step / SECOND:g} s holds them all; round them, or coarsen() the curves."
        )
        return time, step
    if np.abs(lag).max() >= SECOND:
        warn(
            f"Timestamps up to {np.abs(lag).max() / SECOND:g} s off the beat of "
            f"{typical / SECOND:g} s are moved onto it."
        )
    # The first record has jitter of its own: 07:59:59 belongs to the epoch of 08:00.
    early = -start % typical
    return time - lag + np.where(early <= np.abs(lag).max(), early, 0), typical


def _zone_offsets(time: np.ndarray, zone: str, first_pass: bool) -> np.ndarray:
    """Return the offsets from UTC of local times; NaN for times that the clocks skipped."""
    stamps = pd.DatetimeIndex(time.astype("datetime64[us]"))
    local = stamps.tz_localize(zone, ambiguous=np.full(len(time), first_pass), nonexistent="NaT")
    return np.where(local.isna(), np.nan, time - microseconds(local.tz_convert("UTC")))


def _second_pass(rows: Rows, days: Days, subject: np.ndarray, zone: str | None) -> np.ndarray:
    """Flag the records that daylight saving made fall on the clock time of an earlier one."""
    offset = np.full(len(subject), np.nan) if rows.offset is None else rows.offset
    slot = (days.day - days.day.min()) * (DAY // days.step) + days.point
    keys = pd.DataFrame({"subject": subject, "slot": slot, "offset": offset})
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
        hours = pd.Series(time // HOUR).groupby([subject[at], days.day[at]])
        whole = (hours.transform("size") * days.step == HOUR) & (hours.transform("nunique") == 1)
        changes = whole.to_numpy() & stamps.month.isin(_CHANGEOVER_MONTHS)
        changes &= (stamps.day_of_week > 4) & stamps.hour.isin((23, 0, 1, 2, 3))
    known = ~np.isnan(offset[at])
    changes = np.where(known, groups.transform("nunique")[later] == 2, changes)
    second = np.zeros(len(subject), bool)
    second[at[changes]] = True
    return second


def _skipping_rows(rows: Rows, subject: np.ndarray, step: int, zone: str | None) -> np.ndarray:
    """Find the first record after each hour that the clocks skipped."""
    order = np.lexsort((rows.time, subject))
    time = rows.time[order]
    gaps = np.diff(time)
    at = np.flatnonzero((np.diff(subject[order]) == 0) & (gaps > step) & (gaps < DAY))
    before, after = time[at], time[at + 1]
    if zone is not None:
        skipped = _zone_offsets(after, zone, False) > _zone_offsets(before, zone, True)
    else:
        stamps = pd.DatetimeIndex(after.astype("datetime64[us]"))
        skipped = (gaps[at] == HOUR + step) & (after % HOUR < step) & (stamps.day_of_week == 6)
        skipped &= stamps.month.isin(_CHANGEOVER_MONTHS) & stamps.hour.isin((1, 2, 3, 4))
        if rows.offset is not None:
            jump = rows.offset[order[at + 1]] - rows.offset[order[at]]
            skipped = np.where(np.isnan(jump), skipped, jump > 0)
    return order[at + 1][skipped]


def _days_of(rows: Rows, subject: np.ndarray, flagged: np.ndarray) -> str:
    count = len(set(zip(subject[flagged], rows.time[flagged] // DAY, strict=True)))
    first = f"{time_text(rows.time[flagged[0]])[:10]} ({describe(rows, flagged[0])})"
    return first if count == 1 else f"{count} days, first {first}"


def _report(rows: Rows, days: Days, subject: np.ndarray, zone: str | None) -> None:
    guessed = zone is None and rows.offset is None
    cause = (
        f"Daylight saving, it seems ({keyword('timezone')} settles it),"
        if guessed
        else "Daylight saving"
    )
    second = np.flatnonzero(~days.kept)
    if len(second):
        warn(
            f"{cause} repeats an hour on {_days_of(rows, subject, second)}. Its first pass is "
            f"kept; the {len(second)} records of the second, whose values sum to "
            f"{np.nansum(rows.numbers['values'][second]):.10g}, are left out."
        )
    skipping = _skipping_rows(rows, subject, days.step, zone)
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


def cut_into_days(rows: Rows, subject: np.ndarray, zone: str | None) -> Days:
    """Place each record in a day and an epoch; ``subject`` numbers the records' subjects."""
    _check_span(rows, subject)
    time, step = _regular_times(rows, subject)
    phases = np.unique(time % step // MINUTE * MINUTE)
    if len(phases) > 1:
        warn(
            f"Subjects' epochs of {step / MINUTE:g} minutes start at different minutes; each is "
            "placed at the grid point before it."
        )
    phase = int(phases[0]) if len(phases) == 1 else 0
    days = Days(time // DAY, time % DAY // step, step, phase, np.ones(len(time), bool))
    days.kept[_second_pass(rows, days, subject, zone)] = False
    _report(rows, days, subject, zone)
    return days
