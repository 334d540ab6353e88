"""Sums over the grid in the space of B-splines, where each curve's Hessian is a narrow band.

Every function of the model is a spline, so a pass over a curve's cells needs to return only
B'r and the band of B'WB. Its cost then does not grow with the number of components.
"""

from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.compiled import leaf_kernel

_POINTS_A_PANEL = 128  # few splines live on a panel, and its products still vectorise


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
    """The pairs of B-splines that overlap. A *band* holds one number for each pair."""

    size: int
    first: np.ndarray
    second: np.ndarray
    panels: tuple[Panel, ...]
    real: type  # the precision of work on cells

    @classmethod
    def of(cls, design: np.ndarray, real: type, points: np.ndarray | None = None) -> "Banded":
        """Build from the points x size B-spline design, optionally for some points only."""
        first, second = np.nonzero(np.triu(design.T @ design))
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

    def sandwich(self, functions: np.ndarray) -> np.ndarray:
        """Return the map that takes a band G to the upper triangle of F G F', F being P x size.

        Its transpose takes a covariance of F's weights to the band that gives cell variances.
        """
        left, right = (functions[own].T for own in np.triu_indices(len(functions)))
        outer = left[self.first] * right[self.second] + left[self.second] * right[self.first]
        outer[self.first == self.second] /= 2
        return outer

    def multiply(self, bands: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Multiply each curve's band with its size x k matrix; the result is in Fortran's order."""
        product = np.zeros(columns.shape[::-1])
        bands, columns = (np.ascontiguousarray(own.T, float) for own in (bands, columns))
        _multiply(self.first, self.second, bands, columns, product)
        return product.T


@leaf_kernel
def _multiply(
    first: np.ndarray, second: np.ndarray, bands: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(columns)):
        for pair in range(len(first)):
            a, b = first[pair], second[pair]
            for _ in range(1 if a == b else 2):
                entries, column, product = bands[pair], columns[k, b], out[k, a]
                for curve in range(len(product)):
                    product[curve] += entries[curve] * column[curve]
                a, b = b, a
