"""The loss of binomial and Poisson mixed models at a block of grid points."""

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.forms import is_logistic
from gmfpca.numerics.groups import Groups
from gmfpca.regression.fui.laplace import Layout, laplace_loss
from gmfpca.regression.fui.model import Model

_VECTOR = 8  # points are padded to a multiple of this, which spares the loops' scalar remainders


def _layout(model: Model) -> Layout:
    tree = model.tree
    first = tree.subject_nodes
    return Layout(
        model.subjects.starts,
        first,
        np.ascontiguousarray(model.fixed),
        np.ascontiguousarray(model.random),
        model.row_nodes - first[model.subjects.codes, None],
        tree.depth,
        tree.paths - first[Groups(first).codes, None],
    )


class LaplaceLoss:
    """Minus the approximate log likelihood, of parameters (beta, theta), less a constant.

    ``y`` and ``size`` are rows x points, zero where missing. Each call starts its search for the
    modes where the last one ended.
    """

    def __init__(self, model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> None:
        self.model, self.y, self.size = model, y, size
        self.counts = np.ones(len(model.subjects))  # how often each subject is taken
        self.modes = np.zeros((len(model.tree.depth), y.shape[1]))
        self._binomial, self._layout = is_logistic(family.form), _layout(model)
        self._columns: tuple[np.ndarray, ...] = (np.empty(0, dtype=int),)

    def __call__(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss and its gradient at some points, given a row of parameters for each."""
        loss, gradient = self._evaluate(parameters, points)
        # The modes of a very different trial value can be too far off to come back from.
        lost = ~np.isfinite(loss)
        if lost.any():
            self.modes[:, points[lost]] = 0
            loss[lost], gradient[lost] = self._evaluate(parameters[lost], points[lost])
        return loss, gradient

    def _evaluate(
        self, parameters: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        n_points, n_terms = len(points), self.model.fixed.shape[1]
        padded = np.arange(n_points + -n_points % _VECTOR) % n_points
        points, parameters = points[padded], parameters[padded]
        if not np.array_equal(points, self._columns[0]):
            self._columns = points, *(a.take(points, axis=1).ravel() for a in (self.y, self.size))
        beta = np.ascontiguousarray(parameters[:, :n_terms].T)
        factor = self.model.factor(parameters[:, n_terms:])
        modes = self.modes.take(points, axis=1)
        loss, by_beta, by_factor = np.zeros(len(points)), np.zeros_like(beta), np.zeros_like(factor)
        _, y, size = self._columns
        outputs = loss, by_beta, by_factor
        laplace_loss(
            self._layout, self._binomial, y, size, self.counts, beta, factor, modes, *outputs
        )
        found = np.flatnonzero(np.isfinite(loss[:n_points]))
        self.modes[:, points[found]] = modes[:, found]
        gradient = np.vstack([by_beta, by_factor[tuple(self.model.free.T)]])
        return loss[:n_points], gradient.T[:n_points]
