"""The Gaussian approximation of the posterior that the engines start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.numerics.workers import Workers
from gmfpca.sampling.priors import Prior, inside_support, pseudo_data
from gmfpca.sampling.reweighting import Measurements, Reweighting, pooled_scores
from gmfpca.sampling.target import Target
from gmfpca.scores.model import Block, GlobalModel, blocks_of
from gmfpca.scores.sites import Accuracy, Sites, SiteSolver

ACCURACY = Accuracy(1e-3, 100)  # it bears on the engines' speed, and not on what they sample
_MOST_PASSES, _MOST_STEPS = 8, 200
_DAMPING = 0.8  # levels that can stand in for each other all answer the same excess


@dataclass(frozen=True)
class Approximation:
    """The sites on the workers, and a normal approximation of the log eigenvalues."""

    blocks: list[Any]
    sites: list[Any]
    eigenvalues: np.ndarray  # near the posterior mode
    log_sd: np.ndarray
    prior_decides: np.ndarray  # components
    reweighting: Reweighting


def _refitted(
    block: Block, sites: Sites | None, model: GlobalModel, counts: list[int]
) -> tuple[Sites, np.ndarray]:
    """Return the sites, and `pooled_scores` under the groups' weights and under those less one."""
    solver, data = SiteSolver(block, model, sites), block[0]
    solved, pools = solver.settle(ACCURACY), []
    left = np.sum(solved.posterior.score_roots(counts) ** 2, axis=2)
    by_level = np.split(left, np.cumsum(counts)[:-1], axis=1)
    for groups, scores, own in zip(data.levels.groupings, solved.scores, by_level, strict=True):
        moments = scores[:, : own.shape[1]], 1 - own[groups.first]
        weights = groups.mean(data.groups.row_weights)
        pools.append([pooled_scores(*moments, weights - less) for less in (0, 1)])
    return solver.sites, np.concatenate(pools, axis=-1)


def _mode(measured: Measurements, prior: Prior, eigenvalues: np.ndarray) -> np.ndarray:
    """Find where the prior and the measurements put the eigenvalues, by MacKay's iteration."""
    for _ in range(_MOST_STEPS):
        squares, learnt, _ = measured.evidence(eigenvalues)
        extra_squares, extra_count = pseudo_data(prior, eigenvalues)
        wanted = (squares + extra_squares) / np.maximum(learnt + extra_count, 1e-12)
        before = eigenvalues
        eigenvalues = inside_support(prior, np.clip(wanted, before / 10, before * 10))
        if np.allclose(eigenvalues, before, rtol=1e-3, atol=0):
            break
    return eigenvalues


def approximate(target: Target, workers: Workers) -> Approximation:
    """Fit the sites, and move the eigenvalues to where the prior and the data put them."""
    prior, blocks, sites = target.prior, workers.hold(blocks_of(target.data)), None
    eigenvalues = inside_support(prior, target.eigenvalues)
    for number in range(_MOST_PASSES):
        at, model = eigenvalues, target.model_at(eigenvalues)
        sites, (pools, excess) = workers.advance(_refitted, blocks, sites, model, target.counts)
        measured = Measurements.of(pools, at)
        mode = _mode(measured, prior, at)
        squares, learnt, information = measured.evidence(mode)
        eigenvalues = at * (mode / at) ** (_DAMPING if number else 1)
        if np.all(np.abs(np.log(mode / at)) < 0.02 + 0.2 / np.sqrt(information + 0.5)):
            break
    # The data say little, or the prior holds a quarter of the evidence, or its bound is in the way.
    extra_squares, extra_count = pseudo_data(prior, mode)
    decides = (information < 1.5) | (extra_count > learnt / 3)
    decides |= inside_support(prior, mode * 1.05) < mode * 1.05
    if prior.shape is not None:
        decides |= extra_squares > squares / 3
        information = information + prior.scale / mode
    log_sd = 1 / np.sqrt(information + 0.5)
    return Approximation(
        blocks, sites or [], eigenvalues, log_sd, decides, Reweighting.of(excess, at)
    )
