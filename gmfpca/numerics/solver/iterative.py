"""Crossed levels that are too large for a dense Schur complement.

The levels fall into chains of nested ones, each of which is solved exactly. Conjugate gradients
give the exact means. Covariances come from belief propagation between the chains, which neglects
only the loops of the design; among so many groups each of those is weak.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfpca.errors import InputError
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.solver.crossed import in_order
from gmfpca.numerics.solver.kernels import inverse_roots, ordered_root
from gmfpca.numerics.solver.pattern import (
    ByLevel,
    Conditional,
    Factorisation,
    Factoriser,
    Pattern,
    positions,
)

_SWEEPS = 3  # of belief propagation; each cuts the error by about the number of rows in a group
_TOLERANCE, _MOST_STEPS = 1e-9, 5000  # of conjugate gradients
_NUMBERS_AT_ONCE = 1 << 22


def _chains(pattern: Pattern) -> list[tuple[list[int], Pattern]]:
    """Put each level, coarse before fine, into the first chain that it is nested in."""
    chains: list[list[int]] = []
    for k in np.argsort(list(map(len, pattern.levels)), kind="stable").tolist():
        around = (own for own in chains if pattern.levels[k].is_nested_in(pattern.levels[own[-1]]))
        if chain := next(around, None):
            chain.append(k)
        else:
            chains.append([k])
    return [(own, Pattern(tuple(pattern.levels[k] for k in own), pattern.n_rows)) for own in chains]


def _block(matrices: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return matrices.take(down, axis=1).take(across, axis=2)


@dataclass(frozen=True, eq=False)
class Iterative(Factorisation):
    """`whiten` and `colour` take the chains for independent, each with its own covariance."""

    precision: np.ndarray  # rows x width x width
    joint: np.ndarray  # the same, plus what all other rows tell about each chain
    chains: list[tuple[list[int], Factorisation]]

    @classmethod
    def of(
        cls, pattern: Pattern, precision: np.ndarray, sizes: tuple[int, ...], factor: Factoriser
    ) -> "Iterative":
        """Pass each row's precision to each chain in turn, with the others integrated out."""
        chains, joint = pattern.remembered("chains", lambda: _chains(pattern)), precision.copy()
        factors = {}
        for sweep in range(_SWEEPS + 1):
            for k, (levels, chain) in enumerate(chains):
                own = positions(sizes, levels)
                rest, alone = np.delete(np.arange(sum(sizes)), own), _block(precision, own, own)
                message = alone
                if sweep:
                    scale = inverse_roots(_block(joint, rest, rest) - np.eye(len(rest)))
                    passed = scale @ _block(precision, rest, own)
                    message = alone - passed.swapaxes(1, 2) @ passed
                factors[k] = levels, factor(chain, message, [sizes[level] for level in levels])
                inverse = np.linalg.inv(factors[k][1].root())
                joint[:, own[:, None], own] = inverse.swapaxes(1, 2) @ inverse - message + alone
        return cls(pattern, sizes, precision, joint, list(factors.values()))

    def _by_chain(self, method: str, by_level: ByLevel) -> ByLevel:
        found: dict[int, np.ndarray] = {}
        for levels, chain in self.chains:
            parts = getattr(chain, method)([by_level[k] for k in levels])
            found.update(zip(levels, parts, strict=True))
        return [found[k] for k in range(len(by_level))]

    def whiten(self, gradient: ByLevel) -> ByLevel:
        """Whiten each chain."""
        return self._by_chain("whiten", gradient)

    def colour(self, white: ByLevel) -> ByLevel:
        """Colour each chain."""
        return self._by_chain("colour", white)

    def conditionals(self, numbers: ByLevel) -> list[Conditional]:
        """List each chain's."""
        parts = (chain.conditionals([numbers[k] for k in levels]) for levels, chain in self.chains)
        return [own for part in parts for own in part]

    def _times(self, scores: ByLevel) -> ByLevel:
        pulls = self.pattern.scatter(self.precision @ self.pattern.gather(scores), self.sizes)
        return _plus(scores, 1.0, pulls)

    def _conjugate_gradients(self, residual: ByLevel) -> ByLevel:
        """Solve for every column at once, which SciPy's does not."""
        found, direction = (
            [np.zeros(own.shape) for own in residual],
            self._by_chain("solve", residual),
        )
        size = first_size = _dot(residual, direction)
        for _ in range(_MOST_STEPS):
            if np.all(size <= _TOLERANCE**2 * first_size):
                return found
            image = self._times(direction)
            step = size / np.maximum(_dot(direction, image), 1e-300)
            found, residual = _plus(found, step, direction), _plus(residual, -step, image)
            steepest, before = self._by_chain("solve", residual), size
            size = _dot(residual, steepest)
            direction = _plus(steepest, size / np.maximum(before, 1e-300), direction)
        raise InputError("The crossed levels' scores did not converge; keep fewer components.")

    def solve(self, gradient: ByLevel) -> ByLevel:
        """Run conjugate gradients, on a few columns at a time."""
        slices = row_slices(gradient[0].shape[2], self.precision[:, 0].size, _NUMBERS_AT_ONCE)
        parts = [self._conjugate_gradients([own[:, :, at] for own in gradient]) for at in slices]
        return [np.concatenate(own, axis=2) for own in zip(*parts, strict=True)]

    @cached_property
    def _covariance(self) -> np.ndarray:
        scale = inverse_roots(self.joint - np.eye(sum(self.sizes)))
        return scale.swapaxes(1, 2) @ scale

    def root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Factor each row's covariance."""
        return ordered_root(self._covariance, in_order(self.pattern, self.sizes, first))

    @property
    def exact(self) -> bool:
        """It is not."""
        return False


def _dot(left: ByLevel, right: ByLevel) -> np.ndarray:
    return np.sum([np.einsum("gsk,gsk->k", a, b) for a, b in zip(left, right, strict=True)], axis=0)


def _plus(left: ByLevel, multiple: np.ndarray | float, right: ByLevel) -> ByLevel:
    return [a + multiple * b for a, b in zip(left, right, strict=True)]
