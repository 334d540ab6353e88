"""The factor that turns the posterior into a survey's pseudo-posterior.

With ``m_i`` a cluster's likelihood of the eigenvalues, its scores integrated out, the eigenvalues'
density should be ``prior * prod(m_i ** w_i)``. The usual joint density holds each ``m_i`` once, so
it is multiplied by ``prod(m_i ** (w_i - 1))``. That holds no score, so given the eigenvalues every
cluster keeps its own posterior.

In the factor, each score is taken as measured once with normal noise, of the size that gives its
approximate posterior. The weights average one, so the errors of that largely cancel.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from gmfpca.numerics.groups import row_slices
from gmfpca.sampling.priors import Prior, draw_given_scores

# Scores are pooled by the share of their variance that the data determine. Neighbouring shares
# differ by 28% in their noise, and a score is split between two.
_SHARES = special.expit(np.arange(-9, 18, 0.25))
_LEAST_KEPT = 0.01  # of the scores' squares, so that the proposal stays a distribution


class Measurements(NamedTuple):
    """Scores taken as measured once with normal noise, and pooled; pools x components."""

    noise: np.ndarray  # the variance of a measurement
    counted: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, pools: np.ndarray, eigenvalues: np.ndarray) -> "Measurements":
        """Build them from the sum of all blocks' `pooled_scores` at these eigenvalues."""
        used = pools.any(axis=(0, 2))
        (count, squares), shares = pools[:, used], _SHARES[used, None]
        return cls((1 / shares - 1) * eigenvalues, count, squares * eigenvalues / shares**2)

    def evidence(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return the sums of squared posterior means, of shares learnt, and of information."""
        learnt = eigenvalues / (eigenvalues + self.noise)
        terms = self.squares * learnt**2, self.counted * learnt, self.counted * learnt**2 / 2
        return np.sum(terms, axis=1)


class Reweighting(NamedTuple):
    """`Measurements`, each counted its weight less one. Equal weights leave none."""

    noise: np.ndarray
    counted: np.ndarray
    squares: np.ndarray
    shift: np.ndarray  # components: what would pull as hard if added to the scores' squares

    @classmethod
    def of(cls, pools: np.ndarray, eigenvalues: np.ndarray) -> "Reweighting":
        """Build it from the sum of all blocks' `pooled_scores` at these eigenvalues."""
        measured = Measurements.of(pools, eigenvalues)
        squares, learnt, _ = measured.evidence(eigenvalues)
        return cls(*measured, squares - learnt * eigenvalues)

    @classmethod
    def joined(cls, parts: list["Reweighting"]) -> "Reweighting":
        """Multiply the factors of several partitions."""
        noise, count, squares, shift = map(np.vstack, zip(*parts, strict=True))
        return cls(noise, count, squares, shift.sum(axis=0))

    def log_factor(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return each eigenvalue's term, up to a constant; leading axes are kept."""
        flat = eigenvalues.reshape(-1, 1, len(self.shift))
        totals = (flat[rows] + self.noise for rows in row_slices(len(flat), self.noise.size))
        terms = [np.sum(self.counted * np.log(own) + self.squares / own, axis=1) for own in totals]
        return -np.vstack(terms).reshape(eigenvalues.shape) / 2

    def draw_given_scores(
        self,
        prior: Prior,
        current: np.ndarray,
        squares: np.ndarray,
        counts: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Propose eigenvalues as if the squares were shifted, and accept by the factor's rest."""
        shift = np.maximum(self.shift, (_LEAST_KEPT - 1) * squares)
        proposal = draw_given_scores(prior, current, squares + shift, counts, rng)
        if not len(self.noise):
            return proposal
        new, old = (self.log_factor(at) + shift / at / 2 for at in (proposal, current))
        return np.where(np.log(rng.random(new.shape)) < new - old, proposal, current)


def pooled_scores(mean: np.ndarray, learnt: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return 2 x pools x components: the sums of the groups' weights, and of their squared means.

    ``mean`` is groups x components, in prior SDs; ``learnt`` is one less the variance about it.
    """
    place = np.interp(learnt, _SHARES, np.arange(len(_SHARES)))
    below = np.minimum(place.astype(int), len(_SHARES) - 2)
    pools, components = np.zeros((2, len(_SHARES), mean.shape[1])), np.arange(mean.shape[1])
    for sums, terms in zip(pools, (weights[:, None], weights[:, None] * mean**2), strict=True):
        np.add.at(sums, (below, components), terms * (below + 1 - place))
        np.add.at(sums, (below + 1, components), terms * (place - below))
    return pools
