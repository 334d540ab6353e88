"""A level's covariance: smooth components, as many as the data support, and a remainder.

Their variances maximise the level's `Wishart` likelihood, and a component must earn its freedom.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gmfpca.numerics.splines import Smoother
from gmfpca.scores import remainder
from gmfpca.scores.whitened_sample import NO_SIGNAL, WhitenedSample, component_gain
from gmfpca.scores.wishart import Wishart

# The best direction in pure noise gains about one for each of its degrees of freedom.
_GAIN_A_FREEDOM, _GAIN_MARGIN = 1.25, 5.0
_SEARCHED = (
    4,
    8,
    16,
    np.inf,
)  # a smooth component stands out sooner among so many smooth functions
_MOST_STEPS, _SETTLED = 15, 1e-3  # of a search in the sample; the change is a log likelihood
_NEGLIGIBLE = 0.02  # a remainder's signal in one direction, or a share of its variance
_REMAINDER_FREEDOM = 4  # its curves overlap, and most of their weights are zero
_STAYING_SIGNAL = 0.6  # of that needed to come in, so that one near the bar does not come and go
_CLEAR_RATIO = 3.0  # of the last component's variance and noise to the noise; below, more may hide
_CHANCES = 2  # once newcomers have failed this often, a level gets no more
_FEW_COMPONENTS = 4  # that are tried in place of a remainder
# A group's penalty, in deviance, if the remainder held all of a component's variance. The data
# cannot tell which of the two holds it, so without this the smoothest part would wander.
_OVERLAP_COST = 0.03
_MISFIT = 2.0  # times the gain of a step: what its misfit can show in the residuals


@dataclass(frozen=True)
class Rules:
    """What a level's covariance may be."""

    fewest: int = 0  # components
    most: float = np.inf
    least_signal: float = 0.1  # of a component, beside its noise
    remainder: bool | np.ndarray = True  # whether there is one, or along which coordinates


