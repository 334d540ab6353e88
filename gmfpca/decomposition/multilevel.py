"""Step 3: each level's eigenfunctions, from its raw covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from gmfpca.decomposition.moments import MomentEquations, blocks_by_level
from gmfpca.numerics.components import Components, principal_components
from gmfpca.numerics.splines import Smoother


@dataclass(frozen=True)
class Covariances:
    """The raw covariances of all levels, in the smoother's coordinates."""

    equations: MomentEquations
    smoother: Smoother
    raw: np.ndarray  # the equations' blocks x size x size
    outside: np.ndarray  # blocks: the rest of each trace
    floor: float = 0.0  # a variance beside which to judge rounding error, if the curves' is smaller

    @cached_property
    def total(self) -> np.ndarray:
        """The covariance of a curve."""
        return np.tensordot(self.equations.averaging, self.raw, 1)

    @property
    def total_outside(self) -> float:
        """The rest of its trace."""
        return max(float(self.equations.averaging @ self.outside), 0.0)

    @property
    def white_noise(self) -> np.ndarray:
        """Each block's variance in a direction that no spline can follow."""
        n_points, size = self.smoother.orthonormal.shape
        return self.outside / max(n_points - size, 1)

    def by_level(self, blocks: np.ndarray) -> list[np.ndarray]:
        """Join each level's blocks into a matrix of (terms x size) x (terms x size)."""
        design, size = self.equations.design, blocks.shape[1]
        counts = [terms.shape[1] for terms in design.terms]
        return [
            blocks[at].reshape(n, n, size, size).swapaxes(1, 2).reshape(n * size, n * size)
            for at, n in zip(blocks_by_level(design), counts, strict=True)
        ]

    def noise(self, kept: Sequence[Components]) -> float:
        """Return the raw variance in each direction that the ``kept`` components do not span.

        Subtracting their eigenvalues from the trace instead would count what smoothing took from
        them as noise.
        """
        n_points, size = (basis := self.smoother.orthonormal).shape
        functions = np.vstack([level.functions.reshape(-1, n_points) for level in kept])
        left = linalg.null_space(functions @ basis, rcond=1e-6) if len(functions) else np.eye(size)
        variance = max(np.trace(left.T @ self.total @ left) + self.total_outside, 0.0)
        return variance / max(n_points - size + left.shape[1], 1)


def decompose(
    covariances: Covariances, smooth: Callable[[Covariances], list[np.ndarray]]
) -> list[Components]:
    """Smooth each level's covariance, and return every component with a positive eigenvalue.

    A level with several terms has their functions side by side.
    """
    smoother, design = covariances.smoother, covariances.equations.design
    scale = max(np.trace(covariances.total) / len(smoother.design), covariances.floor)
    levels = []
    for own, groups, terms in zip(smooth(covariances), design.groupings, design.terms, strict=True):
        basis = linalg.block_diag(*[smoother.orthonormal] * terms.shape[1])
        found = principal_components(own, basis, np.tile(smoother.weights, terms.shape[1]), scale)
        levels.append(found.within_rank(len(groups) - 1))
    return levels
