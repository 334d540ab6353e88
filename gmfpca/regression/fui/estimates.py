"""A block of grid points: its data, and what is estimated from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.regression.fui.gaussian import cross_products
from gmfpca.regression.fui.model import Model

_WIDEST_BLOCK, _BLOCK_CELLS = 64, 1 << 21  # keep a subject's scratch arrays in cache


class Block(NamedTuple):
    """Some columns of the data, with the rows in the input's order."""

    values: np.ndarray
    size: np.ndarray | None

    def cells(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and sizes of the model's rows, both zero where missing."""
        y = np.array(self.values[model.order], dtype=float, order="C")
        size = np.ones_like(y)
        if self.size is not None:
            size[:] = self.size[model.order]
        missing = np.isnan(y)
        y[missing] = size[missing] = 0
        return y, size

    def split(self) -> list["Block"]:
        """Cut the grid into blocks that suit the kernels, whatever the number of workers."""
        n_rows, n_points = self.values.shape
        width = int(np.clip(_BLOCK_CELLS // n_rows // 8 * 8, 8, _WIDEST_BLOCK))
        return [
            Block(self.values[:, at], None if self.size is None else self.size[:, at])
            for at in (slice(start, start + width) for start in range(0, n_points, width))
        ]


@dataclass
class Estimates:
    """The models of some grid points, on the standardised designs."""

    beta: np.ndarray  # points x terms, NaN where not estimable
    theta: np.ndarray  # points x theta
    noise: np.ndarray  # points; one unless Gaussian
    modes: np.ndarray  # points x nodes, float32, of the standard normal u
    inverse_curvature: np.ndarray  # points x searched x searched, of the loss
    unscaled: np.ndarray  # points x terms x terms; for Gaussian curves, (X'V^-1 X)^-1
    pearson: np.ndarray  # points: the mean squared standardised residual of a count at the modes
    eventless: np.ndarray  # points: the share of observed groups that lack the rarer outcome
    n_observed: np.ndarray  # points
    estimable: np.ndarray  # points: the observed curves determine every term
    constant: np.ndarray  # points: the outcome leaves nothing to search for
    separated: np.ndarray  # points: fitted with the prior
    converged: np.ndarray  # points

    @classmethod
    def blank(cls, model: Model, family: Family, size: np.ndarray) -> "Estimates":
        """Make room for the points of ``size`` (rows x points), and see which are estimable."""
        n_points, n_terms, n_theta = size.shape[1], model.fixed.shape[1], len(model.on_diagonal)
        n_searched = n_theta + n_terms * family.binned
        return cls(
            np.full((n_points, n_terms), np.nan),
            np.zeros((n_points, n_theta)),
            np.full(n_points, float(family.binned)),
            np.zeros((n_points, len(model.tree.depth)), dtype=np.float32),
            np.zeros((n_points, n_searched, n_searched)),
            np.zeros((n_points, n_terms, n_terms)),
            np.zeros(n_points),
            np.zeros(n_points),
            np.count_nonzero(size, axis=0),
            is_estimable(model, size > 0, model.counts),
            *np.zeros((3, n_points), dtype=bool),
        )

    @classmethod
    def join(cls, blocks: list["Estimates"]) -> "Estimates":
        """Put blocks of points end to end."""
        return cls(*map(np.concatenate, zip(*(vars(b).values() for b in blocks), strict=True)))

    def covariances(self, model: Model) -> np.ndarray:
        """Return the covariance of the standardised effects, points x effects x effects."""
        factor = model.factor(self.theta)
        return np.einsum("acs,bcs,s->sab", factor, factor, self.noise)

    def usable(self, family: Family) -> np.ndarray:
        """Tell at which points the coefficients are estimates, and so enter the smoother."""
        return self.estimable & (~self.constant | (not family.binned))


def is_estimable(model: Model, observed: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Tell at which points two subjects or more are observed, and determine every term."""
    n_points = observed.shape[1]
    if observed.all():
        observed = observed[:, :1]
    weights = observed * counts[model.subjects.codes, None]
    spread = np.linalg.eigvalsh(cross_products(model.fixed, weights))
    enough = np.count_nonzero(weights, axis=0) > model.fixed.shape[1]
    enough &= (counts > 0).astype(int) @ (model.subjects.sum(weights) > 0) >= 2
    return np.broadcast_to(enough & (spread[:, 0] > 1e-10 * spread[:, -1]), n_points).copy()
