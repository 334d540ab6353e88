"""The loss of generalized mixed models at a block of grid points."""

from typing import Any, NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.forms import is_logistic
from gmfpca.numerics.groups import Groups
from gmfpca.regression.fui.laplace import Layout, laplace_loss
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.propagation import propagated_loss
from gmfpca.regression.fui.quadrature import quadrature_loss

_VECTOR = 8  # points are padded to a multiple of this, which spares the loops' scalar remainders
_LARGEST_DISPERSION = 1e4  # beyond this, counts are Poisson in practice
_SETTLED = 5e-8  # a site's last change: at 1e-6, a flat Hessian's differences can be far off
_DIFFERENCE = 3e-3  # of its logarithm: a smaller step is lost in the rounding of log gamma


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


class _Tally(NamedTuple):
    """The distinct positive counts at each point."""

    rows: np.ndarray  # of the positive cells
    kind: np.ndarray  # each such cell's place among the distinct ones
    values: np.ndarray
    points: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray) -> "_Tally":
        rows, points = np.nonzero(y)
        keys, kind = np.unique(y[rows, points] * y.shape[1] + points, return_inverse=True)
        values, points = np.divmod(keys, y.shape[1])
        return cls(rows, kind, values, points.astype(int))


class LaplaceLoss:
    """Minus the approximate log likelihood, of parameters (beta, theta), less a constant.

    ``y`` and ``size`` are rows x points, zero where missing. Each call starts its search for the
    modes where the last one ended.
    """

    def __init__(self, model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> None:
        self.model, self.family, self.y, self.size = model, family, y, size
        self.counts = model.counts  # how often each subject is taken
        self.modes = np.zeros((len(model.tree.depth), y.shape[1]))
        self._binomial, self._layout = is_logistic(family.form), _layout(model)
        self._columns: tuple[np.ndarray, ...] = (np.empty(0, dtype=int),)
        self._tally: _Tally | None = None
        self.slack = 0.0  # see `PropagatedLoss`

    def __call__(self, parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loss and its gradient at some points, given a row of parameters for each."""
        loss, gradient = self._evaluate(parameters, points, 1)
        # The modes of a very different trial value can be too far off to come back from.
        lost = ~np.isfinite(loss)
        if lost.any():
            self._forget(points[lost])
            loss[lost], gradient[lost] = self._evaluate(parameters[lost], points[lost], 1)
        return loss, gradient[:, 0]

    def by_subject(self, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return each subject's gradient, points x subjects x parameters, without a dispersion."""
        n_kept = self.model.fixed.shape[1] + len(self.model.free)
        return self._evaluate(parameters, points, len(self.counts))[1][:, :, :n_kept]

    def _forget(self, points: np.ndarray) -> None:
        self.modes[:, points] = 0

    def _select(self, points: np.ndarray) -> None:
        self._columns = points, *(a.take(points, axis=1) for a in (self.y, self.size))
        self._tally = _Tally.of(self._columns[1]) if self.model.dispersed else None

    def _integrate(self, *arrays: Any) -> None:
        laplace_loss(self._layout, self._binomial, *arrays)

    def _evaluate(
        self, parameters: np.ndarray, points: np.ndarray, n_sums: int
    ) -> tuple[np.ndarray, np.ndarray]:
        model, n_points, n_terms = self.model, len(points), self.model.fixed.shape[1]
        padded = np.arange(n_points + -n_points % _VECTOR) % n_points
        points, parameters = points[padded], parameters[padded]
        if not np.array_equal(points, self._columns[0]):
            self._select(points)
        (_, y, size), offset = self._columns, np.empty(0)
        if model.dispersed:
            size, offset = self.family.in_form(y, size, size > 0, dispersion_of(parameters[:, -1]))
        beta = np.ascontiguousarray(parameters[:, :n_terms].T)
        factor, modes = model.factor(parameters[:, n_terms:]), self.modes.take(points, axis=1)
        loss, by_form = np.zeros(len(points)), np.zeros((2, len(points)))
        by_beta, by_factor = np.zeros((n_sums, *beta.shape)), np.zeros((n_sums, *factor.shape))
        cells = y.ravel(), size.ravel(), offset.ravel()
        outputs = loss, by_beta, by_factor, by_form
        self._integrate(*cells, self.counts, beta, factor, modes, *outputs)
        found = np.flatnonzero(np.isfinite(loss[:n_points]))
        self.modes[:, points[found]] = modes[:, found]
        gradient = np.zeros((n_sums, parameters.shape[1], len(points)))
        gradient[:, :n_terms] = by_beta
        gradient[:, n_terms : n_terms + len(model.free)] = by_factor[:, *model.free.T]
        if self._tally and n_sums == 1:
            constant, gradient[0, -1] = self._dispersed(self._tally, parameters[:, -1], by_form)
            loss -= constant
        return loss[:n_points], gradient.transpose(2, 0, 1)[:n_points]

    def _dispersed(
        self, tally: _Tally, sd: np.ndarray, by_form: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood that the form leaves out, and the loss's slope in ``sd``."""
        family, y, dispersion = self.family, tally.values, dispersion_of(sd)
        repeats = np.bincount(tally.kind, self.counts[self.model.subjects.codes[tally.rows]])
        nearby = dispersion * np.exp(_DIFFERENCE * np.array([[-1], [0], [1]]))
        size, offset = family.in_form(y, 1.0, 1, nearby[:, tally.points])
        left = family.log_density(y, 1.0, 1.0, nearby[:, tally.points])
        left -= y * offset - size * np.logaddexp(0, offset)
        below, constant, above = (np.bincount(tally.points, repeats * row, len(sd)) for row in left)
        # Each difference is taken on the scale on which its part is all but linear.
        size, offset = family.in_form(np.zeros(1), 1.0, 1, nearby)
        slope = (by_form[0] * (offset[2] - offset[0]) - (above - below)) / (2 * _DIFFERENCE)
        slope += by_form[1] * dispersion * (size[2] - size[0]) / (nearby[2] - nearby[0])
        return constant, -2 * sd * dispersion * slope


def _is_binary(family: Family, y: np.ndarray, size: np.ndarray) -> bool:
    return family.bounded and bool(np.all((size == 0) | (size == 1)) and np.all(y % 1 == 0))


class QuadratureLoss(LaplaceLoss):
    """The same loss by quadrature, for a model with one random effect."""

    def __init__(self, model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> None:
        super().__init__(model, family, y, size)
        self._binary = _is_binary(family, y, size)

    def _integrate(self, *arrays: Any) -> None:
        arrays += (self._binary,)
        quadrature_loss(self._layout, self._binomial, *arrays)


class PropagatedLoss(LaplaceLoss):
    """The same loss by expectation propagation; ``modes`` then holds conditional means.

    Each call starts from the last one's sites. A positive ``slack`` lets it end once their change
    has fallen by that factor, which is enough while a search still takes long steps.
    """

    def __init__(self, model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> None:
        super().__init__(model, family, y, size)
        self._sites = np.full((2, *y.shape), np.nan)
        self._selected = np.empty((2, len(y), 0))
        self._binary = _is_binary(family, y, size)

    def _forget(self, points: np.ndarray) -> None:
        super()._forget(points)
        self._selected[:, :, np.isin(self._columns[0], points)] = np.nan

    def _select(self, points: np.ndarray) -> None:
        self._sites[:, :, self._columns[0]] = self._selected
        self._selected = self._sites.take(points, axis=2)
        super()._select(points)

    def _integrate(self, *arrays: Any) -> None:
        arrays += self._selected.reshape(2, -1), self._binary, _SETTLED, self.slack
        propagated_loss(self._layout, self._binomial, *arrays)


def marginal_loss(model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> LaplaceLoss:
    """Return the loss that the model asks for."""
    if model.laplace or not model.random.any():  # without random effects it is exact
        return LaplaceLoss(model, family, y, size)
    return (PropagatedLoss if model.propagated else QuadratureLoss)(model, family, y, size)
