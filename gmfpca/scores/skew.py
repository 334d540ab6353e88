"""What a Gaussian posterior misses where events are few.

The true posterior is then skewed, and wider than its best Gaussian. That makes the eigenvalues up
to a tenth too small, and the mean too high. With T the log likelihood's third derivatives in
whitened scores, the missing covariance is ``T[a, j, k] T[b, j, k] / 2`` to the leading order.
"""

import numpy as np

from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.solver import spans
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores.model import Block, GlobalModel
from gmfpca.scores.moments import LevelSums, outer_sum
from gmfpca.scores.posterior import transposed
from gmfpca.scores.sites import Accuracy, Sites, SiteSolver

_ACCURACY = Accuracy(1e-3, 30)  # with few events a posterior's width settles long after its mean
# The leading order overshoots by about this much a unit of the predictor's posterior variance, as
# exact integrals in one dimension show.
_OVERSHOOT = 0.7
_MOST_SKEW = 0.1  # of what is learnt: a larger correction is beyond its leading order


def _between_curves(
    third: np.ndarray, cross: np.ndarray, roots: np.ndarray, groups: Grouping, weights: np.ndarray
) -> np.ndarray:
    """Return the part from pairs of a group's curves, which the level's own scores link."""
    covariance = roots[groups.first] @ transposed(roots[groups.first])
    white = groups.spread(np.linalg.inv(np.linalg.cholesky(covariance))) @ cross
    total = np.zeros((len(covariance[0]),) * 2)
    for j in range(len(total)):
        tensor = (white * (third * white[:, j])[:, None]) @ transposed(cross)
        total += outer_sum(groups.sum(tensor), groups.mean(weights)) - outer_sum(tensor, weights)
    return total


def _missing(block: Block, sites: Sites, model: GlobalModel, ranks: list[int]) -> tuple:
    """Return each level's missing covariance, and its groups. A spline stands for its cells."""
    solver, weights = SiteSolver(block, model, sites), block[0].groups.row_weights
    posterior = solver.settle(_ACCURACY).posterior
    third, root = solver.third_derivatives(), posterior.root()
    scores, shares = posterior.score_roots(ranks), np.abs(third) + 1e-300
    third /= np.sqrt(1 + _OVERSHOOT * np.average(np.sum(root**2, 1), 1, shares))[:, None]
    cross, own = scores @ root, np.zeros((sum(ranks),) * 2)
    for at in row_slices(len(root), model.banded.size**2):
        pulled, squares = cross[at] * third[at, None], (transposed(root[at]) @ root[at]) ** 2
        own += np.tensordot(pulled @ squares, pulled * weights[at, None, None], ([0, 2], [0, 2]))
    found = []
    for groups, at in zip(posterior.design.groupings, spans(ranks), strict=True):
        missing = own[at, at]
        if missing.size and len(groups) < len(third):
            missing = missing + _between_curves(third, cross[:, at], scores[:, at], groups, weights)
        found.append(missing / 2)
    return tuple(found)


def skew_correction(
    blocks: list[Block],
    sites: list[Sites] | None,
    model: GlobalModel,
    ranks: list[int],
    sums: tuple[LevelSums, ...],
    workers: Workers,
) -> list[np.ndarray]:
    """Return what each group adds to its level's `LevelSums.gradient`.

    In that form it changes little as the loadings move, so it is found once.
    """
    missing = add_up(workers.map(_missing, blocks, model, ranks, states=sites))
    levels = zip(model.loadings, ranks, sums, missing, strict=True)
    return [_as_gradient(own, a[:rank], level) / level.n_groups for a, rank, level, own in levels]


def _as_gradient(missing: np.ndarray, loadings: np.ndarray, sums: LevelSums) -> np.ndarray:
    """Turn a covariance of these loadings' scores into products of residuals, within the bound."""
    pulls = loadings @ sums.whole
    learnt = pulls @ loadings.T
    share = np.clip(_MOST_SKEW * np.diag(learnt) / np.diag(missing).clip(1e-300), 0, 1)
    dual = np.sqrt(share)[:, None] * (np.linalg.pinv(learnt) @ pulls)
    return dual.T @ missing @ dual


def with_skew(sums: LevelSums, correction: np.ndarray, components: np.ndarray) -> LevelSums:
    """Add a level's correction. It is bounded anew, or it could raise a variance for ever."""
    missing = sums.n_groups * components @ correction @ components.T
    return sums._replace(gradient=sums.gradient + _as_gradient(missing, components, sums))
