"""The scores' Gaussian posterior, given each curve's site and the model.

Single curves are many and their precisions banded, so they are eliminated here, in spline space.
What they pass up goes to the solver. Functions are rows throughout: curves x any x splines.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import IN_CACHE, row_slices
from gmfpca.numerics.solver import factor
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


class _Errors(NamedTuple):
    """How the upper levels' independent errors, the columns of their root, reach the curves."""

    first: tuple[int, ...]
    root: np.ndarray  # like curves x scores x errors
    functions: np.ndarray  # like curves x errors x splines
    answers: np.ndarray  # curves x own scores x errors: less these, in units of `scale`


class Posterior:
    """The factored precision of all scores, from the curves' ``bands`` of precision.

    Like curves share their upper levels' loadings, so what they pass up is added up first.
    """

    def __init__(self, design: Design, model: GlobalModel, bands: np.ndarray) -> None:
        self.design, self.model, self.bands = design, model, np.array(bands, float, order="C")
        banded, own, alike = model.banded, model.loadings[-1], design.alike
        self.sizes = [len(loadings) for loadings in model.loadings]
        weighted = banded.times(self.bands, own[None])
        self.scale = inverse_roots(product(weighted, own.T))
        # Given the levels above, a curve's own function has this root, and its precision times it.
        self.own_root, self.own_pull = product(self.scale, own), self.scale @ weighted
        self.coupling = product(self.own_pull, transposed(self._by_curve(self._upper)))
        # Like curves x upper scores x splines: how their mean pulls on those scores.
        self.passed = banded.times(alike.sum(self.bands), self._upper)
        self.passed -= alike.cross(self.coupling, self.own_pull)
        precision = product(self.passed, transposed(self._upper))
        self.upper = factor(design.pattern, precision, self.sizes[:-1])
        self._kept: _Errors | None = None

    @cached_property
    def _upper(self) -> np.ndarray:
        """The upper levels' loadings, for each group of like curves or one for all."""
        first = self.design.alike.first if self.design.has_slopes else [0]
        parts = [np.empty((len(first), 0, self.model.banded.size))]
        for level, terms in enumerate(self.design.terms[:-1]):
            parts.append(np.tensordot(terms[first], self.model.by_term(level), (1, 1)))
        return np.concatenate(parts, axis=1)

    def _errors(self, first: Sequence[int] = ()) -> _Errors:
        if self._kept is None or self._kept.first != tuple(first):
            self._kept = None  # they can be large
            root = self.upper.root(first)
            answers = self.design.alike.times(self.coupling, root)
            self._kept = _Errors(
                tuple(first), root, product(transposed(root), self._upper), answers
            )
        return self._kept

    def upper_root(self, first: Sequence[int] = ()) -> np.ndarray:
        """Return `Factorisation.root` of the upper levels."""
        return self._errors(first).root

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

    def _left_by_own(self, rows: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Multiply like curves' rows by each curve's precision, less what its own scores take."""
        chosen = self.design.alike.codes if len(rows) > 1 else None
        found = self.model.banded.times(self.bands, rows, chosen)
        for at in row_slices(len(found), found[0].size, IN_CACHE):
            found[at] -= transposed(taken[at]) @ self.own_pull[at]
        return found

    def passed_by_curve(self) -> np.ndarray:
        """Return each curve's part of `passed`."""
        return self._left_by_own(self._upper, self.coupling)

    def upper_pulls(self) -> np.ndarray:
        """Return curves x errors x splines: how the upper levels' errors move the residuals."""
        errors = self._errors()
        return self._left_by_own(errors.functions, errors.answers)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return curves x splines: a joint draw of the linear predictors' errors.

        It is the answer to a gradient whose covariance is the precision, and so exact wherever
        `solve` is.
        """
        prior = prior_draw(self.design, self.model, rng)
        noise = self.model.banded.noise(self.bands, rng)
        gradient = noise - self.model.banded.times(self.bands, prior[:, None])[:, 0]
        return prior + self.solve(gradient[:, None])[0][:, 0]

    def root(self) -> np.ndarray:
        """Return curves x errors x splines: a root of the covariance of each curve's function."""
        errors = self._errors()
        upper = self._by_curve(errors.functions) - transposed(errors.answers) @ self.own_root
        return np.hstack([upper, self.own_root])

    def variance(self) -> np.ndarray:
        """Return the band of the square of `root`, which is not formed."""
        errors, alike, banded = self._errors(), self.design.alike, self.model.banded
        others = errors.answers @ transposed(errors.answers) @ self.own_root + self.own_root
        others -= 2 * alike.times(errors.answers, errors.functions)
        return alike.spread(banded.squares(errors.functions)) + banded.squares(
            self.own_root, others
        )

    def score_roots(self, counts: Sequence[int]) -> np.ndarray:
        """Return curves x scores x errors: roots for so many leading scores at each level."""
        errors, starts = self._errors(), np.cumsum([0, *self.sizes])
        kept = np.concatenate([np.arange(n) + at for n, at in zip(counts, starts, strict=False)])
        kept, width = kept[kept < starts[-2]], starts[-2]
        scale = transposed(self.scale[:, :, : counts[-1]])
        roots = np.zeros((len(scale), sum(counts), starts[-1]))
        roots[:, : len(kept), :width] = self.design.alike.spread(errors.root[:, kept])
        roots[:, len(kept) :, :width] = -scale @ errors.answers
        roots[:, len(kept) :, width:] = scale
        return roots
