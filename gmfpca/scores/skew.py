"""What a Gaussian posterior misses where events are few.

The true posterior is then skewed, and wider than its best Gaussian. That makes the eigenvalues up
to a tenth too small, and the mean too high. With T the log likelihood's third derivatives in
whitened scores, the missing covariance is ``T[a, j, k] T[b, j, k] / 2`` to the leading order.
"""

import numpy as np

from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import add_up
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import BlockSolver
from gmfpca.scores.problem import Problem

_SETTLED_GAIN = 1e-3  # with few events a posterior's width settles long after its bound
_ENTRIES_AT_ONCE = 1 << 21  # of the curves' tensors
# The leading order overshoots by about this much a unit of the predictor's posterior variance, as
# exact integrals in one dimension show.
_OVERSHOOT = 0.7


def _missing_variance(
    third: np.ndarray, root: np.ndarray, groups: Groups, model: GlobalModel
) -> np.ndarray:
    """Return curves x components. Each spline stands for the cells under it."""
    (n_curves, size), top = root.shape[:2], slice(model.n_top)
    white = model.loadings.T @ root
    pairs = (white[..., None] * white[:, :, None]).reshape(n_curves, -1, size**2)
    tensor = ((third[..., None] * white).swapaxes(1, 2) @ pairs).reshape(n_curves, *[size] * 3)
    # A subject's curves share its scores, so their parts in those alone add up before squaring.
    shared = groups.sum(tensor[:, top, top, top])
    tensor[:, top, top, top] = shared[groups.codes]
    flat = tensor.reshape(n_curves, size, -1)
    missing = flat @ flat.swapaxes(1, 2)
    repeated = (groups.sizes - 1)[:, None, None] * np.einsum("sajk,sbjk->sab", shared, shared)
    missing[:, top, top] = (groups.sum(missing[:, top, top]) - repeated)[groups.codes]
    weights = np.abs(third) + 1e-300
    spread = np.average(np.sum(white**2, axis=2), axis=1, weights=weights)
    return np.sum(root @ missing * root, axis=2) / 2 / (1 + _OVERSHOOT * spread[:, None])


def _block_sum(block: Observations, model: GlobalModel) -> np.ndarray:
    solver = BlockSolver(block, model)
    now = solver.resume(None, _SETTLED_GAIN)[0]
    third, total, size = solver.third_derivatives(now), 0.0, len(model.variances)
    for subjects in block.groups.split(_ENTRIES_AT_ONCE // (size**2 * max(size, len(third.T)))):
        groups, rows = block.groups.select(subjects)
        missing = _missing_variance(
            third[rows], np.ascontiguousarray(now.arrow.root[rows]), groups, model
        )
        total += np.sum(now.counted[rows] * missing, axis=0)
    return np.asarray(total)


def skew_correction(problem: Problem, model: GlobalModel) -> np.ndarray:
    """Return each component's missing variance over its squared eigenvalue.

    In those units it changes little as the eigenvalues move, so it is found once.
    """
    part = problem.part()
    total = add_up(problem.workers.map(_block_sum, part.blocks, model))
    total *= model.unit_counts(
        problem.n_subjects / part.n_subjects, problem.n_curves / part.n_curves
    )
    return total / model.variances**2
