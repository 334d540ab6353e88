"""Sums over the grid in the space of B-splines, where each curve's Hessian is a narrow band.

Every function of the model is a spline, so a pass over a curve's cells needs to return only
B'r and the band of B'WB. Its cost then does not grow with the number of components.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfpca.numerics.compiled import leaf_kernel, span
from gmfpca.numerics.groups import row_slices

_POINTS_A_PANEL = 128  # few splines live on a panel, and its products still vectorise
_REACH = 3  # a cubic B-spline overlaps so many to each side
_DIAGONALS = 2 * _REACH + 1


@dataclass(frozen=True)
class Panel:
    """A stretch of the grid, with the few B-splines and pairs of them that live there."""

    points: slice
    splines: np.ndarray
    design: np.ndarray  # splines x points
    pairs: np.ndarray
    products: np.ndarray  # pairs x points


@dataclass(frozen=True)
class Banded:
    """The pairs of B-splines that overlap, diagonal by diagonal. A *band* has a number for each."""

    size: int
    first: np.ndarray
    second: np.ndarray
    panels: tuple[Panel, ...]
    real: type  # the precision of work on cells

    @classmethod
    def of(cls, design: np.ndarray, real: type, points: np.ndarray | None = None) -> "Banded":
        """Build from the points x size B-spline design, optionally for some points only."""
        first, second = np.nonzero(np.triu(design.T @ design))
        order = np.lexsort((first, second - first))
        first, second = first[order], second[order]
        design = design if points is None else design[points]
        count = -(-len(design) // _POINTS_A_PANEL)
        edges = np.linspace(0, len(design), count + 1).astype(int)
        panels = []
        for stretch in map(slice, edges[:-1], edges[1:]):
            local = design[stretch].T
            products = local[first] * local[second]
            splines, pairs = np.flatnonzero(local.any(axis=1)), np.flatnonzero(products.any(axis=1))
            panels.append(
                Panel(
                    stretch,
                    splines,
                    local[splines].astype(real),
                    pairs,
                    products[pairs].astype(real),
                )
            )
        return cls(design.shape[1], first.copy(), second.copy(), tuple(panels), real)

    @classmethod
    def joined(cls, parts: Sequence["Banded"]) -> "Banded":
        """Put several sets of splines side by side; the result has no grid of its own."""
        starts = np.cumsum([0, *(part.size for part in parts)])
        pairs = [
            np.add([own.first, own.second], at) for own, at in zip(parts, starts, strict=False)
        ]
        first, second = np.hstack(pairs)
        return cls(int(starts[-1]), first, second, (), float)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Where each spline stands paired with itself."""
        return np.flatnonzero(self.first == self.second)

    @cached_property
    def twice(self) -> np.ndarray:
        """How often each pair stands in a symmetric matrix."""
        return np.where(self.first == self.second, 1, 2).astype(np.float32)

    @cached_property
    def _runs(self) -> np.ndarray:
        """Stretches of a diagonal: the first pair, its two splines, and the length."""
        along = (np.diff(self.first) == 1) & (np.diff(self.second) == 1)
        starts = np.append(0, np.flatnonzero(~along) + 1)
        lengths = np.diff(starts, append=len(self.first))
        return np.column_stack([starts, self.first[starts], self.second[starts], lengths])

    @cached_property
    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """Each spline's pairs with its neighbours, or -1; and the pairs that wrap round."""
        places, gaps = np.full((_DIAGONALS, self.size), -1), self.second - self.first
        near, far = np.flatnonzero(gaps <= _REACH), np.flatnonzero(gaps > _REACH)
        places[_REACH + gaps[near], self.first[near]] = near
        places[_REACH - gaps[near], self.second[near]] = near
        return places, np.column_stack([far, self.first[far], self.second[far]])

    def times(
        self, bands: np.ndarray, rows: np.ndarray, chosen: np.ndarray | None = None
    ) -> np.ndarray:
        """Multiply each curve's band with k x size rows: its own, the only or the ``chosen``."""
        chosen = np.arange(len(bands)) % len(rows) if chosen is None else chosen
        out = np.empty((len(bands), *rows.shape[1:]))
        work = np.zeros((_DIAGONALS + rows.shape[1], self.size + 2 * _REACH))
        _times(*self._near, _plain(bands), _plain(rows), chosen, work, out)
        return out

    def squares(self, rows: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the band of R'R, or of the symmetric part of R'Q, for each curve's rows."""
        bands, rows = np.zeros((len(rows), len(self.first))), _plain(rows)
        _add_products(self._runs, rows, rows if others is None else _plain(others), bands)
        return bands / 2

    def row_sums(self, bands: np.ndarray) -> np.ndarray:
        """Return curves x size. B-splines sum to one, so these are the weights under each."""
        return self.times(bands, np.ones((1, 1, self.size)))[:, 0]

    def noise(self, bands: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return curves x size: a normal draw whose covariance is each curve's band."""
        draws = rng.standard_normal((len(bands), self.size, 1))
        for rows in row_slices(len(bands), self.size**2):
            matrices = self.dense(bands[rows])
            # Single precision can leave a band a hair short of positive.
            np.einsum("cii->ci", matrices)[:] = bands[rows][:, self.diagonal] * (1 + 1e-4) + 1e-12
            draws[rows] = np.linalg.cholesky(matrices) @ draws[rows]
        return draws[:, :, 0]

    def on_grid(self, means: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return cells' means and variances, from those of their curves' coefficients."""
        bands = bands * self.twice
        mean = np.hstack([means[:, own.splines] @ own.design for own in self.panels])
        variance = np.hstack([bands[:, own.pairs] @ own.products for own in self.panels])
        return mean, np.maximum(variance, 0)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Return the band of B'WB for each row of weights over the grid."""
        bands = np.zeros((len(weights), len(self.first)))
        for panel in self.panels:
            bands[:, panel.pairs] += weights[:, panel.points] @ panel.products.T
        return bands

    def dense(self, bands: np.ndarray) -> np.ndarray:
        """Expand the last axis to symmetric size x size matrices."""
        matrices = np.zeros((*bands.shape[:-1], self.size, self.size))
        matrices[..., self.first, self.second] = bands
        matrices[..., self.second, self.first] = bands
        return matrices


def _plain(array: np.ndarray) -> np.ndarray:
    return np.require(array, float, ["C", "W"])


@leaf_kernel
def _times(
    places: np.ndarray,
    far: np.ndarray,
    bands: np.ndarray,
    rows: np.ndarray,
    chosen: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """``work`` holds a band's diagonals, and then the rows between margins of zeros."""
    one, size = np.uintp(1), places.shape[1]
    for curve in range(len(bands)):
        band, own, product = bands[curve], rows[chosen[curve]], out[curve]
        for d in span(0, _DIAGONALS):
            for j in span(0, size):
                work[d, j] = band[np.uintp(places[d, j])] if places[d, j] >= 0 else 0.0
        for k in span(0, len(own)):
            for j in span(0, size):
                work[k + np.uintp(_DIAGONALS), j + np.uintp(_REACH)] = own[k, j]
        for k in span(0, len(own)):
            row = work[k + np.uintp(_DIAGONALS)]
            for j in span(0, size):
                total, at = 0.0, j
                for d in range(_DIAGONALS):
                    total, at = total + work[d, j] * row[at], at + one
                product[k, j] = total
        for n in range(len(far)):
            weight, a, b = band[far[n, 0]], np.uintp(far[n, 1]), np.uintp(far[n, 2])
            for k in span(0, len(own)):
                product[k, a] += weight * own[k, b]
                product[k, b] += weight * own[k, a]


@leaf_kernel
def _add_products(runs: np.ndarray, left: np.ndarray, right: np.ndarray, bands: np.ndarray) -> None:
    for curve in range(len(bands)):
        band, one, other = bands[curve], left[curve], right[curve]
        for run in range(len(runs)):
            pair, a, b = np.uintp(runs[run, 0]), np.uintp(runs[run, 1]), np.uintp(runs[run, 2])
            for k in span(0, len(one)):
                for j in span(0, runs[run, 3]):
                    band[pair + j] += one[k, a + j] * other[k, b + j] + (
                        other[k, a + j] * one[k, b + j]
                    )
