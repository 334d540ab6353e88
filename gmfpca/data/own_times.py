"""Curves that each have their own times, held on a common grid."""

from typing import Any, TypeVar

import numpy as np
from scipy.optimize import isotonic_regression

from gmfpca.data.cells import OWN_TIMES, LabelledCells
from gmfpca.data.rounding import same_grid
from gmfpca.errors import InputError
from gmfpca.spelling import either

LONGEST_MOVE = 0.01  # of the grid's span: a third of a spline interval
Cells = TypeVar("Cells", bound=LabelledCells)


def nearest_points(time: np.ndarray, curve: np.ndarray, grid: np.ndarray) -> np.ndarray | None:
    """Give each record a point of its own, in order and with the least sum of squared moves.

    The records are sorted by curve and time. Returns None if a curve has more than there are
    points.
    """
    counts = np.bincount(curve)
    if counts.max() > len(grid):
        return None
    rank = np.arange(len(curve)) - (np.cumsum(counts) - counts)[curve]
    # Points rise strictly where point - rank never falls. The shift keeps the curves apart.
    apart = 2 * len(grid) * curve
    free_before = np.interp(time, grid, np.arange(len(grid))) - rank
    fitted = np.floor(isotonic_regression(free_before + apart).x + 0.5).astype(np.int64) - apart
    return fitted.clip(0, len(grid) - counts[curve]) + rank


def describe_moves(moves: np.ndarray, grid: np.ndarray) -> str:
    """Say how far the records are from their points."""
    points = f"{len(grid):,} points from {grid[0]:g} to {grid[-1]:g}"
    if moves.max() <= 1e-12 * np.abs(grid).max():
        return f"Each curve has its own times, among {points}"
    return (
        f"Each curve's own times moved to the nearest free one of {points}: "
        f"{len(moves):,} records, by {moves.mean():.2g} on average and {moves.max():.2g} at most"
    )


def on_grid_of(known: LabelledCells, curves: Cells) -> Cells:
    """Return new curves on the grid that a model was fitted on, or refuse them."""
    grid, given = known.grid, curves.grid
    if same_grid(grid, given):
        return curves
    merged = any(step.name == "coarsen" for step in (*curves.steps, *known.steps))
    if merged or not (curves._has_own_times or known._has_own_times):
        raise InputError(
            f"The curves' grid ({len(given)} points from {given[0]:g} to {given[-1]:g}) is not the "
            f"fit's grid ({len(grid)} points from {grid[0]:g} to {grid[-1]:g}); give the same "
            f"points, with {either('NaN', 'empty cells')} where a curve was not observed."
        )
    return _moved(curves, grid)


def _moved(curves: Cells, grid: np.ndarray) -> Cells:
    row, column = np.nonzero(~np.isnan(curves.values))
    if not len(row):
        raise InputError("The curves have no observed value; check for missing data.")
    time = curves.grid[column]
    point = nearest_points(time, row, grid)
    span = f"the fit's {len(grid):,} points from {grid[0]:g} to {grid[-1]:g}"
    thin_out = f"average close records with {either('step= and aggregate=', '--step')}"
    if point is None:
        raise InputError(f"A curve has more records than {span}; {thin_out}.")
    moves = np.abs(grid[point] - time)
    if moves.max() > LONGEST_MOVE * np.ptp(grid):
        at = moves.argmax()
        inside = f"keep those within them with {either('between()', '--between')}"
        raise InputError(
            f"The time {time[at]:g} of subject {curves.subject[row[at]]}, visit "
            f"{curves.visit[row[at]]} is {moves[at]:.3g} from the nearest free one of {span}; "
            f"{thin_out if grid[0] <= time[at] <= grid[-1] else inside}."
        )
    moved: dict[str, Any] = {}
    for name in ("values", "trials", "exposure"):
        if (cells := getattr(curves, name)) is not None:
            moved[name] = np.full((len(curves), len(grid)), np.nan)
            moved[name][row, point] = cells[row, column]
    return curves._after(OWN_TIMES, describe_moves(moves, grid), grid=grid, **moved)
