"""Time when an accelerometer was off, and the days when it was worn long enough.

The rules of Choi et al. (2011) and Troiano et al. (2008) are one: a long stretch of zeros, which
may hold short bursts of counts. They differ in what they ask of a burst.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from gmfpca.arguments import check_type, one_of, positive_number, whole_number
from gmfpca.data.cells import MINUTES_A_DAY, LabelledCells
from gmfpca.data.preparation.days import in_order, next_days
from gmfpca.data.preparation.values import observed_points
from gmfpca.errors import InputError, warn
from gmfpca.numerics.groups import row_slices
from gmfpca.spelling import either, keyword, option

_ZERO, _COUNTS, _GAP = 0, 1, 2
_ROUNDING = 1e-3  # of an epoch; grids of seconds are rounded to a few decimals of a minute
_CELLS_AT_ONCE = 1 << 19  # the runs of that many stay in the cache


@dataclass(frozen=True)
class Rule:
    """The options of `Curves.mask_nonwear`, in minutes."""

    name: str
    window: float
    allowance: float
    stream: float
    ceiling: float
    # The share of the window that a stretch needs where the record ends before it does. R's
    # PhysicalActivity asks for none, which would hide every zero at a recording's first minute.
    if_cut_off: float

    @classmethod
    def of(cls, rule: str, window: Any, allowance: Any, stream: Any, ceiling: Any) -> "Rule":
        """Return a published rule, with the given options in place of its own."""
        given = {"window": window, "allowance": allowance, "stream": stream, "ceiling": ceiling}
        changes = {
            name: 0 if value == 0 and name != "window" else positive_number(value, name)
            for name, value in given.items()
            if value is not None
        }
        return replace(_RULES[one_of(rule, "rule", _RULES)], **changes)  # type: ignore[arg-type]

    def __str__(self) -> str:
        height = f" and {self.ceiling:g} counts" * math.isfinite(self.ceiling)
        sides = f" between {self.stream:g} minutes of zeros" * (self.stream > 1)
        bursts = f", with bursts of up to {self.allowance:g} minutes{height}{sides}"
        zeros = f"{self.name}'s rule: {self.window:g} minutes of zeros"
        return zeros + bursts if self.allowance else zeros


_RULES = {
    "choi": Rule("Choi", 90, 2, 30, math.inf, if_cut_off=1 / 3),
    "troiano": Rule("Troiano", 60, 2, 1, 100, if_cut_off=1),
}


def _runs(kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of equal values starts, and its length."""
    starts = np.concatenate([[0], np.flatnonzero(kinds[1:] != kinds[:-1]) + 1])
    return starts, np.diff(starts, append=len(kinds))


def _off(counts: np.ndarray, rule: Rule, epoch: float) -> np.ndarray:
    """Flag the non-wear in a series that starts and ends with NaN; a NaN ends any stretch."""
    kinds = (counts != 0).view(np.uint8) + np.isnan(counts)
    starts, lengths = _runs(kinds)
    kind, minutes = kinds[starts], lengths * epoch
    slack = _ROUNDING * epoch
    # Where the record ends, the zeros that there are must do.
    at_an_end = (np.roll(kind, 1) == _GAP) | (np.roll(kind, -1) == _GAP)
    calm = (kind == _ZERO) & ((minutes + slack >= rule.stream) | at_an_end)
    burst = (kind == _COUNTS) & (minutes - slack <= rule.allowance)
    burst &= np.roll(calm, 1) & np.roll(calm, -1)
    if math.isfinite(rule.ceiling):
        burst &= np.maximum.reduceat(counts, starts) <= rule.ceiling * epoch
    still = (kind == _ZERO) | burst
    first, _ = _runs(still)
    length = np.add.reduceat(lengths, first)
    needed = rule.window * np.where(np.logical_or.reduceat(at_an_end, first), rule.if_cut_off, 1)
    return np.repeat(still[first] & (length * epoch + slack >= needed), length)


def _off_in_days(days: np.ndarray, first: np.ndarray, rule: Rule, epoch: float) -> np.ndarray:
    """Flag rows of counts that go on from one another, except where ``first`` is true."""
    breaks = np.append(np.flatnonzero(first), len(days)) * days.shape[1]
    series = np.insert(days.astype(np.float32, copy=False).ravel(), breaks, np.nan)
    return np.delete(_off(series, rule, epoch), breaks + np.arange(len(breaks))).reshape(days.shape)


