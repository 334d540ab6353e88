"""The gradient and information of the smooth fixed effects, with the scores integrated out."""

import numpy as np

from gmfpca.inference.sandwich import Equations
from gmfpca.numerics.arrow import outer_sum
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.penalised import PenalisedStep, penalised_step
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import Evaluated, coupling, factor
from gmfpca.scores.problem import Problem

# Along the eigenfunctions an effect is poorly determined, so a roughness penalty would flatten it
# and leave its bands too narrow. That part has a prior of its own: this many sampling variances.
# Precise curves outweigh the smaller one, so a calibrated fit takes the larger.
_FREE_VARIANCE, _CALIBRATED_FREE_VARIANCE = 10.0, 100.0
# Of the mean's likeliest penalty. Under that itself, the bias at a trough is too large for a band.
_CALIBRATED_MEAN_PENALTY = 0.2
_CURVES_A_PATTERN = 10  # with fewer, a product for each pattern costs more than one for each curve


def information(now: Evaluated, design: np.ndarray) -> np.ndarray:
    """Return the Schur complement of the scores in the joint Hessian: (terms x splines) squared."""
    model, site = now.model, now.posterior.site
    n_terms, size, n_top = design.shape[1], model.banded.size, model.n_top
    groups, own, shared = now.arrow.groups, now.coupling[..., n_top:], now.coupling[..., :n_top]
    # Curves with the same covariates, such as the same weekday, are added up first.
    patterns, pattern = np.unique(design, axis=0, return_inverse=True)
    if _CURVES_A_PATTERN * len(patterns) < len(design):
        members = pattern.ravel() == np.arange(len(patterns))[:, None]
        own = groups.weighed(own, 0.5)
        left = model.banded.dense(members * groups.row_weights @ site)
        left -= [outer_sum(own.T.compress(chosen, axis=2).T) for chosen in members]
    else:
        patterns, own = groups.weighed(design, 0.5), np.ascontiguousarray(own)
        left = model.banded.dense(site) - own @ np.ascontiguousarray(own.transpose(0, 2, 1))
    outer = (patterns[:, :, None] * patterns[:, None, :]).reshape(len(patterns), -1)
    total = (outer.T @ left.reshape(len(left), -1)).reshape(n_terms, n_terms, size, size)
    shared = groups.cross(groups.weighed(design, 0.5), shared.transpose(0, 2, 1))
    shared = shared.transpose(0, 2, 1, 3).reshape(-1, n_terms * size)
    return total.transpose(0, 2, 1, 3).reshape(n_terms * size, -1) - shared.T @ shared


def equations(
    block: Observations, site: np.ndarray, residuals: np.ndarray, model: GlobalModel
) -> Equations:
    """Return a block's estimating equations, from each curve's band and its B'r."""
    groups, design, banded, top = block.groups, block.design, model.banded, slice(model.n_top)
    moves = np.ascontiguousarray(coupling(site, factor(site, groups, model), model))
    weighed = groups.weighed(design)

    def times(vectors: np.ndarray) -> np.ndarray:
        by_term = vectors.reshape(*vectors.shape[:2], -1, banded.size)[groups.codes]
        means = (design[:, None, None] @ by_term)[:, :, 0].swapaxes(1, 2)
        scores = moves.swapaxes(1, 2) @ means
        scores[:, top] = groups.sum(scores[:, top])[groups.codes]
        left = banded.multiply(site, means) - moves @ scores
        return groups.cross(weighed, left).transpose(0, 3, 1, 2).reshape(vectors.shape)

    return Equations(groups.cross(weighed, residuals).reshape(len(groups), -1), times)


def newton_step(
    problem: Problem,
    model: GlobalModel,
    gradient: np.ndarray,
    hessian: np.ndarray,
    smoothing: np.ndarray | None,
    updates: int,
) -> tuple[PenalisedStep, np.ndarray]:
    """Return the penalised step, and the likeliest smoothing after that many updates."""
    variance = _CALIBRATED_FREE_VARIANCE if problem.calibrate else _FREE_VARIANCE
    counts = model.unit_counts(problem.n_subjects, problem.n_curves)
    free = model.loadings * np.sqrt(variance * model.variances / counts)[:, None]
    fixed = model.fixed, gradient, hessian, problem.smoother.splines, problem.smoothing_group

    def step(weights: np.ndarray | None, count: int) -> PenalisedStep:
        return penalised_step(*fixed, weights, problem.ridge(len(model.fixed)), count, free)

    if updates or smoothing is None:
        smoothing = step(smoothing, updates).smoothing
    used = smoothing.copy()
    used[0] *= _CALIBRATED_MEAN_PENALTY if problem.calibrate else 1
    return step(used, 0), smoothing
