"""The loss of generalized mixed models at a block of grid points."""

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.forms import CellSums, is_logistic
from gmfpca.numerics.groups import Groups
from gmfpca.regression.fui.laplace import Layout, laplace_loss
from gmfpca.regression.fui.model import Model

_VECTOR = 8  # points are padded to a multiple of this, which spares the loops' scalar remainders
_LARGEST_DISPERSION = 1e4  # beyond this, counts are Poisson in practice


def dispersion_of(sd: np.ndarray) -> np.ndarray:
    """Return the dispersion that goes with the SD of a gamma multiplier, which may be zero."""
    return 1 / (sd**2 + 1 / _LARGEST_DISPERSION)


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
        self.model, self.family, self.y, self.size = model, family, y, size
        self.counts = np.ones(len(model.subjects))  # how often each subject is taken
        self.modes = np.zeros((len(model.tree.depth), y.shape[1]))
        self._binomial, self._layout = is_logistic(family.form), _layout(model)
        self._columns: tuple[np.ndarray, ...] = (np.empty(0, dtype=int),)

    def __call__(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss and its gradient at some points, given a row of parameters for each."""
        loss, gradient = self._evaluate(parameters, points, 1)
        # The modes of a very different trial value can be too far off to come back from.
        lost = ~np.isfinite(loss)
        if lost.any():
            self.modes[:, points[lost]] = 0
            loss[lost], gradient[lost] = self._evaluate(parameters[lost], points[lost], 1)
        return loss, gradient[:, 0]

    def by_subject(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return each subject's gradient, points x subjects x parameters, without a dispersion."""
        n_kept = self.model.fixed.shape[1] + len(self.model.free)
        return self._evaluate(parameters, points, len(self.counts))[1][:, :, :n_kept]

    def _evaluate(
        self, parameters: np.ndarray, points: np.ndarray, n_sums: int
    ) -> tuple[np.ndarray, np.ndarray]:
        model, n_points, n_terms = self.model, len(points), self.model.fixed.shape[1]
        padded = np.arange(n_points + -n_points % _VECTOR) % n_points
        points, parameters = points[padded], parameters[padded]
        if not np.array_equal(points, self._columns[0]):
            self._columns = points, *(a.take(points, axis=1) for a in (self.y, self.size))
        (_, y, size), offset = self._columns, np.empty(0)
        if model.dispersed:
            size, offset = self.family.in_form(y, size, size > 0, dispersion_of(parameters[:, -1]))
        beta = np.ascontiguousarray(parameters[:, :n_terms].T)
        factor, modes = model.factor(parameters[:, n_terms:]), self.modes.take(points, axis=1)
        loss, by_form = np.zeros(len(points)), np.zeros((2, len(points)))
        by_beta, by_factor = np.zeros((n_sums, *beta.shape)), np.zeros((n_sums, *factor.shape))
        cells = y.ravel(), size.ravel(), offset.ravel()
        outputs = loss, by_beta, by_factor, by_form
        laplace_loss(
            self._layout, self._binomial, *cells, self.counts, beta, factor, modes, *outputs
        )
        found = np.flatnonzero(np.isfinite(loss[:n_points]))
        self.modes[:, points[found]] = modes[:, found]
        gradients = [
            by_beta,
            by_factor[:, *model.free.T],
            np.zeros((n_sums, int(model.dispersed), len(points))),
        ]
        if model.dispersed and n_sums == 1:
            for s in found:
                constant, slope = self._dispersion_terms(y[:, s], parameters[s, -1], *by_form[:, s])
                loss[s], gradients[2][0, 0, s] = loss[s] - constant, slope
        return loss[:n_points], np.concatenate(gradients, axis=1).transpose(2, 0, 1)[:n_points]

    def _dispersion_terms(
        self, y: np.ndarray, sd: np.ndarray, by_offset: float, by_size: float
    ) -> tuple[float, float]:
        """Return the part of a point's log likelihood that the form leaves out, and a slope.

        The slope is that of the whole loss in ``sd``.
        """
        family, dispersion = self.family, float(dispersion_of(sd))
        y = np.repeat(y, self.counts.astype(int)[self.model.subjects.codes])
        values, repeats = np.unique(y[y > 0], return_counts=True)
        size, offset = family.in_form(values, 1.0, 1, dispersion)
        in_form = values * offset - size * np.logaddexp(0, offset)
        constant = repeats @ (family.log_density(values, 1.0, 1.0, dispersion) - in_form)
        assert family.dispersion is not None
        sums = CellSums._make([0.0] * len(CellSums._fields))._replace(
            softplus=by_size, residual=-by_offset
        )
        return constant, 2 * sd * dispersion**2 * family.dispersion.derivatives(
            y, dispersion, sums
        )[0]
