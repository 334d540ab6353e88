"""Metropolis steps in the eigenvalues, with the whitened scores held fixed."""

from typing import NamedTuple

import numpy as np

from gmfpca.sampling.approximation import Approximation
from gmfpca.sampling.priors import Prior, log_density_of_log

# Steps are taken in a root of each eigenvalue: one near zero has a long tail in its log.
_POWER = 1 / 3
_TARGET_ACCEPTANCE = 0.6  # near the best for steps that follow the gradient
_ANGLES = (0.02, 1.75)  # a quarter turn is an independent draw; more makes up for refused steps
_WEIGHT_OF_START = 5  # in steps
_LONGEST_DRIFT = 2.0  # in a steep tail Newton's step overshoots
_WIDEST = 4.0  # times the approximate posterior's variance
_NUDGE = 1e-5  # for the prior's slope


class Position(NamedTuple):
    """Each chain's roots of the eigenvalues, with the log density there and its gradient."""

    roots: np.ndarray  # chains x components; near the start they change as the logs do
    density: np.ndarray  # chains
    gradient: np.ndarray


class EigenvalueMoves:
    """An autoregressive step around Newton's, by an angle as in a rotation.

    With many groups the density is normal but for a shift that depends on the whitened scores.
    The gradient reveals that shift, so nearly every independent draw is accepted.
    """

    def __init__(
        self, prior: Prior, counts: np.ndarray, start: Approximation, chains: int, tune: int
    ) -> None:
        self.prior, self.counts, self.tune = prior, counts, tune
        self.reweighting, self.unit = start.reweighting, start.log_sd
        self.anchor, self.angle = start.eigenvalues, np.full((chains, 1), 1.0)
        # Sums over steps in these units, whose ratio is the density's curvature.
        self.bends, self.squares = (_WEIGHT_OF_START * np.eye(len(counts)) for _ in range(2))
        self._set_spread()

    def _set_spread(self) -> None:
        curvature = np.linalg.solve(self.squares, self.bends)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        self.spread = vectors.T / np.sqrt(np.maximum(values, 1 / _WIDEST))[:, None] * self.unit

    def _own_density(self, logs: np.ndarray) -> np.ndarray:
        values = np.exp(logs)
        prior = log_density_of_log(self.prior, values) + self.reweighting.log_factor(values)
        return prior - (self.counts / 2 + _POWER) * logs

    def position(self, eigenvalues: np.ndarray, density: np.ndarray, pull: np.ndarray) -> Position:
        """Add the prior to the clusters' sums from `transition`."""
        logs, stretch = np.log(eigenvalues), (eigenvalues / self.anchor) ** _POWER
        own, lower = self._own_density(np.array([logs, logs - _NUDGE]))
        with np.errstate(invalid="ignore"):  # beyond a uniform prior's bound, where no step ends
            gradient = pull / eigenvalues + (own - lower) / _NUDGE
        gradient[~np.isfinite(gradient)] = 0
        return Position(stretch / _POWER, density + own.sum(axis=1), gradient / stretch)

    def _centre(self, at: Position) -> np.ndarray:
        newton = np.clip(at.gradient @ self.spread.T @ self.spread, -_LONGEST_DRIFT, _LONGEST_DRIFT)
        return at.roots + (1 - np.cos(self.angle)) * newton

    def _surprise(self, start: Position, end: Position) -> np.ndarray:
        errors = (end.roots - self._centre(start)) @ np.linalg.inv(self.spread) / np.sin(self.angle)
        return np.sum(errors**2, axis=1) / 2

    def propose(self, here: Position, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return each chain's proposed eigenvalues, and whether their roots are all positive."""
        noise = np.sin(self.angle) * (rng.standard_normal(here.roots.shape) @ self.spread)
        roots = self._centre(here) + noise
        return self.anchor * np.abs(_POWER * roots) ** (1 / _POWER), np.all(roots > 0, axis=1)

    def decide(
        self,
        here: Position,
        there: Position,
        possible: np.ndarray,
        iteration: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Tell the chains whose proposal is accepted."""
        log_ratio = there.density - here.density
        log_ratio += self._surprise(here, there) - self._surprise(there, here)
        chance = possible * np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), 0))
        if iteration < self.tune:
            self._adapt(here, there, chance[:, None], iteration)
        return rng.random(len(chance)) < chance

    def _adapt(self, here: Position, there: Position, chance: np.ndarray, iteration: int) -> None:
        gain = 2 / np.sqrt(iteration + 10)
        self.angle = np.clip(self.angle * np.exp(gain * (chance - _TARGET_ACCEPTANCE)), *_ANGLES)
        step = (there.roots - here.roots) / self.unit
        change = (here.gradient - there.gradient) * self.unit
        self.bends += (chance * step).T @ change
        self.squares += (chance * step).T @ step
        self._set_spread()
