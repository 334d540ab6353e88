"""The surface F(s, x) on tensor splines whose two penalties are both diagonal.

The linear model is the same surface with one function of x, x itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import DEGREE, Smoother, Splines

_KNOT_SAMPLE = 1 << 18  # cells that place the knots in x


@dataclass(frozen=True)
class ValueBasis:
    """Functions of a curve's value, of unit variance and without the constant.

    A function of s alone adds the same to every subject, so the data say nothing about it.
    """

    splines: Splines | None  # None for the linear model
    rotation: np.ndarray  # B-splines (or x) x functions
    roughness: np.ndarray  # functions
    low: float  # the linear model's origin

    @classmethod
    def learn(cls, curves: np.ndarray, size: int | None) -> "ValueBasis":
        """Span the values with ``size`` splines, or with a line if None."""
        low, high = float(curves.min()), float(curves.max())
        if size is None:
            blocks = row_slices(*curves.shape)
            mean = curves.mean(axis=0, dtype=float)
            variance = sum(((curves[rows] - mean) ** 2).sum() for rows in blocks) / curves.size
            return cls(None, np.array([[variance**-0.5]]), np.zeros(1), low)
        splines = Splines(low + (high - low) * _unit_breaks(curves, low, high, size))
        n_intervals = len(splines.breaks) - 1
        nodes = np.linspace(0, n_intervals, 20 * n_intervals + 1)
        design = splines.design(np.interp(nodes, np.arange(n_intervals + 1), splines.breaks))
        centred = linalg.null_space(design.mean(axis=0)[None])
        gram = (design @ centred).T @ (design @ centred) / len(design)
        roughness, rotation = linalg.eigh(centred.T @ splines.penalty() @ centred, gram)
        roughness[0] = 0  # the straight line
        return cls(splines, centred @ rotation, roughness, low)

    def raw(self, values: np.ndarray) -> np.ndarray:
        """Evaluate the B-splines (or x) along a new last axis; `rotation` gives the functions."""
        if self.splines is None:
            return values[..., None] - np.float64(self.low)
        return self.splines.design(values.ravel()).reshape(*values.shape, -1)


def _unit_breaks(curves: np.ndarray, low: float, high: float, size: int) -> np.ndarray:
    """Return breaks on [0, 1] at quantiles of the distinct values, which follow skewed data."""
    if curves.size > _KNOT_SAMPLE:
        # Order statistics rather than subjects, so that the order of the rows does not matter.
        stride = -(-curves.size // _KNOT_SAMPLE)
        points = range(curves.shape[1])
        curves = np.concatenate([np.sort(curves[:, k])[k % stride :: stride] for k in points])
    unit = (curves.ravel().astype(float) - low) / (high - low)
    levels = np.linspace(0, 1, size - DEGREE + 1)
    breaks = np.quantile(np.unique(np.append(unit.round(9), [0, 1])), levels)
    return 0.99 * breaks + 0.01 * levels  # apart, however far an outlier lies


@dataclass(frozen=True)
class SurfaceBasis:
    """Products of functions of s and of x, centred at each s over the training subjects.

    The centring is the chapter's constraint, sum_i F(s, X_i(s)) = 0, exactly at every s.
    """

    over_grid: np.ndarray  # points x functions of s, each of unit mean square
    weights: np.ndarray  # points, summing to one
    over_values: ValueBasis
    centre: np.ndarray  # points x functions of x, their means over the training subjects
    roughness: np.ndarray  # penalties x columns

    @classmethod
    def learn(
        cls, curves: np.ndarray, smoother: Smoother, value_size: int | None
    ) -> tuple["SurfaceBasis", np.ndarray]:
        """Return the basis for transformed curves, and their design, subjects x columns."""
        over_grid = smoother.orthonormal * np.sqrt(curves.shape[1])
        over_values = ValueBasis.learn(curves, value_size)
        integrals, centre = _integrate(curves, over_grid * smoother.weights[:, None], over_values)
        along_s, along_x = np.meshgrid(smoother.roughness, over_values.roughness, indexing="ij")
        roughness = np.array([rough.ravel() for rough in (along_s, along_x) if rough.any()])
        basis = cls(over_grid, smoother.weights, over_values, centre, roughness)
        return basis, integrals - basis._mean_integrals()

    def _weighted(self) -> np.ndarray:
        return self.over_grid * self.weights[:, None]

    def _mean_integrals(self) -> np.ndarray:
        return (self._weighted().T @ self.centre).ravel()

    @property
    def slopes(self) -> np.ndarray:
        """Points x columns: the surface's straight part in x, which is all of the linear model."""
        straight = np.eye(self.centre.shape[1])[:1]
        per_unit = self.over_values.rotation.item() if self.over_values.splines is None else 1
        return np.kron(self.over_grid, straight) * per_unit

    def design(self, curves: np.ndarray) -> np.ndarray:
        """Integrate each product along each transformed curve, subjects x columns."""
        return _integrate(curves, self._weighted(), self.over_values)[0] - self._mean_integrals()

    def surface(
        self, values: np.ndarray, coefficients: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return F and its standard error, points x values."""
        n_s, n_x = self.over_grid.shape[1], self.centre.shape[1]
        functions = self.over_values.raw(values) @ self.over_values.rotation
        at_points = self.over_grid @ coefficients.reshape(n_s, n_x)
        blocks = covariance.reshape(n_s, n_x, n_s, n_x)
        estimate, variance = np.empty((2, len(at_points), len(values)))
        for rows in row_slices(len(at_points), max(functions.size, blocks[0].size)):
            centred, over_grid = functions - self.centre[rows, None], self.over_grid[rows]
            local = np.einsum("skjl,sj->skl", np.tensordot(over_grid, blocks, 1), over_grid)
            estimate[rows] = np.einsum("svk,sk->sv", centred, at_points[rows])
            variance[rows] = np.einsum("svk,svk->sv", centred @ local, centred)
        return estimate, np.sqrt(np.maximum(variance, 0))


def _integrate(
    curves: np.ndarray, weighted: np.ndarray, over_values: ValueBasis
) -> tuple[np.ndarray, np.ndarray]:
    """Return the uncentred design, and the mean of each function of x at each point."""
    rotation = over_values.rotation
    integrals = np.empty((len(curves), weighted.shape[1], rotation.shape[1]))
    total = np.zeros((curves.shape[1], len(rotation)))
    for rows in row_slices(len(curves), curves.shape[1], 1 << 15):
        raw = over_values.raw(curves[rows])
        integrals[rows] = weighted.T @ raw @ rotation
        total += raw.sum(axis=0)
    return integrals.reshape(len(curves), -1), total @ rotation / len(curves)
