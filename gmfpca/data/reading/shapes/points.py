"""The grid that records' times make, and its limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.data.reading.options import Options
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.data.reading.shapes.sums import parts_of_an_epoch
from gmfpca.errors import InputError
from gmfpca.limits import MOST_POINTS, check_memory
from gmfpca.numerics.precision import NARROW_ABOVE
from gmfpca.spelling import keyword, option

MAX_CELLS = 1 << 31  # 8 GB of float32
MAX_CELLS_A_RECORD = 50  # beyond this, in a large matrix, the times share no grid
# Distances from the middle 80% of the times, in its lengths. Even a logarithmic grid stays within
# the first; beyond the second, a time that no other curve has is a slip of one digit or more.
_ABSURD, _SUSPECT = 1000, 5
_ROUNDING = 1e-9  # of a step: 0.3 starts the fourth step of 0.1


@dataclass(frozen=True)
class Points:
    """The grid, and where each record belongs on it."""

    grid: np.ndarray
    point: np.ndarray
    kept: np.ndarray  # false in the second pass through a repeated hour
    parts: np.ndarray | None = None  # where records are added up: how many fill an epoch


def check_size(n_curves: int, n_points: int, n_records: int | None = None) -> None:
    """Refuse a matrix that is too large or, given the number of records, nearly empty."""
    cells = n_curves * n_points
    if n_points > MOST_POINTS:
        raise InputError(
            f"The times make a grid of {n_points:,} points, beyond the limit of {MOST_POINTS:,}; "
            f"if the values are counts, sum them into longer epochs with {keyword('step')}."
        )
    if n_records and cells > max(NARROW_ABOVE, MAX_CELLS_A_RECORD * n_records):
        raise InputError(
            f"The times of {n_records:,} records make a grid of {n_points:,} points for "
            f"{n_curves:,} curves, beyond the limit of {MAX_CELLS_A_RECORD} cells a record; count "
            f"the times from each curve's start, and sum events with {keyword('step')}."
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"{n_curves:,} curves of {n_points:,} points pass the limit of {MAX_CELLS:,} cells; "
            "use longer epochs, or read fewer subjects at a time."
        )
    what = f"{n_curves:,} curves of {n_points:,} points"
    check_memory(4 * cells, what, "use longer epochs, or read fewer subjects at a time")


def refuse_stray_time(points: np.ndarray, counts: np.ndarray, place: Callable[[int], str]) -> None:
    """Name a mistyped time among sorted grid points, which ``counts`` records have each."""
    total = np.cumsum(counts)
    margin = -(-(total[-1] - 1) // 10)
    first, last = np.searchsorted(total, [margin, total[-1] - 1 - margin], side="right")
    if first >= last:
        return
    low, high = points[first], points[last]
    distance = np.maximum(low - points, points - high) / (high - low)
    steps = np.diff(points[first : last + 1])
    common = np.median(counts) > 1 or (len(steps) > _SUSPECT and np.allclose(steps, steps[0]))
    stray = (distance > _ABSURD) | ((distance > _SUSPECT) & (counts == 1) & common)
    if stray.any():
        at, others = (
            int(distance.argmax() if stray[distance.argmax()] else stray.argmax()),
            points[~stray],
        )
        raise InputError(
            f"The time {points[at]:.15g} in {place(at)} lies far from the others, which run from "
            f"{others[0]:g} to {others[-1]:g}; correct it."
        )


def numeric_points(rows: Rows, curve: np.ndarray, options: Options) -> Points:
    """Place records on their distinct times, or in steps; 0.3 and 0.1 + 0.2 are one point."""
    codes, distinct = pd.factorize(rows.time, sort=True)
    refuse_stray_time(distinct, np.bincount(codes), lambda at: rows.place(np.argmax(codes == at)))
    kept = np.ones(len(curve), bool)
    if options.step is None:
        new = np.concatenate([[True], np.diff(distinct) > 1e-14 * np.abs(distinct).max()])
        return Points(distinct[new], (np.cumsum(new) - 1)[codes], kept)
    if rows.kind == "numbers" and options.step_has_unit:
        raise InputError(
            f"{option('step', options.step)} has a unit, but the times are plain numbers; give a "
            "number in their unit."
        )
    step = options.step_length
    check_size(1, int(min((distinct[-1] - distinct[0]) / step, 1e18)))
    parts = parts_of_an_epoch(rows, curve, step)
    # Minutes numbered from 1 fill steps from 1, as in `coarsen`.
    counted = parts is not None and rows.kind == "numbers"
    origin = distinct[0] if counted else np.floor(distinct[0] / step + _ROUNDING) * step
    point = np.floor((rows.time - origin) / step + _ROUNDING).astype(np.int64).clip(0)
    return Points(origin + step * np.arange(point.max() + 1), point, kept, parts)
