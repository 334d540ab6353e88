"""The scores' Gaussian posterior, given each curve's site and the model.

Single curves are many and their precisions banded, so they are eliminated here, in spline space.
What they pass up goes to the solver. Functions are rows throughout: curves x any x splines.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.solver import factor, spans
from gmfpca.numerics.solver.kernels import inverse_roots
from gmfpca.scores.model import GlobalModel


def transposed(stack: np.ndarray) -> np.ndarray:
    """Transpose each matrix."""
    return stack.swapaxes(-1, -2)


def product(stack: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply stacks of matrices; with one matrix for all, that is a single large product."""
    if other.ndim == 3 and len(other) > 1:
        return stack @ other
    rows, matrix = stack.shape[0] * stack.shape[1], other[0] if other.ndim == 3 else other
    return (stack.reshape(rows, stack.shape[2]) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


def prior_draw(design: Design, model: GlobalModel, rng: np.random.Generator) -> np.ndarray:
    """Return curves x splines: the sums of new random functions for all groups."""
    total = np.zeros((design.n_curves, model.banded.size))
    for level, groups in enumerate(design.groupings):
        scores = rng.standard_normal((len(groups), len(model.loadings[level])))
        functions = groups.spread(np.tensordot(scores, model.by_term(level), 1))
        total += np.einsum("ct,cts->cs", design.terms[level], functions)
    return total


class Posterior:
    """The factored precision of all scores, from the curves' ``bands`` of precision."""

    def __init__(self, design: Design, model: GlobalModel, bands: np.ndarray) -> None:
        self.design, self.model, self.bands = design, model, np.asarray(bands, float, order="C")
        banded, own, alike = model.banded, model.loadings[-1], design.alike
        self.sizes = [len(loadings) for loadings in model.loadings]
        weighted = banded.times(self.bands, own[None])
        self.scale = inverse_roots(product(weighted, own.T))
        # Given the levels above, a curve's own function has this root, and its precision times it.
        self.own_root, self.own_pull = product(self.scale, own), self.scale @ weighted
        upper = self._upper
        precision = product(banded.times(alike.sum(self.bands), upper), transposed(upper))
        passed = product(self.own_pull, transposed(self._by_curve(upper)))
        precision -= alike.sum(transposed(passed) @ passed)
        self.upper = factor(design.pattern, precision, self.sizes[:-1])
        self._root: tuple[tuple[int, ...], np.ndarray] | None = None

    @cached_property
    def _upper(self) -> np.ndarray:
        """The upper levels' loadings, for each group of like curves or one for all."""
        first = self.design.alike.first if self.design.has_slopes else [0]
        parts = [np.empty((len(first), 0, self.model.banded.size))]
        for level, terms in enumerate(self.design.terms[:-1]):
            parts.append(np.tensordot(terms[first], self.model.by_term(level), (1, 1)))
        return np.concatenate(parts, axis=1)

    def upper_root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Return `Factorisation.root` of the upper levels; the last one is kept."""
        if self._root is None or self._root[0] != tuple(first):
            self._root = None  # it can be large
            self._root = tuple(first), self.upper.root(first)
        return self._root[1]

    def _by_curve(self, stack: np.ndarray) -> np.ndarray:
        return stack if len(stack) == 1 else self.design.alike.spread(stack)

    def solve(self, gradient: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the functions that answer each curve's gradients, and each level's scores.

        The scores are groups x components x any.
        """
        pattern, alike = self.design.pattern, self.design.alike
        white = gradient @ transposed(self.own_root)
        functions, scores = np.zeros(gradient.shape), []
        if pattern.levels:
            passed = product(alike.sum(gradient - white @ self.own_pull), transposed(self._upper))
            scores = self.upper.solve(pattern.scatter(transposed(passed), self.sizes[:-1]))
            functions = alike.spread(product(transposed(pattern.gather(scores)), self._upper))
            white -= functions @ transposed(self.own_pull)
        return functions + white @ self.own_root, [*scores, transposed(white @ self.scale)]

    def passed_up(self) -> Iterator[np.ndarray]:
        """Yield curves x scores x splines: how a curve's mean pulls on each upper level."""
        for own in spans(self.sizes[:-1]):
            upper = self._by_curve(self._upper[:, own])
            passed = self.model.banded.times(self.bands, upper)
            passed -= transposed(product(self.own_pull, transposed(upper))) @ self.own_pull
            yield passed

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return curves x splines: a joint draw of the linear predictors' errors.

        It is the answer to a gradient whose covariance is the precision, and so exact wherever
        `solve` is.
        """
        prior = prior_draw(self.design, self.model, rng)
        noise = self.model.banded.noise(self.bands, rng)
        gradient = noise - self.model.banded.times(self.bands, prior[:, None])[:, 0]
        return prior + self.solve(gradient[:, None])[0][:, 0]

    def roots(self, first: Sequence[int] = ()) -> list[np.ndarray]:
        """Return a root of the covariance of each curve's function, in parts for the levels.

        See `Factorisation.root` for what a part means.
        """
        if len(self.sizes) == 1:
            return [self.own_root]
        above, parts = product(transposed(self.upper_root(first)), self._upper), []
        for own in spans(self.sizes[:-1]):
            part = above[self.design.alike.codes, own]
            part -= part @ transposed(self.own_pull) @ self.own_root
            parts.append(part)
        return [*parts, self.own_root]

    def variance(self) -> np.ndarray:
        """Return the band of the covariance of each curve's spline coefficients."""
        return sum(map(self.model.banded.squares, self.roots()), np.zeros(self.bands.shape))

    def score_roots(self, counts: Sequence[int]) -> np.ndarray:
        """Return curves x scores x width: roots for so many leading scores at each level.

        Their columns are the rows of `roots`.
        """
        root, alike = self.upper_root(), self.design.alike
        starts = np.cumsum([0, *self.sizes])
        kept = np.concatenate([np.arange(n) + at for n, at in zip(counts, starts, strict=False)])
        kept, width = kept[kept < starts[-2]], starts[-2]
        scale = transposed(self.scale[:, :, : counts[-1]])
        above = self._by_curve(product(transposed(root), self._upper))
        roots = np.zeros((len(scale), sum(counts), starts[-1]))
        roots[:, : len(kept), :width] = alike.spread(root[:, kept])
        roots[:, len(kept) :, :width] = -product(scale @ self.own_pull, transposed(above))
        roots[:, len(kept) :, width:] = scale
        return roots
