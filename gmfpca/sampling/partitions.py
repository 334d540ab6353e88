"""Sets of clusters that are sampled apart, and joined into one result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmfpca.numerics.workers import Workers
from gmfpca.sampling.approximation import approximate
from gmfpca.sampling.draws import StoredScores
from gmfpca.sampling.native.sampler import follow_draws
from gmfpca.sampling.reweighting import Reweighting
from gmfpca.sampling.target import Draws, Run, Target

_POOLING_STEPS = 4  # with survey weights a draw can be refused, though few are


def _pool(
    target: Target, parts: list[Draws], reweighting: Reweighting, rng: np.random.Generator
) -> Draws:
    """Join partitions: each draw's eigenvalues are drawn anew, given all the scores."""
    if len(parts) == 1:
        return parts[0]
    squares = np.sum([part.squares for part in parts], axis=0)
    drawn = np.mean([part.eigenvalues for part in parts], axis=0)
    for _ in range(_POOLING_STEPS if len(reweighting.noise) else 1):
        drawn = reweighting.draw_given_scores(target.prior, drawn, squares, target.n_groups, rng)
    stats = {
        name: np.mean([part.stats[name] for part in parts], axis=0)
        for name in ("acceptance_rate", "n_steps")
    }
    return Draws(
        drawn,
        squares,
        stats | {"diverging": np.any([part.stats["diverging"] for part in parts], axis=0)},
        np.vstack([part.mean for part in parts]),
        np.vstack([part.covariance for part in parts]),
    )


def sample_groups(
    sampler: Callable[..., Draws],
    target: Target,
    stored: StoredScores,
    run: Run,
    seeds: list[np.random.SeedSequence],
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Draws, list[Draws], np.ndarray]:
    """Sample a partition for each seed; return their union, each one, and where the prior decides.

    Clusters are dealt out in turn, so that a sorted file gives partitions that are alike. Those of
    survey weight zero come last, and follow the others' eigenvalues.
    """
    groups, only = target.data[0].groups, target.clusters
    counted, rest = np.flatnonzero(groups.weights), np.flatnonzero(groups.weights == 0)
    members = [counted[first :: len(seeds)] for first in range(len(seeds))]
    parts, factors, prior_decides = [], [], np.zeros(sum(target.counts), bool)
    for clusters, seed in zip(members, seeds, strict=True):
        part = only(clusters)
        start = approximate(part, workers)
        prior_decides |= start.prior_decides
        factors.append(start.reweighting)
        keep = stored.keeper(clusters)
        parts.append(sampler(part, start, replace(run, seed=seed), keep, workers))
    pooled = _pool(only(counted), parts, Reweighting.joined(factors), rng)
    moments = [[pooled.mean, pooled.covariance]]
    if len(rest):
        keep = stored.keeper(rest)
        moments.append(follow_draws(only(rest), pooled.eigenvalues, run, keep, workers))
    order = np.argsort(groups.select(np.concatenate([*members, rest]))[1])
    mean, covariance = (np.vstack(own)[order] for own in zip(*moments, strict=True))
    return pooled._replace(mean=mean, covariance=covariance), parts, prior_decides
