"""The moments of curves that arrive a few grid points at a time, as the local fits' do."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gmfpca.decomposition.imputation import Estimates, Expected, Imputer
from gmfpca.decomposition.multilevel import Moments, covariances, subject_weights
from gmfpca.decomposition.projected import GaussianModel, Projected, complete
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.splines import Smoother, Splines
from gmfpca.numerics.workers import Workers

_POINTS_AT_ONCE = 8  # bounds what is held in double precision
_CURVES_A_BLOCK = 500
# Step 4 re-estimates the variances, so the imputation can be coarser than Gaussian curves need.
_IMPUTED_SHARE, _TOLERANCE, _MAX_ROUNDS = 0.99, 3e-3, 20


class _Gaps(NamedTuple):
    """Sums over the bins in which a curve was not observed."""

    curves: np.ndarray
    counts: np.ndarray  # those curves
    squares: np.ndarray
    projection: np.ndarray  # the live splines x those curves
    gram: np.ndarray  # pairs of live splines x those curves


class _Part(NamedTuple):
    splines: np.ndarray  # the few B-splines that live on these points
    pairs: np.ndarray  # the pairs of them that overlap there
    projection: np.ndarray  # those splines x curves
    squares: np.ndarray  # curves
    squares_of_sums: np.ndarray  # subjects
    gaps: _Gaps
    observed: np.ndarray  # 2 x points: the observed predictors' sum of squares, and their number


def _digest(
    splines: Splines,
    overlapping: tuple[np.ndarray, np.ndarray],
    grid: np.ndarray,
    centres: np.ndarray,
    columns: np.ndarray,
    missing: np.ndarray,
    points: np.ndarray,
    groups: Groups,
) -> _Part:
    edges = np.r_[0, (centres[:-1] + centres[1:]) // 2 + 1, len(grid)]
    edges = edges[np.searchsorted(centres, points[0]) :][: len(points) + 1]
    design, spans = splines.design(grid[edges[0] : edges[-1]]).T, np.diff(edges)
    products = design[overlapping[0]] * design[overlapping[1]]
    design, products = (np.add.reduceat(a, edges[:-1] - edges[0], 1) for a in (design, products))
    alive, pairs = np.flatnonzero(design.any(axis=1)), np.flatnonzero(products.any(axis=1))
    squares, of_sums = np.zeros(columns.shape[1]), np.zeros(len(groups))
    projection = np.zeros((len(alive), columns.shape[1]))
    gappy = np.flatnonzero(missing.any(axis=0))
    sums = (np.zeros((*rows, len(gappy))) for rows in ((), alive.shape, pairs.shape))
    gaps = _Gaps(gappy, spans @ missing[:, gappy], *sums)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        at = slice(start, start + _POINTS_AT_ONCE)
        part = columns[at].astype(float)
        projection += design[alive, at] @ part
        squares += spans[at] @ part**2
        of_sums += spans[at] @ np.add.reduceat(part, groups.starts[:-1], axis=1) ** 2
        absent = missing[at, gappy]
        guessed = part[:, gappy] * absent
        gaps.squares[:] += spans[at] @ guessed**2
        gaps.projection[:] += design[alive, at] @ guessed
        gaps.gram[:] += products[pairs, at] @ absent
    seen = ~missing if groups.weight is None else ~missing * groups.row_weights.astype(np.float32)
    observed = np.array([np.einsum("pc,pc,pc->p", columns, columns, seen), seen.sum(axis=1)])
    return _Part(alive, pairs, projection, squares, of_sums, gaps, observed.repeat(spans, axis=1))


class StreamedMoments:
    """Adds up centred curves' spline projections; `digest` runs on the workers, `collect` here.

    A bin stands for the points nearest to its centre; by default every point is a centre.
    Where a curve has no observation in a bin, its local predictor is its subject's alone. Taken
    at face value that would flatten the visit eigenfunctions, so such bins count as missing.
    """

    def __init__(
        self,
        smoother: Smoother,
        grid: np.ndarray,
        groups: Groups,
        centres: np.ndarray | None = None,
    ) -> None:
        self._smoother, self._groups = smoother, groups
        self._banded = banded = Banded.of(smoother.design, float)
        centres = np.arange(len(grid)) if centres is None else centres
        self.digest = partial(
            _digest, smoother.splines, (banded.first, banded.second), grid, centres
        )
        n_curves, size = groups.starts[-1], smoother.splines.size
        self._weights = subject_weights(groups.sizes, "curve", groups.weights)
        self._projection = np.zeros((size, n_curves))
        self._squares, self._squares_of_sums = np.zeros(n_curves), np.zeros(len(groups))
        self._gaps: _Gaps | None = None
        self._by_point: list[np.ndarray] = []

    def collect(self, part: _Part) -> None:
        """Add one digest."""
        self._projection[part.splines] += part.projection
        self._squares += part.squares
        self._squares_of_sums += part.squares_of_sums
        self._by_point.append(part.observed)
        if len(part.gaps.curves):
            self._add_gaps(part)

    def _add_gaps(self, part: _Part) -> None:
        if self._gaps is None:
            size, n_curves = self._projection.shape
            rows = ((), (), (size,), self._banded.first.shape)
            self._gaps = _Gaps(np.arange(n_curves), *(np.zeros((*r, n_curves)) for r in rows))
        gappy = part.gaps.curves
        self._gaps.counts[gappy] += part.gaps.counts
        self._gaps.squares[gappy] += part.gaps.squares
        self._gaps.projection[np.ix_(part.splines, gappy)] += part.gaps.projection
        self._gaps.gram[np.ix_(part.pairs, gappy)] += part.gaps.gram

    def moments(self, workers: Workers | None = None) -> Moments:
        """Return the moments once every point has been collected."""
        groups, weights = self._groups, self._weights
        coordinates = self._projection.T @ self._smoother.to_coefficients
        total, within = covariances(coordinates, groups, weights)
        squares = groups.sum(self._squares)
        deviations = squares - self._squares_of_sums / groups.sizes
        moments = Moments(
            total,
            within,
            max(weights[:, 0] @ squares - np.trace(total), 0.0),
            max(weights[:, 1] @ deviations - np.trace(within), 0.0),
            len(groups),
        )
        if self._gaps is None or not moments.total.any():
            return moments
        return self._imputed(moments, self._gaps, workers or Workers(1))

    def _observed(self, subjects: np.ndarray, gaps: _Gaps) -> Projected:
        groups, rows = self._groups.select(subjects)
        return Projected(
            groups,
            np.empty((len(rows), 0)),
            self._weights[subjects],
            (self._projection[:, rows] - gaps.projection[:, rows]).T,
            self._squares[rows] - gaps.squares[rows],
            gaps.counts[rows],
            gaps.gram[:, rows[gaps.counts[rows] > 0]].T,
        )

    def _imputed(self, start: Moments, gaps: _Gaps, workers: Workers) -> Moments:
        groups, smoother, weights = self._groups, self._smoother, self._weights
        blocks = workers.hold(
            [self._observed(part, gaps) for part in groups.split(_CURVES_A_BLOCK)]
        )
        share = start.within_outside / start.total_outside if start.total_outside else 0.0
        no_effects = np.empty((0, smoother.splines.size))

        def update(model: GaussianModel) -> Estimates:
            parts = list(workers.map(complete, blocks, model))
            curves = Expected.of(parts, weights[groups.codes, 0], smoother)
            return Estimates(curves.moments(groups, weights, share), no_effects)

        imputer = Imputer(smoother, self._banded, _IMPUTED_SHARE)
        rounds = partial(workers.progress.track, range(1, _MAX_ROUNDS + 1), "Empty bins")
        squares, counts = np.hstack(self._by_point)
        first = Estimates(start, no_effects)
        return imputer.run(first, update, (squares, counts), rounds, _TOLERANCE)[0].moments
