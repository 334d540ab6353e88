"""The posterior that every engine samples, and the Gaussian approximation that whitens it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfpca.numerics.arrow import Arrow, counted_once
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.sampling.priors import Prior, inside_support, pseudo_data
from gmfpca.sampling.reweighting import Reweighting, pooled_scores
from gmfpca.scores.model import GlobalModel, Outcome
from gmfpca.scores.sites import Solved, settle


@dataclass(frozen=True, kw_only=True)
class TwoLevels(Outcome):
    """A model of subjects and visits, with every function held as B-spline coefficients."""

    fixed: np.ndarray  # terms x splines
    loadings: np.ndarray  # components x splines, the subject level's first
    variances: np.ndarray  # components
    n_top: int  # the number of subject-level components

    def settle(self, data: Observations) -> Solved:
        """Return the approximate posterior of the standardised scores."""
        levels = np.split(self.loadings * np.sqrt(self.variances)[:, None], [self.n_top])
        return settle((data,), GlobalModel((self,), self.fixed, tuple(levels[-len(data.levels) :])))


@dataclass(frozen=True)
class Target:
    """Scores and eigenvalues are unknown; these are given."""

    data: Observations  # survey weights, if any, average one
    model: TwoLevels  # serves the approximation only
    fixed: np.ndarray  # terms x points
    loadings: np.ndarray  # components x points
    prior: Prior

    @property
    def counts(self) -> np.ndarray:
        """The number of scores of each component."""
        upper = np.arange(len(self.loadings)) < self.model.n_top
        return np.where(upper, len(self.data.groups), len(self.data))


@dataclass(frozen=True)
class Run:
    """How long to sample."""

    chains: int
    draws: int
    tune: int
    thin: int  # scores are stored for the draws 0, thin, 2 thin, ...
    seed: np.random.SeedSequence

    @property
    def integer_seed(self) -> int:
        """The seed as Stan and PyMC take it."""
        return int(self.seed.generate_state(1)[0] >> 1)


class Draws(NamedTuple):
    """What an engine returns. Every draw counts here, stored or not."""

    eigenvalues: np.ndarray  # chains x draws x components
    squares: np.ndarray  # the same shape: the scores' sums of squares
    stats: dict[str, np.ndarray]  # chains x draws each, with ArviZ's names
    mean: np.ndarray  # curves x components
    covariance: np.ndarray  # curves x pairs


# Receives a stored draw: its chain, its number among the stored, and curves x components.
Keep = Callable[[int, int, np.ndarray], None]


@dataclass(frozen=True)
class Sites:
    """Each curve's log likelihood, approximated by ``linear @ u - u @ hessian @ u / 2``."""

    first_subject: int  # names the block's random stream
    groups: Groups
    hessian: np.ndarray  # curves x triangle
    linear: np.ndarray  # curves x components

    def arrow(self, eigenvalues: np.ndarray, n_top: int) -> Arrow:
        """Factor the scores' approximate posterior precision at these eigenvalues."""
        return Arrow.factor(self.hessian, eigenvalues, n_top, self.groups)

    def gaussian(self, eigenvalues: np.ndarray, n_top: int) -> tuple[np.ndarray, Arrow]:
        """Return the scores' approximate posterior mean and root at these eigenvalues."""
        arrow = self.arrow(eigenvalues, n_top)
        return arrow.solve(self.linear), arrow


@dataclass(frozen=True)
class Approximation:
    """The sites on the workers, and a normal approximation of the log eigenvalues."""

    blocks: list[Any]
    sites: list[Any]
    eigenvalues: np.ndarray  # near the posterior mode
    log_sd: np.ndarray
    prior_decides: np.ndarray  # components
    reweighting: Reweighting


def _sites(block: Observations, first_subject: int, model: TwoLevels) -> tuple[Sites, None]:
    now = model.settle(block)
    hessian = now.posterior.bands @ model.banded.sandwich(model.loadings)
    random = now.predictor - block.design @ model.fixed
    pull = model.banded.times(now.posterior.bands, random[:, None])[:, 0]
    linear = (now.residuals + pull) @ model.loadings.T
    return Sites(first_subject, block.groups, hessian, linear), None


def fit_sites(target: Target, blocks: list[Any], at: np.ndarray, workers: Workers) -> list[Any]:
    """Return the sites of the target's blocks, fitted at these eigenvalues."""
    firsts = np.cumsum([0] + [len(part.groups) for part in target.data.blocks()])[:-1].tolist()
    return workers.advance(_sites, blocks, firsts, replace(target.model, variances=at))[0]


def _scores(sites: Sites, eigenvalues: np.ndarray, n_top: int) -> tuple[np.ndarray, ...]:
    """Return the scores' means, the shares of their variance learnt, and `counted_once`."""
    mean, arrow = sites.gaussian(eigenvalues, n_top)
    learnt = 1 - np.sum(arrow.root**2, axis=2) / eigenvalues
    return mean, learnt, counted_once(sites.groups, n_top, len(eigenvalues))


def _evidence(_: object, sites: Sites, eigenvalues: np.ndarray, n_top: int) -> np.ndarray:
    mean, learnt, once = _scores(sites, eigenvalues, n_top)
    return np.sum(sites.groups.weighed(once) * np.array([mean**2, learnt, learnt**2 / 2]), axis=1)


def _pools(_: object, sites: Sites, eigenvalues: np.ndarray, n_top: int) -> np.ndarray:
    mean, learnt, once = _scores(sites, eigenvalues, n_top)
    return pooled_scores(mean, learnt, sites.groups.weighed(once) - once)


def approximate(target: Target, workers: Workers) -> Approximation:
    """Fit the sites, and move the eigenvalues to where the prior and the data put them."""
    prior, n_top, blocks = target.prior, target.model.n_top, workers.hold(target.data.blocks())
    eigenvalues = inside_support(prior, target.model.variances)
    for _ in range(2):
        fitted_at = eigenvalues
        sites = fit_sites(target, blocks, fitted_at, workers)
        for _ in range(60):
            squares, learnt, information = add_up(
                workers.map(_evidence, blocks, eigenvalues, n_top, states=sites)
            )
            extra_squares, extra_count = pseudo_data(prior, eigenvalues)
            wanted = (squares + extra_squares) / np.maximum(learnt + extra_count, 1e-12)
            before = eigenvalues
            eigenvalues = inside_support(prior, np.clip(wanted, before / 10, before * 10))
            if np.allclose(eigenvalues, before, rtol=0.005, atol=0):
                break
        if np.allclose(eigenvalues, fitted_at, rtol=0.2, atol=0):
            break
    # The data say little, or the prior holds a quarter of the evidence, or its bound is in the way.
    decides = (information < 1.5) | (extra_count > learnt / 3)
    decides |= inside_support(prior, eigenvalues * 1.05) < eigenvalues * 1.05
    if prior.shape is not None:
        decides |= extra_squares > squares / 3
        information = information + prior.scale / eigenvalues
    reweighting = Reweighting.none(len(eigenvalues))
    if target.data.groups.weight is not None:
        pools = add_up(workers.map(_pools, blocks, eigenvalues, n_top, states=sites))
        reweighting = Reweighting.of(pools, eigenvalues)
    log_sd = 1 / np.sqrt(information + 0.5)
    return Approximation(blocks, sites, eigenvalues, log_sd, decides, reweighting)
