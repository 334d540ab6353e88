"""The one pass over the observations: all that least squares needs of each curve."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers


@dataclass(frozen=True)
class CurveSums:
    """Sums over each curve's observed points, with Q the smoother's orthonormal basis."""

    coordinates: np.ndarray  # curves x size, Q'y
    squares: np.ndarray  # curves, y'y
    n_observed: np.ndarray  # curves
    complete: np.ndarray  # curves, whether every point is observed
    overlaps: np.ndarray  # curves x pairs, the products of the B-splines that overlap
    to_gram: np.ndarray  # pairs x size x size

    def grams(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a table of Q'Q and each row's place in it; complete curves share the first."""
        partial = ~self.complete[rows]
        table = np.tensordot(self.overlaps[rows[partial]], self.to_gram, axes=1)
        identity = np.eye(self.coordinates.shape[1])
        return np.concatenate([identity[None], table]), np.cumsum(partial) * partial


def _sum_rows(
    rows: slice, values: np.ndarray, offset: float, basis: np.ndarray, products: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    curves = values[rows].astype(float) - offset
    observed = ~np.isnan(curves)
    curves[~observed] = 0
    complete = observed.all(axis=1)
    overlaps = np.zeros((len(curves), products.shape[1]))
    overlaps[~complete] = observed[~complete].astype(float) @ products
    squares = np.einsum("ij,ij->i", curves, curves)
    return curves @ basis, squares, observed.sum(axis=1), complete, overlaps


def sum_curves(
    values: np.ndarray, offset: float, smoother: Smoother, workers: Workers
) -> CurveSums:
    """Summarise ``values - offset``."""
    design, change = sparse.csc_array(smoother.design), smoother.to_coefficients
    first, second = np.nonzero(np.triu(smoother.design.T @ smoother.design))
    products = sparse.csr_array(design[:, first] * design[:, second])
    to_gram = change[first, :, None] * change[second, None, :]
    to_gram = to_gram + to_gram.swapaxes(1, 2) * (first != second)[:, None, None]
    shared = (values, offset, smoother.orthonormal, products)
    parts = workers.map(_sum_rows, row_slices(*values.shape), *shared, label="Projecting curves")
    coordinates, squares, n_observed, complete, overlaps = map(
        np.concatenate, zip(*parts, strict=True)
    )
    return CurveSums(coordinates, squares, n_observed, complete, overlaps, to_gram)