class LevelCovariance:
    """A level's estimate. `read` a round's sample, move the components' span, and then `update`."""

    def __init__(self, count: int, smoothers: list[Smoother], rules: Rules) -> None:
        self.count, self.smoothers, self.rules = count, smoothers, rules
        self.chances, self._has_grown = _CHANCES, False
        self.n_supported = count  # the others are there because the user asked for them
        self._curves, self._functions = remainder.spectra(smoothers), np.empty((0, 0))
        self._weights, self._share, self.remainder_gain = np.zeros(len(self._curves)), 0.0, 0.0

    @property
    def spectrum(self) -> np.ndarray:
        """The remainder's variance along each coordinate."""
        return self._share * self._weights @ self._curves

    @property
    def is_remainder_clear(self) -> bool:
        """Whether the remainder has as much evidence as a component needs."""
        freedom = _REMAINDER_FREEDOM * len(self.smoothers)
        return self.remainder_gain > _GAIN_A_FREEDOM * freedom + _GAIN_MARGIN

    def unseen_root(self) -> np.ndarray:
        """Return a root of the variance that the data can neither show nor rule out.

        There is none where the components stand well clear of the noise, or a remainder does.
        """
        size = len(self.spectrum)
        if self.is_remainder_clear or not 0 < self._functions.shape[1] <= self.n_supported:
            return np.empty((size, 0))
        axes, ratios = self._fitted.turned(self._functions)
        expected, observed = self._fitted.left_over(axes)
        sample = expected, np.diag(observed - expected), self._fitted.wishart.freedom
        spectrum = remainder.plausible_spectrum(self.smoothers, self.count, *sample)
        spectrum *= self.rules.remainder * np.clip(_CLEAR_RATIO - ratios[-1], 0, 1)
        return np.diag(np.sqrt(spectrum))[:, spectrum > _NEGLIGIBLE * spectrum.max()]

    def read(self, wishart: Wishart, sample: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Take in a sample; return the loadings' penalty weights in each term and outcome."""
        self._curves = remainder.spectra(self.smoothers) * self.rules.remainder
        self._fitted = fitted = WhitenedSample(
            wishart, sample, np.diag(self.spectrum), self.smoothers
        )
        self._functions, (axes, ratios) = loadings, fitted.turned(loadings)
        smoothed = fitted.smoothed(axes, ratios)
        self.freedom = smoothed.freedom
        to_axes = np.linalg.pinv(fitted.whitening @ loadings) @ (fitted.whitening @ axes)
        return to_axes @ smoothed.penalty_weights @ to_axes.T

    def update(self, move: np.ndarray, misfit: float, may_grow: bool) -> np.ndarray:
        """Return a root of the new covariance: the components' columns, and then the remainder's.

        The residuals also show the ``misfit`` of the functions, so anything new must gain more.
        """
        before, self._misfit = self._functions, _MISFIT * misfit
        self._drop()
        count = self._functions.shape[1]
        if count < self.count and self._has_grown:
            self.chances, self._has_grown = self.chances - 1, False
        may_grow &= self.chances > 0 and count == self.count
        self._fit_remainder()
        while (may_grow or self._functions.shape[1] < self.rules.fewest) and self._add():
            self._fit_remainder()
        if may_grow and self.is_remainder_clear:
            self._replace_remainder()
        root, whitening = self._fitted.root(self._functions), self._fitted.whitening
        root = root + move @ np.linalg.pinv(whitening @ before) @ (whitening @ root)
        self.count, spectrum = root.shape[1], self.spectrum
        self._has_grown |= self.count > count
        # The solver's work grows with the rank, and the spectrum's far tail changes nothing.
        signal = spectrum * np.sum(self._fitted.whitening**2, axis=0)
        tail = (spectrum[:, None] >= spectrum) @ spectrum
        kept = (signal > _NEGLIGIBLE) | (tail > _NEGLIGIBLE * spectrum.sum())
        return np.hstack([root, np.diag(np.sqrt(spectrum))[:, kept]])

    def _spare_gain(
        self, ratios: np.ndarray, freedom: np.ndarray | int, share: float = 1.0
    ) -> np.ndarray:
        """Return by how much components' evidence exceeds what they need."""
        wishart = self._fitted.wishart
        count = wishart.count(np.maximum(ratios, 1) ** -2.0)
        needed = (
            wishart.freedom * component_gain(1 + share * self.rules.least_signal)
            + _GAIN_A_FREEDOM * freedom
        )
        return count * component_gain(ratios) - needed - _GAIN_MARGIN

    def _drop(self) -> None:
        """Drop the weakest components while they lack evidence, or room."""
        rest = self.spectrum * self.is_remainder_clear  # a doubtful one displaces no component
        axes, ratios = self._fitted.given(np.diag(rest)).turned(self._functions)
        has_evidence = self._spare_gain(ratios, self.freedom, _STAYING_SIGNAL) > 0
        self.n_supported = int(
            min(np.flatnonzero(has_evidence).max(initial=-1) + 1, self.rules.most)
        )
        count = max(self.n_supported, self.rules.fewest)
        self._functions, self.freedom = axes[:, :count], self.freedom[:count]

    def _add(self) -> bool:
        """Search ever rougher functions for the one that clears its bar by the most."""
        (size, count), fitted = self._functions.shape, self._fitted
        if count >= min(max(self.rules.most, self.rules.fewest), size):
            return False
        present = fitted.turned(self._functions)[0]
        expected, observed = fitted.left_over(present)
        rank = np.concatenate([np.arange(own.splines.size) for own in self.smoothers])
        needed = -np.inf if count < self.rules.fewest else self._misfit
        best, margin = None, needed
        for searched in (np.flatnonzero(rank < limit) for limit in _SEARCHED):
            at = np.ix_(searched, searched)
            floor = 1e-6 * np.diag(np.sum(fitted.whitening[:, searched] ** 2, axis=0))
            ratios, axes = linalg.eigh(observed[at], expected[at] + floor)
            spare = float(self._spare_gain(ratios[-1], len(searched)))
            if spare > margin and ratios[-1] > NO_SIGNAL:
                best, margin = np.eye(size)[:, searched] @ axes[:, -1:], spare
        if best is None:
            return False
        # The search is blind to the present components, and so may bring any multiple of them.
        best = best - present @ (fitted.whitening @ present).T @ (fitted.whitening @ best)
        root = fitted.root(self._functions)
        beside, freedom = fitted.given(np.diag(self.spectrum) + root @ root.T), np.zeros(1)
        for _ in range(_MOST_STEPS if margin > 0 else 0):
            best, freedom, _, gain = beside.smoothed(*beside.turned(best))
            if gain < _SETTLED:
                break
        if self._spare_gain(beside.turned(best)[1], freedom) < needed:
            return False
        self._functions, self.freedom = (
            np.hstack([self._functions, best]),
            np.append(self.freedom, freedom),
        )
        return True

    def _replace_remainder(self) -> None:
        """Prefer a few more components to a remainder, if they leave none and fit as well."""
        other = copy(self)
        other._share, other._fitted = 0.0, self._fitted.given(np.diag(0 * self.spectrum))
        for _ in range(_FEW_COMPONENTS):
            if not other._add():
                break
        other._misfit = 0.0  # it is a reason to doubt what is new, and the remainder is not
        other._fit_remainder()
        ours, theirs = (own._fitted.log_likelihood(own._functions) for own in (self, other))
        if theirs > ours and not other.is_remainder_clear:
            vars(self).update(vars(other))

    def _fit_remainder(self) -> None:
        best = none = self._fitted.given(np.diag(0 * self.spectrum))
        if self._weights.any():
            best = none.given(np.diag(self._weights @ self._curves))
        for _ in range(_MOST_STEPS if self._curves.any() else 0):
            axes, ratios = best.turned(self._functions)
            expected, observed = best.left_over(axes)
            noise = 1 / ratios.clip(1)  # the penalty fades with a component, as the evidence does
            within = (best.whitening.T @ (best.whitening @ axes)) ** 2 @ (noise * (1 - noise) ** 2)
            excess, before = np.diag(observed - expected) - _OVERLAP_COST * within, self._weights
            self._weights = remainder.scoring_step(before, self._curves, expected, excess)
            change = (self._weights - before) @ self._curves
            best = none.given(np.diag(self._weights @ self._curves))
            if none.wishart.freedom / 4 * change @ expected**2 @ change < _SETTLED:
                break
        gain = best.log_likelihood(self._functions) - none.log_likelihood(self._functions)
        self.remainder_gain = (
            float(none.wishart.count(1.0) * gain) - (not self._share) * self._misfit
        )
        # It comes in gradually with its evidence, and early: intervals need it before a test would.
        self._share = float(np.clip(self.remainder_gain - 1, 0, 1))
        self._fitted = none.given(np.diag(self.spectrum))
