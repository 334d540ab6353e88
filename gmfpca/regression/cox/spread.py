"""A subject's true SD between visits, for one component.

The SD of shrunken visit scores mostly measures how much data a subject has. A posterior mean does
not: whatever the amount of data, it averages to the prior's mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from gmfpca.numerics.groups import Groups

# A subject's visit variance over the eigenvalue, in logs; the step is finer than 100 visits show.
_STEP = 0.125
_LOG_RATIOS = np.arange(-6, 5 + _STEP, _STEP)
_SDS = np.exp(_LOG_RATIOS / 2)
_WIDEST = 2.5  # the prior SD of those logs; any wider would leave the grid
_EFFECT_SD = 1.0  # of a regressor's effect on them, which holds it where the data say nothing
_GAINS = (0.5, 2.0)  # beyond these, the match below would be following noise
_BLOCK = 4000  # contrasts whose terms stay in the processor's cache


@dataclass(frozen=True)
class Contrasts:
    """Independent contrasts of each subject's visit scores, in units of the eigenvalue's root."""

    groups: Groups
    learnt: np.ndarray  # the share of each one's variance that the curves reveal
    squares: np.ndarray  # its squared posterior mean

    def log_likelihood(self) -> np.ndarray:
        """Return that of each subject and ratio, against a ratio of one."""
        excess, logs = np.expm1(_LOG_RATIOS), np.empty((len(self.groups), len(_LOG_RATIOS)))
        for subjects in self.groups.split(_BLOCK):
            groups, rows = self.groups.select(subjects)
            growth = 1 + self.learnt[rows, None] * excess
            logs[subjects] = groups.sum(self.squares[rows, None] * excess / growth - np.log(growth))
        return logs / 2

    def information(self, log_ratio: np.ndarray) -> np.ndarray:
        """Return each subject's Fisher information on its log ratio."""
        signal = self.learnt * np.exp(log_ratio)[self.groups.codes]
        return self.groups.sum((signal / (signal + 1 - self.learnt)) ** 2) / 2


@dataclass(frozen=True)
class SpreadPrior:
    """Subjects' log ratios are normal about a linear function of some regressors."""

    effects: np.ndarray
    width: float
    gain: float = 1.0  # of the information on the SD, over what that on its logarithm suggests

    @classmethod
    def learn(
        cls, contrasts: Contrasts, regressors: np.ndarray, weight: np.ndarray
    ) -> "SpreadPrior":
        """Maximise the marginal likelihood, then match the mean posterior variance."""
        likelihood, powers = contrasts.log_likelihood(), _LOG_RATIOS[:, None] ** [1, 2]

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            effects, width = point[:-1], point[-1]
            prior, posterior, marginal = cls(effects, width)._masses(likelihood, regressors)
            first, second = weight * ((posterior - prior) @ powers).T / width**2
            by_width = np.sum(second - 2 * first * (regressors @ effects)) / width
            gradient = np.append(first @ regressors - effects / _EFFECT_SD**2, by_width)
            value = weight @ marginal - effects @ effects / _EFFECT_SD**2 / 2
            return -value / len(weight), -gradient / len(weight)

        start = np.append(np.zeros(regressors.shape[1]), 0.5)
        bounds = [(None, None)] * regressors.shape[1] + [(_STEP, _WIDEST)]
        best = optimize.minimize(loss, start, jac=True, bounds=bounds).x
        found = cls(best[:-1], float(best[-1]))
        before, after = (_moments(mass)[1] for mass in found._masses(likelihood, regressors)[:2])
        odds = found._odds(contrasts, regressors)
        gain = optimize.minimize_scalar(
            lambda gain: (weight @ (before / (1 + gain * odds) - after)) ** 2, bounds=_GAINS
        ).x
        return cls(found.effects, found.width, float(gain))

    def _masses(self, likelihood: np.ndarray, regressors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the prior and the posterior, subjects x ratios, and the log marginals."""
        centre = (regressors @ self.effects)[:, None]
        prior = special.log_softmax(-(((_LOG_RATIOS - centre) / self.width) ** 2) / 2, axis=1)
        joint = prior + likelihood
        peak = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - peak)
        total = posterior.sum(axis=1, keepdims=True)
        return np.exp(prior), posterior / total, (np.log(total) + peak)[:, 0]

    def _odds(self, contrasts: Contrasts, regressors: np.ndarray) -> np.ndarray:
        """Return the variance that a subject's curves explain, over that which they leave."""
        return self.gain * self.width**2 * contrasts.information(regressors @ self.effects)

    def evidence(self, contrasts: Contrasts, regressors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the normal precision and shift that would give each SD its posterior mean."""
        prior, posterior, _ = self._masses(contrasts.log_likelihood(), regressors)
        (mean, variance), odds = _moments(prior), self._odds(contrasts, regressors)
        return odds / variance, (odds * mean + (1 + odds) * (posterior @ _SDS - mean)) / variance


def _moments(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = masses @ _SDS
    return mean, masses @ _SDS**2 - mean**2
