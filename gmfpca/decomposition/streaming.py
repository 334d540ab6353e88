"""Sums over curves that arrive a few grid points at a time: local predictors, or Gaussian data."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.moments import MomentEquations, PairSums
from gmfpca.decomposition.projected import Projected
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.splines import Smoother, Splines

_CELLS_AT_ONCE = 1 << 18  # in double precision
_CURVES_A_BLOCK = 500


class _Part(NamedTuple):
    splines: np.ndarray  # the few B-splines that live on these points
    pairs: np.ndarray  # the pairs of them that overlap there
    projection: np.ndarray  # curves x those splines, over the observed cells
    incomplete: np.ndarray  # the curves with a gap here
    n_missing: np.ndarray  # those curves
    guessed: np.ndarray  # those x those splines, over the missing cells
    gaps: np.ndarray  # those x those pairs
    traces: np.ndarray  # from `_traces`
    observed: np.ndarray  # 3 x points: the observed cells' squares, their number; `shares`' squares


def _traces(sums: PairSums, rows: np.ndarray) -> np.ndarray:
    """Return those of the sums, and then the mean square of a curve."""
    squares = np.einsum("ij,ij->i", rows, rows)
    return np.append(sums.traces(rows, squares), sums.own[-1] @ squares)


def _digest(
    splines: Splines,
    overlapping: tuple[np.ndarray, np.ndarray],
    grid: np.ndarray,
    centres: np.ndarray,
    weights: np.ndarray,
    measured: tuple[PairSums, np.ndarray | slice],
    columns: np.ndarray,
    missing: np.ndarray,
    points: np.ndarray,
) -> _Part:
    edges = np.r_[0, (centres[:-1] + centres[1:]) // 2 + 1, len(grid)]
    edges = edges[np.searchsorted(centres, points[0]) :][: len(points) + 1]
    design, spans = splines.design(grid[edges[0] : edges[-1]]), np.diff(edges)
    live = design.max(axis=0) > 0
    alive, pairs = np.flatnonzero(live), np.flatnonzero(live[overlapping[0]] & live[overlapping[1]])
    products = design[:, overlapping[0][pairs]] * design[:, overlapping[1][pairs]]
    starts = edges[:-1] - edges[0]
    design, products = (np.add.reduceat(own, starts) for own in (design[:, alive], products))
    gappy, n_curves = np.flatnonzero(missing.any(axis=0)), columns.shape[1]
    projection, guessed = np.zeros((n_curves, len(alive))), np.zeros((len(gappy), len(alive)))
    gaps, traces = np.zeros((len(gappy), len(pairs))), np.zeros(len(measured[0].own) + 1)
    observed = np.empty((3, len(points)))
    for at in row_slices(len(points), min(n_curves, _CELLS_AT_ONCE // 8), _CELLS_AT_ONCE):
        part, absent = np.asarray(columns[at].T, float, "C"), missing[at].T[gappy].astype(float)
        guesses, roots = part[gappy] * absent, np.sqrt(spans[at])
        projection += part @ design[at]
        guessed += guesses @ design[at]
        gaps += absent @ products[at]
        traces += _traces(measured[0], part[measured[1]] * roots)
        observed[::2, at] = weights @ part**2 - weights[:, gappy] @ guesses**2
        observed[1, at] = weights[0].sum() - weights[0, gappy] @ absent
    projection[gappy] -= guessed
    own = gappy, spans @ missing[:, gappy], guessed, gaps
    return _Part(alive, pairs, projection, *own, traces, observed.repeat(spans, axis=1))


class Projections:
    """Adds up centred curves' spline projections; `digest` runs on the workers, `collect` here.

    ``digest`` takes points x curves, where those are missing, and the points' numbers. A missing
    cell holds a first guess. A point stands for those nearest to it; by default ``centres`` are
    all. The ``measured`` curves, by default all, tell how the levels share what is too rough for
    the splines.
    """

    def __init__(
        self,
        equations: MomentEquations,
        smoother: Smoother,
        grid: np.ndarray,
        centres: np.ndarray | None = None,
        measured: tuple[MomentEquations, np.ndarray | slice] | None = None,
    ) -> None:
        self.equations, self.smoother = equations, smoother
        self.banded = banded = Banded.of(smoother.design, float)
        self._measured = measured = measured or (equations, slice(None))
        self.digest = partial(
            _digest,
            smoother.splines,
            (banded.first, banded.second),
            grid,
            np.arange(len(grid)) if centres is None else centres,
            np.array([equations.survey, equations.shares]),
            (measured[0].sums, measured[1]),
        )
        n_curves = equations.design.n_curves
        self.observed, self.guessed = np.zeros((2, n_curves, banded.size))  # B'y over those cells
        self.n_missing = np.zeros(n_curves)
        self._gaps = np.zeros((n_curves, len(banded.first)))  # takes memory only where written
        self._traces = np.zeros(len(equations.sums.own) + 1)
        self._by_point: list[np.ndarray] = []

    def collect(self, part: _Part) -> None:
        """Add one digest; they come in the grid's order."""
        self.observed[:, part.splines] += part.projection
        self.n_missing[part.incomplete] += part.n_missing
        self.guessed[np.ix_(part.incomplete, part.splines)] += part.guessed
        self._gaps[np.ix_(part.incomplete, part.pairs)] += part.gaps
        self._traces += part.traces
        self._by_point.append(part.observed)

    @property
    def by_point(self) -> np.ndarray:
        """The observed cells' sum of squares and number; and their part in the total variance."""
        return np.hstack(self._by_point)

    def rough(self) -> tuple[float, np.ndarray]:
        """Return the measured curves' mean square outside the splines, and each block's share."""
        equations, rows = self._measured
        coordinates = (self.observed + self.guessed)[rows] @ self.smoother.to_coefficients
        sums = self._traces - _traces(equations.sums, coordinates)
        if sums[-1] <= 0:
            return 0.0, np.eye(len(sums) - 1)[-1]
        return float(sums[-1]), equations.solve(sums[:-1] / sums[-1])

    def blocks(self, groups: Groups, design: np.ndarray) -> list[Projected]:
        """Cut the curves into blocks of clusters; ``design`` is that of the fixed effects."""
        found = []
        for own, rows in map(groups.select, groups.split(_CURVES_A_BLOCK)):
            n_missing, sums = self.n_missing[rows], self.equations.sums.select(rows)
            gaps = self._gaps[rows[n_missing > 0]]
            found.append(Projected(own, sums, design[rows], self.observed[rows], n_missing, gaps))
        return found
