"""How much the residuals vary in each smooth direction, beside what the model expects there.

A curve's residuals are the gradient of its log likelihood in spline space. Under a true model their
covariance is the likelihood's curvature, less the part that the scores have absorbed. Subjects are
weighted to count about equally, whatever their level, so that the result suits a typical one.
"""

from typing import NamedTuple

import numpy as np

from gmfpca.numerics.arrow import outer_sum
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated

# A curve counts with at most this many times its expected squares, which bouts all but never reach.
# Otherwise a few stuck devices would widen every curve's intervals, and hide components.
_FARTHEST = 4.0
_ONE_BOUT = 1.0  # added to what is expected: one bout where none was likely is no outlier
_FEW_EVENTS = 3.0  # added under each spline, so that one stray event is no finding
_ROUNDING = 1e-9  # keeps the directions without data solvable


class Residuals(NamedTuple):
    """Weighted sums of splines x splines matrices, over curves and then over subjects' totals."""

    observed: np.ndarray  # 2 x splines x splines: the residuals' outer products
    expected: np.ndarray  # the same shape: their covariance under the model
    curvature: np.ndarray  # splines x splines: that of the curves if the scores were known
    weight: float  # of all curves
    pair_weight: float  # of the ordered pairs of one subject's curves

    def floor(self, model: GlobalModel, n_curves: float) -> np.ndarray:
        """Return what to add to an expected covariance before dividing by it."""
        events = _FEW_EVENTS * self.weight / n_curves if model.family.binned else 0.0
        return np.eye(len(self.curvature)) * (events + _ROUNDING * np.trace(self.curvature))


def residuals_of(now: Evaluated) -> Residuals:
    """Add up a block's residuals."""
    groups, n_top, banded = now.arrow.groups, now.model.n_top, now.model.banded
    usual = now.posterior.site[:, banded.first == banded.second].sum(axis=1) + _ONE_BOUT
    weights = groups.weighed(groups.sizes / groups.sum(usual))
    root = np.sqrt(weights)[groups.codes]
    excess = np.sum(now.residuals**2, axis=1) / usual / _FARTHEST
    own = now.residuals * (root / np.sqrt(np.maximum(excess, 1)))[:, None]
    summed = groups.sum(own)

    curvature = banded.dense(root**2 @ now.posterior.site)
    shared, separate = np.split(now.coupling * root[:, None, None], [n_top], axis=2)
    left = curvature - outer_sum(separate)
    return Residuals(
        np.array([own.T @ own, summed.T @ summed]),
        np.array(
            [
                left - outer_sum(shared),
                left - outer_sum(groups.sum(shared)),
            ]
        ),
        curvature,
        float(weights @ groups.sizes),
        float(weights @ (groups.sizes * (groups.sizes - 1))),
    )
