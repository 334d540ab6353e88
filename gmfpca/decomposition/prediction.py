"""Best linear unbiased prediction of Gaussian curves' scores, in any design.

Curves that miss the same cells are of one *kind*, and share a precision. Their own scores are
eliminated once for each kind, and the other levels go to the solver.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.solver import factor
from gmfpca.numerics.solver.kernels import inverse_roots


def times_kind(vectors: np.ndarray, matrices: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Multiply each row by the matrix of its kind; the commonest kind takes one product."""
    common = np.bincount(kind).argmax()
    result, others = vectors @ matrices[common], np.flatnonzero(kind != common)
    for part in row_slices(len(others), matrices[0].size):
        rows = others[part]
        result[rows] = (vectors[rows, None] @ matrices[kind[rows]])[:, 0]
    return result


class Prediction:
    """The posterior of standardised scores, ``sizes`` of them at each level.

    The *functions* are the loadings level by level, score by score and term by term. ``grams`` is
    kinds x functions x functions: their products over the observed cells, over the noise variance.
    ``patience`` is the solver's.
    """

    def __init__(
        self,
        design: Design,
        sizes: Sequence[int],
        kind: np.ndarray,
        grams: np.ndarray,
        patience: float = 1.0,
    ) -> None:
        self._design, self._kind, self._sizes = design, kind, sizes[:-1]
        n_upper, alike = grams.shape[1] - sizes[-1], design.alike
        self._upper, self._own = slice(n_upper), slice(n_upper, None)
        self._scale = inverse_roots(grams[:, self._own, self._own])
        coupling = self._scale @ grams[:, self._own, self._upper]
        self._gain = self._scale.swapaxes(1, 2) @ coupling
        reduced = grams[:, self._upper, self._upper] - coupling.swapaxes(1, 2) @ coupling
        shape = len(alike), len(grams)
        counts = sparse.csr_array((np.ones(len(kind)), (alike.codes, kind)), shape)
        precision = (counts @ reduced.reshape(len(grams), -1)).reshape(len(alike), n_upper, n_upper)
        if design.has_slopes:
            precision = self._to_scores(self._to_scores(precision).swapaxes(1, 2))
        self.factored = factor(design.pattern, precision, self._sizes, patience)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's term for each upper function, and the functions x scores that link them."""
        pairs = list(zip(self._design.terms, self._sizes, strict=False))
        rows = self._design.alike.first
        links = (np.repeat(np.eye(size), terms.shape[1], axis=0) for terms, size in pairs)
        return np.hstack([np.tile(z[rows], size) for z, size in pairs]), linalg.block_diag(*links)

    def _to_scores(self, by_function: np.ndarray) -> np.ndarray:
        """Take rows x any x upper functions to their scores; the transpose of `_to_functions`."""
        if not self._design.has_slopes:
            return by_function
        return by_function * self._slopes[0][:, None] @ self._slopes[1]

    def _to_functions(self, by_score: np.ndarray) -> np.ndarray:
        if not self._design.has_slopes:
            return by_score
        return by_score @ self._slopes[1].T * self._slopes[0][:, None]

    def means(self, products: np.ndarray) -> np.ndarray:
        """Return each curve's weight of each function, which without slopes is its score.

        ``products`` is curves x functions, as ``grams`` are, with the centred curves.
        """
        alike, pattern, own = self._design.alike, self._design.pattern, products[:, self._own]
        weights = np.zeros_like(products)
        if sum(self._sizes):
            pulls = alike.sum(products[:, self._upper] - times_kind(own, self._gain, self._kind))
            pulls = self._to_scores(pulls[:, None]).swapaxes(1, 2)
            scores = pattern.gather(self.factored.solve(pattern.scatter(pulls, self._sizes)))
            weights[:, self._upper] = alike.spread(self._to_functions(scores.swapaxes(1, 2))[:, 0])
        weights[:, self._own] = times_kind(
            own, self._scale.swapaxes(1, 2) @ self._scale, self._kind
        )
        taken = times_kind(weights[:, self._upper], self._gain.swapaxes(1, 2), self._kind)
        weights[:, self._own] -= taken
        return weights

    @cached_property
    def _upper_roots(self) -> np.ndarray:
        return np.ascontiguousarray(self._to_functions(self.factored.root().swapaxes(1, 2)))

    def errors(self, curves: np.ndarray, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the roots of the error of some curves' weights times ``functions``.

        They are curves x scores x the functions' columns, for the upper scores and for the curves'
        own. A level's rows are the error that its group adds, which the group's curves share.
        """
        kinds, kind = np.unique(self._kind[curves], return_inverse=True)
        left = functions[self._upper] - self._gain[kinds].swapaxes(1, 2) @ functions[self._own]
        upper = self._upper_roots[self._design.alike.codes[curves]] @ left[kind]
        return upper, (self._scale[kinds] @ functions[self._own])[kind]

    def distinct(self) -> Grouping:
        """Return the curves whose weights have the same covariance."""
        roots = np.ascontiguousarray(self._upper_roots.reshape(len(self._upper_roots), -1))
        alike = identical_rows(roots).codes[self._design.alike.codes]
        return Grouping.of([self._kind, alike], len(alike))


def identical_rows(rows: np.ndarray) -> Grouping:
    """Group the rows of a matrix that agree in every bit."""
    seen: dict[bytes, int] = {}
    return Grouping(np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], int))
