"""A regular grid for records whose curves share no times."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from gmfpca.data.cells import MINUTES_A_DAY
from gmfpca.data.own_times import LONGEST_MOVE, describe_moves, nearest_points
from gmfpca.data.reading.shapes.rows import Rows, describe
from gmfpca.errors import InputError, warn
from gmfpca.limits import MOST_POINTS
from gmfpca.numerics.precision import NARROW_ABOVE
from gmfpca.spelling import keyword, option

CELLS_A_RECORD = 50  # in a large matrix
ALWAYS_ROOM = 1500  # points, however few records a curve has: a day's minutes
_FEWEST_STEPS = 250  # seven to a spline interval
_STEPS_IN_THE_BULK = 100  # between the 5th and 95th percentiles of skewed times
_NEAR, _MOSTLY = 1.5, 0.95  # a grid is fine enough once that share of the moves is so few steps,
_NO_MOVE = 1 / 2000  # or none is longer than this share of that bulk
_CLOCK_STEPS = (300, 120, 60, 30, 15, 10, 5, 2, 1)  # seconds, which divide a day
_LONG_STEP = 10  # minutes; the times are then durations of several days
_ISOLATED = 5  # ranges of all other times, between them and one that was mistyped
_SEVERAL = 20  # times, which show their range


def room(n_curves: int, n_records: int) -> int:
    """Return the most points with which memory stays in proportion to the records."""
    return max(max(NARROW_ABOVE, CELLS_A_RECORD * n_records) // n_curves, ALWAYS_ROOM)


def _round_steps(longest: float, by_the_clock: bool) -> Iterator[float]:
    """Yield ever shorter steps, none above the longest."""
    if by_the_clock and longest < _LONG_STEP:
        yield from (seconds / 60 for seconds in _CLOCK_STEPS if seconds / 60 <= longest)
        yield from (step / 60 for step in _round_steps(min(60 * longest, 0.5), False))
        return
    for power in count(int(np.floor(np.log10(longest))), -1):
        steps = (float(f"{digits}e{power}") for digits in (5, 2.5, 2, 1))
        yield from (step for step in steps if step <= longest)


def _grids(low: float, high: float, most: int, kind: str) -> Iterator[np.ndarray]:
    """Yield ever finer grids of up to ``most`` points; those of timestamps are a whole day."""
    for step in _round_steps((high - low) / _FEWEST_STEPS, kind != "numbers"):
        first, last = np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9)
        if last - first >= most:
            return
        decimals = 12 - int(np.log10(step))  # so that three steps of 0.1 are 0.3
        yield np.round(np.arange(first, last + (kind != "timestamps")) * step, decimals)


def _lattice(distinct: np.ndarray, most: int) -> np.ndarray | None:
    """Return the evenly spaced points that hold every time, such as whole days, if few do."""
    span = distinct[-1] - distinct[0]
    if not (steps := span / np.diff(distinct).min()) < most:
        return None
    position = (distinct - distinct[0]) / span * round(steps)
    if np.abs(position - position.round()).max() > 1e-3:
        return None
    grid = np.linspace(distinct[0], distinct[-1], round(steps) + 1)
    grid[position.round().astype(np.int64)] = distinct
    return grid


def _check_range(rows: Rows, time: np.ndarray, distinct: np.ndarray) -> None:
    """Name a mistyped time, which would leave all the others to a few of the points."""
    for end, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
        if len(others) >= _SEVERAL and np.abs(others - end).min() > _ISOLATED * np.ptp(others):
            raise InputError(
                f"The time {end:.15g} in {rows.place(np.argmax(time == end))} lies far from the "
                f"others, which run from {others[0]:g} to {others[-1]:g}; correct it."
            )


def _warn_if_in_turn(time: np.ndarray, curve: np.ndarray) -> None:
    """Point out a session's clock, on which each curve ends before the next one starts."""
    covered = np.diff(time)[np.diff(curve) == 0].sum()
    if curve[-1] > 1 and 0 < covered <= np.ptp(time):
        warn(
            "Hardly any two curves overlap in time, so most cells are missing; count the time "
            "from each curve's start."
        )


def place_own_times(
    rows: Rows, time: np.ndarray, curve: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the grid, each record's point, and what was done.

    Records of one curve and exactly one time share a point, so that they are refused as repeats.
    """
    distinct, whole_days = np.unique(time), rows.kind == "timestamps"
    order = np.lexsort((time, curve))
    new = np.r_[True, (np.diff(time[order]) != 0) | (np.diff(curve[order]) != 0)]
    records = order[new]
    times, curves = time[records], curve[records]
    most = min(room(curves[-1] + 1, len(time)), MOST_POINTS)
    low, high = (0, MINUTES_A_DAY) if whole_days else distinct[[0, -1]]
    if not whole_days:
        _check_range(rows, time, distinct)
        _warn_if_in_turn(times, curves)

    grid, densest = None, np.argmax(curves == np.bincount(curves).argmax())
    bulk = high - low if whole_days else np.ptp(np.quantile(distinct, [0.05, 0.95]))
    for finer in _grids(low, high, most, rows.kind):
        if (point := nearest_points(times, curves, finer)) is None:
            continue
        moves = np.abs(finer[point] - times)
        densest = moves.argmax()
        if moves.max() <= LONGEST_MOVE * (high - low):
            grid, step = finer, finer[1] - finer[0]
            near = np.quantile(moves, _MOSTLY) <= _NEAR * step or moves.max() <= _NO_MOVE * bulk
            if near and step * _STEPS_IN_THE_BULK <= bulk:
                break
    # A grid that needs no move is worth some more points.
    worth = most if grid is None else min(max(ALWAYS_ROOM, 2 * len(grid)), most)
    if not whole_days and (exact := _lattice(distinct, worth)) is not None:
        grid = exact
    if grid is None and len(distinct) <= most:
        grid = distinct
    if grid is None:
        raise InputError(
            f"The records of {describe(rows, records[densest])}, as in "
            f"{rows.place(records[densest])}, are too close together for a grid within the limit "
            f"of {most:,} points. Count the times from each curve's start, or merge records with "
            f"{keyword('step')}, which sums them or, with {option('aggregate', 'mean')}, averages."
        )
    point = nearest_points(times, curves, grid)
    assert point is not None
    placed = np.empty(len(time), np.int64)
    placed[order] = point[np.cumsum(new) - 1]
    return grid, placed, describe_moves(np.abs(grid[placed] - time), grid)