def _epoch(curves: LabelledCells, rule: Rule) -> float:
    grid = curves.grid
    epoch = np.ptp(grid) / max(len(grid) - 1, 1)
    if len(grid) < 2 or np.any(np.abs(np.diff(grid) - epoch) > 0.1 * epoch):
        raise InputError("Non-wear needs evenly spaced points; mark absent ones as missing.")
    if not curves.time_of_day and len(grid) * epoch < rule.window:
        raise InputError(
            f"The grid, from {grid[0]:g} to {grid[-1]:g}, is shorter than "
            f"{option('window', rule.window)}; non-wear needs a grid in minutes."
        )
    return float(epoch)


def _check_counts(curves: LabelledCells) -> None:
    if any(step.name in ("threshold", "classify") for step in curves.steps):
        raise InputError("Mask non-wear before threshold() or classify(), which make rest zero.")
    if np.fmax.reduce(curves.values, axis=None) == 1:
        warn("No value exceeds 1; if 0 stands for rest, rest is masked as non-wear.")


def detect(curves: LabelledCells, rule: Rule, day: Any) -> tuple[np.ndarray, str]:
    """Return curves x points of flags, and a description of how they were found."""
    _check_counts(curves)
    epoch, n_points = _epoch(curves, rule), len(curves.grid)
    whole_days = abs(n_points * epoch - MINUTES_A_DAY) < epoch / 2
    following, column = next_days(curves, day if whole_days else False)
    if whole_days and column is None and day is None and curves.subject.has_duplicates:
        warn(
            "The visits do not tell which days follow one another, so no run of zeros goes on "
            f"across midnight; name a column of dates or day numbers with {keyword('day')}."
        )
    parts = max(round(1 / epoch), 1)  # the epochs of a minute
    if parts > 1 and abs(parts * epoch - 1) > _ROUNDING:
        parts = 1
    minutes = np.arange(0, n_points, parts)
    order, first = in_order(following)
    flags, starts = np.empty(curves.values.shape, bool), np.flatnonzero(first)
    cuts = starts[np.unique(starts * n_points // _CELLS_AT_ONCE, return_index=True)[1]]
    for low, high in pairwise([*cuts, len(order)]):
        counts = curves.values[order[low:high]]
        if parts > 1:
            counts = np.add.reduceat(np.abs(counts, dtype=float), minutes, axis=1)
        off = _off_in_days(counts, first[low:high], rule, epoch * parts)
        flags[order[low:high]] = off.repeat(parts, axis=1)[:, :n_points] if parts > 1 else off
    joined = f"; across midnight, by {column}" if (following >= 0).any() else ""
    return flags, f"Non-wear masked by {rule}{joined}"


def _warn_of_zeros(curves: LabelledCells, complete: np.ndarray, epoch: float) -> None:
    """Point out whole days with long runs of zeros, unless non-wear was looked for."""
    if not curves.time_of_day or any(step.name.startswith("mask") for step in curves.steps):
        return
    rule = replace(_RULES["choi"], allowance=0, if_cut_off=1)
    rows, count = np.flatnonzero(complete), 0
    for part in row_slices(len(rows), len(curves.grid), _CELLS_AT_ONCE):
        days = curves.values[rows[part]]
        count += int(_off_in_days(days, np.ones(len(days), bool), rule, epoch).any(axis=1).sum())
    if count:
        warn(
            f"No non-wear was masked, so {count:,} days with {rule.window:g} minutes of zeros in a "
            "row or more count as worn throughout; if the device was off, "
            + either("call mask_nonwear() first.", "add --mask-nonwear.")
        )


def valid_days(curves: LabelledCells, minutes: Any) -> np.ndarray:
    """Flag the curves with that many observed minutes."""
    check_type(minutes, "minutes", Real, "a number, such as 600")
    epoch = np.median(np.diff(curves.grid)) if curves.time_of_day and len(curves.grid) > 1 else 1
    points = observed_points(curves.values)
    valid = (points + _ROUNDING) * epoch >= minutes
    if not valid.any():
        raise InputError(
            f"{option('minutes', minutes)} keeps no curve: the most worn has "
            f"{points.max() * epoch:g}; lower it."
        )
    _warn_of_zeros(curves, points == len(curves.grid), epoch)
    return valid


def of_subjects_with(curves: LabelledCells, days: Any) -> np.ndarray:
    """Flag the curves of subjects who have that many."""
    subject = curves.subject.factorize()[0]
    counts = np.bincount(subject)
    if counts.max() < whole_number(days, "days"):
        raise InputError(
            f"{option('days', days)} keeps no subject: the most valid days that one has are "
            f"{counts.max()}; lower it."
        )
    return counts[subject] >= days
