"""Every level's raw covariance: on the grid, or through the lossless projection.

Curves longer than they are many span fewer dimensions than the grid has. Their coordinates in
that span, found from their inner products, hold all that the moments need, so no points x points
matrix is formed (Shou, Zipunnikov, Crainiceanu and Greven 2013, section 3.3).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from gmfpca.decomposition.gaussian import GaussianMoments
from gmfpca.numerics.components import Components, signs
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.structured.missing import Filled

# Shares of the total variance below which a direction, or a component, is rounding error.
_NO_DIRECTION, _NO_COMPONENT = 1e-13, 1e-10


@dataclass(frozen=True)
class Unsmoothed:
    """The raw model. Its components are coordinates until `on_grid` expands those wanted."""

    mean: np.ndarray
    levels: list[Components]
    variances: np.ndarray  # levels: each covariance's trace, negative eigenvalues included
    weights: np.ndarray  # points
    expand: Callable[[np.ndarray], np.ndarray]  # from coordinates to functions

    def on_grid(self, kept: Sequence[Components]) -> list[Components]:
        """Return the kept components as functions."""
        functions = self.expand(np.vstack([level.functions for level in kept]))
        functions *= signs(functions, self.weights)[:, None]
        parts = np.split(functions, np.cumsum([len(level) for level in kept])[:-1])
        return [replace(level, functions=part) for level, part in zip(kept, parts, strict=True)]

    def noise(self, kept: Sequence[Components]) -> float:
        """Return the variance that the kept components leave."""
        held = [level.eigenvalues.sum() for level in kept]
        return float(np.maximum(self.variances - held, 0).sum())


def _mean_residual(points: slice, curves: Filled) -> np.ndarray:
    residuals = curves.values[curves.used, points] - curves.centre[points]
    residuals -= curves.scores @ curves.functions[:, points]
    counts = np.sum(~np.isnan(residuals), axis=0)
    return np.nansum(residuals, axis=0) / np.maximum(counts, 1)


def _column_means(points: slice, curves: Filled) -> np.ndarray:
    return curves.block(points=points).mean(axis=0)


def _inner_products(
    points: slice, curves: Filled, weights: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(weights[points])
    block = curves.block(points=points) * root
    return block @ block.T, block @ (root[:, None] * basis[points])


def _combine(points: slice, curves: Filled, combinations: np.ndarray) -> np.ndarray:
    return combinations @ curves.block(points=points)


def _filled(data: Observations, smooth: GaussianMoments) -> Filled:
    """Give each curve a spline: its prediction if it has gaps, and otherwise its projection."""
    smoother, found = smooth.covariances.smoother, smooth.estimates
    splines = (found.residuals + found.guess.effects) @ smoother.to_coefficients.T
    if found.completed:
        splines[smooth.imputer.projections.n_missing > 0] = found.completed.predicted
    pilot = smoother.orthonormal @ smooth.imputer.pilot[0]
    return Filled(data.values, data.rows, pilot, splines, smoother.design.T)


def raw_covariances(data: Observations, smooth: GaussianMoments, workers: Workers) -> Unsmoothed:
    """Decompose the moments of curves whose missing cells the smooth model has filled in."""
    moments, smoother = smooth.covariances.equations, smooth.covariances.smoother
    curves, weights = _filled(data, smooth), smoother.weights
    slices, root = curves.column_slices(), np.sqrt(weights)
    # Filled cells take on the part of the mean that is too rough for the splines.
    rough = np.concatenate(list(workers.map(_mean_residual, slices, curves)))
    curves = replace(curves, centre=curves.centre + rough)
    mean = curves.centre + np.concatenate(list(workers.map(_column_means, slices, curves)))

    if curves.shape[1] <= curves.shape[0]:
        covariances = moments.covariances(curves)
        covariances *= np.outer(root, root)
        splines = root[:, None] * smoother.orthonormal

        def expand(coordinates: np.ndarray) -> np.ndarray:
            return coordinates / root

    else:
        shared = (curves, weights, smoother.orthonormal)
        gram, products = add_up(workers.map(_inner_products, slices, *shared, label="Projecting"))
        squares, vectors = linalg.eigh(gram, overwrite_a=True, driver="evd")
        spanned = squares > _NO_DIRECTION * squares.sum()
        lengths, vectors = np.sqrt(squares[spanned]), vectors[:, spanned]
        covariances = moments.covariances(vectors * lengths)
        from_curves = (vectors / lengths).T
        splines = from_curves @ products

        def expand(coordinates: np.ndarray) -> np.ndarray:
            return np.hstack(list(workers.map(_combine, slices, curves, coordinates @ from_curves)))

    outside = np.zeros(len(covariances))
    if errors := smooth.estimates.completed:
        covariances += splines @ moments.solve(errors.sums) @ splines.T
        outside[-1] = errors.rough.sum() / len(data)
    variances = np.einsum("lii->l", covariances).copy()
    least = _NO_COMPONENT * max(variances.sum(), 1e-16 * np.mean(mean**2))
    levels = []
    for covariance in covariances:
        eigenvalues, axes = np.linalg.eigh(covariance)
        keep = np.flatnonzero(eigenvalues > least)[::-1]
        levels.append(
            Components(axes[:, keep].T, eigenvalues[keep], float(eigenvalues[keep].sum()))
        )
    return Unsmoothed(mean, levels, variances + outside / len(mean), weights, expand)
