"""Groups of subjects that are sampled apart, and joined into one result."""

import numpy as np

from gmfpca.sampling.priors import draw_given_scores
from gmfpca.sampling.target import Draws, Target


def deal(n_subjects: int, partitions: int) -> list[np.ndarray]:
    """Deal the subjects out in turn, so that a sorted file gives groups that are alike."""
    return [np.arange(first, n_subjects, partitions) for first in range(partitions)]


def pool(
    target: Target, parts: list[Draws], members: list[np.ndarray], rng: np.random.Generator
) -> Draws:
    """Join partitions: each draw's eigenvalues are drawn anew, given all subjects' scores."""
    if len(parts) == 1:
        return parts[0]
    squares = np.sum([part.squares for part in parts], axis=0)
    start = np.mean([part.eigenvalues for part in parts], axis=0)
    order = np.argsort(target.data.groups.select(np.concatenate(members))[1])
    stats = {
        name: np.mean([part.stats[name] for part in parts], axis=0)
        for name in ("acceptance_rate", "n_steps")
    }
    return Draws(
        draw_given_scores(target.prior, start, squares, target.counts, rng),
        squares,
        stats | {"diverging": np.any([part.stats["diverging"] for part in parts], axis=0)},
        np.vstack([part.mean for part in parts])[order],
        np.vstack([part.covariance for part in parts])[order],
    )
