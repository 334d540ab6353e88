"""Metropolis proposals for the log eigenvalues, tuned to their marginal posterior."""

import numpy as np

from gmfpca.sampling.priors import Prior, log_density_of_log
from gmfpca.sampling.target import Approximation

_TARGET_ACCEPTANCE = 0.35  # near the best for Metropolis steps in a few dimensions
_ANGLES = (0.02, 1.95)  # a quarter turn is an independent draw; more makes up for refused steps
_WEIGHT_OF_START = 20  # in draws
_WEIGHT_OF_INFORMATION = 4  # more for the variance, since its normal approximation improves with it


class EigenvalueMoves:
    """An autoregressive step around a normal approximation, by an angle as in a rotation."""

    def __init__(
        self, prior: Prior, counts: np.ndarray, start: Approximation, chains: int, tune: int
    ) -> None:
        self.prior, self.counts, self.tune = prior, counts, tune
        self.reweighting = start.reweighting
        self.centre, self.variance = np.log(start.eigenvalues), start.log_sd**2
        self.trust = _WEIGHT_OF_INFORMATION / self.variance
        self.angle = np.full((chains, 1), 1.0)

    def propose(self, current: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each chain's proposed eigenvalues."""
        noise = np.sin(self.angle) * np.sqrt(self.variance) * rng.standard_normal(current.shape)
        return np.exp(self.centre + np.cos(self.angle) * (np.log(current) - self.centre) + noise)

    def decide(
        self, both: np.ndarray, log_ratio: np.ndarray, iteration: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Accept or reject, given chains x (current, proposed) and the subjects' log ratio."""
        logs = np.log(both)
        reference = (logs - self.centre) ** 2 / self.variance / 2
        prior = log_density_of_log(self.prior, both) + self.reweighting.log_factor(both)
        density = np.sum(prior - self.counts / 2 * logs + reference, axis=2)
        log_ratio = np.nan_to_num(log_ratio + density[:, 1] - density[:, 0], nan=-np.inf)
        chance = np.exp(np.minimum(log_ratio, 0))
        if iteration < self.tune:
            self._adapt(logs[:, 0], chance, iteration)
        return rng.random(len(both)) < chance

    def _adapt(self, logs: np.ndarray, chance: np.ndarray, iteration: int) -> None:
        gain = 1 / np.sqrt(iteration + 10)
        self.angle = np.clip(
            self.angle * np.exp(gain * (chance[:, None] - _TARGET_ACCEPTANCE)), *_ANGLES
        )
        settled = iteration - self.tune // 5  # the first draws still remember their start
        if settled >= 0:
            # The chains are pooled: in many dimensions, a proposal's own noise lowers acceptance.
            count, deviation = _WEIGHT_OF_START + (settled + 1) * len(logs), logs - self.centre
            self.centre = self.centre + deviation.sum(axis=0) / count
            excess = np.sum(deviation**2 - self.variance, axis=0)
            self.variance = self.variance + excess / (count + self.trust)
