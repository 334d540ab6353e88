"""The grid that records' times make, and its limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gmfpca.data.own_times import describe_moves
from gmfpca.data.reading.options import Options
from gmfpca.data.reading.shapes.epochs import parts_of_an_epoch
from gmfpca.data.reading.shapes.regular_grid import CELLS_A_RECORD, place_own_times
from gmfpca.data.reading.shapes.rows import Rows
from gmfpca.data.rounding import DOUBLE, as_written, whole_steps
from gmfpca.errors import InputError
from gmfpca.limits import MOST_POINTS, check_memory
from gmfpca.spelling import keyword, option

MAX_CELLS = 1 << 31  # 8 GB of float32
# Distances from the middle 80% of the times, in its lengths. Even a logarithmic grid stays within
# the first; beyond the second, a time that no other curve has is a slip of one digit or more.
_ABSURD, _SUSPECT = 1000, 5
_FEW_TIMES = 500  # as many as a regular grid would have


@dataclass(frozen=True)
class Points:
    """The grid, and where each record belongs on it."""

    grid: np.ndarray
    point: np.ndarray
    kept: np.ndarray  # false in the second pass through a repeated hour
    parts: np.ndarray | None = None  # where records are added up: how many fill an epoch
    own_times: str = ""  # where curves have their own: how those were placed


def check_size(n_curves: int, n_points: int) -> None:
    """Refuse a matrix that is too large."""
    cells = n_curves * n_points
    if n_points > MOST_POINTS:
        raise InputError(
            f"The times make a grid of {n_points:,} points, beyond the limit of {MOST_POINTS:,}; "
            f"merge the records into longer epochs with {keyword('step')}."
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


def own_points(rows: Rows, time: np.ndarray, curve: np.ndarray) -> Points:
    """Place records on a regular grid, since their curves share no times."""
    grid, point, text = place_own_times(rows, time, curve)
    return Points(grid, point, np.ones(len(time), bool), own_times=text)


def _distinct_points(rows: Rows, curve: np.ndarray, codes: np.ndarray, times: np.ndarray) -> Points:
    """Make the times the grid, if the curves share them; 0.3 and 0.1 + 0.2 are one point."""
    largest = np.abs(times).max()
    stored = min(2 * rows.epsilon * largest, 0.01 * np.ptp(times) / len(times))
    new = np.concatenate([[True], np.diff(times) > max(1e-14 * largest, stored)])
    grid, point, n_curves = times[new], (np.cumsum(new) - 1)[codes], curve.max() + 1
    points, each = Points(grid, point, np.ones(len(curve), bool)), len(curve) / n_curves
    if len(grid) < 2 * each:
        return points
    if len(curve) < 2 * len(grid) or len(grid) > max(_FEW_TIMES, CELLS_A_RECORD * each):
        # Singles are so coarse that two times of one curve could pass for the same.
        return own_points(rows, grid[point] if rows.epsilon == DOUBLE else rows.time, curve)
    return replace(points, own_times=describe_moves(np.zeros(1), grid))


def numeric_points(rows: Rows, curve: np.ndarray, options: Options) -> Points:
    """Place records on their distinct times, on a regular grid, or in steps."""
    codes, distinct = pd.factorize(rows.time, sort=True)
    refuse_stray_time(distinct, np.bincount(codes), lambda at: rows.place(np.argmax(codes == at)))
    if options.step is None:
        return _distinct_points(rows, curve, codes, distinct)
    if rows.kind == "numbers" and options.step_has_unit:
        raise InputError(
            f"{option('step', options.step)} has a unit, but the times are plain numbers; give a "
            "number in their unit."
        )
    step = options.step_length
    check_size(1, int(min((distinct[-1] - distinct[0]) / step, 1e18)))
    parts = parts_of_an_epoch(rows, curve, step, options.sums)
    # Minutes numbered from 1 fill steps from 1, as in `coarsen`.
    counted = parts is not None and rows.kind == "numbers"
    origin = whole_steps(distinct[:1], 0, step, rows.epsilon)[0] * step
    if counted:
        origin = distinct[0] if rows.epsilon == DOUBLE else as_written(np.float32(distinct[0]))
    point = whole_steps(rows.time, origin, step, rows.epsilon).astype(np.int64).clip(0)
    grid = origin + step * np.arange(point.max() + 1)
    return Points(grid, point, np.ones(len(curve), bool), parts)
