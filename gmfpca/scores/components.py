"""A level's covariance: smooth components, as many as the data support, and a remainder.

All of it maximises the level's `Wishart` likelihood. The loadings have a roughness penalty, whose
weight is averaged over its own posterior. A component whose variance with the noise is ``t`` times
the noise's gains ``(t - 1 - log t) / 2`` of log likelihood a group, and must earn its freedom.

Functions are columns of coordinates in `GlobalModel.smooth_basis`, where the penalty is diagonal.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from gmfpca.numerics.solver import spans
from gmfpca.numerics.splines import Smoother
from gmfpca.scores import remainder
from gmfpca.scores.wishart import Wishart

# The best direction in pure noise gains about one for each of its degrees of freedom.
_GAIN_A_FREEDOM, _GAIN_MARGIN = 1.25, 5.0
_SEARCHED = (
    4,
    8,
    16,
    np.inf,
)  # a smooth component stands out sooner among so many smooth functions
_SMOOTHING = np.geomspace(1e-3, 1e3, 40)  # beside the range of the penalty's eigenvalues
_MOST_STEPS, _SETTLED = 15, 1e-3  # of a search in the sample; the change is a log likelihood
_NEGLIGIBLE = 0.02  # a remainder's signal in one direction, or a share of its variance
_REMAINDER_FREEDOM = 4  # its curves overlap, and most of their weights are zero
_STAYING_SIGNAL = 0.6  # of that needed to come in, so that one near the bar does not come and go
_CHANCES = 2  # once newcomers have failed this often, a level gets no more
_FEW_COMPONENTS = 4  # that are tried in place of a remainder
_MISFIT = 2.0  # times the gain of a step: what its misfit can show in the residuals
_NO_SIGNAL = 1e-4  # of a component that the user asked for, so that it keeps its direction
_LEAST_SIGNAL = 0.02  # beside the noise: the smoothing needs some


@dataclass(frozen=True)
class Rules:
    """What a level's covariance may be."""

    fewest: int = 0  # components
    most: float = np.inf
    least_signal: float = 0.1  # of a component, beside its noise
    remainder: bool | np.ndarray = True  # whether there is one, or along which coordinates


def _gain(ratio: np.ndarray | float) -> np.ndarray:
    ratio = np.maximum(ratio, 1)
    return (ratio - 1 - np.log(ratio)) / 2


class _Smoothed(NamedTuple):
    functions: np.ndarray
    freedom: np.ndarray
    penalty_weights: np.ndarray  # terms and outcomes x components x components, for these functions
    gain: float  # the size of the step


class _Whitened:
    """The sample, in the coordinates in which the noise and a ``known`` covariance are white."""

    def __init__(
        self, wishart: Wishart, sample: np.ndarray, known: np.ndarray, smoothers: list[Smoother]
    ) -> None:
        rest = wishart.whitening @ known @ wishart.whitening.T + np.diag(wishart.noise)
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(rest), lower=1)[0]
        self.wishart, self.smoothers, self._source = wishart, smoothers, sample
        self.whitening, self.sample = inverse @ wishart.whitening, inverse @ sample @ inverse.T
        self.deviance = np.trace(self.sample) - 2 * np.log(np.diag(inverse)).sum()

    def given(self, known: np.ndarray) -> "_Whitened":
        """Return the same sample beside another known covariance."""
        return _Whitened(self.wishart, self._source, known, self.smoothers)

    def root(self, functions: np.ndarray) -> np.ndarray:
        """Return a root of the likeliest covariance in the functions' span."""
        axes, ratios = self.turned(functions)
        return axes * np.sqrt(np.maximum(ratios - 1, _NO_SIGNAL))

    def turned(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the principal axes of the functions' span, of white length one, and their t."""
        white, triangle = np.linalg.qr(self.whitening @ functions)
        ratios, turn = np.linalg.eigh(white.T @ self.sample @ white)
        return functions @ np.linalg.solve(triangle, turn[:, ::-1]), ratios[::-1]

    def log_likelihood(self, functions: np.ndarray) -> float:
        """Return that of one group, with the best covariance in the functions' span."""
        return float(_gain(self.turned(functions)[1]).sum() - self.deviance / 2)

    def left_over(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected and the observed products of the residuals outside their span."""
        white = self.whitening @ functions
        outside = self.whitening - white @ (white.T @ self.whitening)
        return outside.T @ outside, outside.T @ self.sample @ outside

    @cached_property
    def _blocks(self) -> list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For each term and outcome: white axes, their roughness, and what each penalty keeps."""
        blocks, places = [], spans([own.splines.size for own in self.smoothers])
        for at, own in zip(places, self.smoothers, strict=True):
            inverse = np.linalg.inv(np.linalg.qr(self.whitening[:, at], mode="r"))
            _, singular, turn = np.linalg.svd(np.sqrt(own.roughness)[:, None] * inverse)
            rough = singular[: own.splines.penalty_rank] ** 2
            weights = _SMOOTHING * np.geomspace(1 / rough[0], 1 / rough[-1], len(_SMOOTHING))
            blocks.append((at, inverse @ turn.T, rough, 1 / (1 + np.outer(weights, rough))))
        return blocks

    def smoothed(self, functions: np.ndarray, ratios: np.ndarray) -> _Smoothed:
        """Take a penalised step from principal axes."""
        signal = np.maximum(ratios - 1, _LEAST_SIGNAL)
        ratios, white = signal + 1, self.whitening @ functions
        precision = np.sqrt(self.wishart.count(1 / ratios) * signal**2 / ratios)
        moved = self.sample @ white
        # Newton's estimate, without the penalty, lies this far away in standard errors.
        away = (moved - white * np.sum(white * moved, axis=0)) / signal * precision
        scaled, freedom, penalties = functions * precision, np.zeros(len(signal)), []
        step = np.zeros(functions.shape)
        for at, axes, rough, kept in self._blocks:
            white_axes = self.whitening[:, at] @ axes
            present = white_axes.T @ (self.whitening[:, at] @ scaled[at])
            # Each combination of the functions has its own smoothness.
            turn = np.linalg.eigh(present[: len(rough)].T * rough @ present[: len(rough)])[1]
            raw = (present + white_axes.T @ away) @ turn
            evidence = np.log1p(-kept).sum(axis=1)[:, None] - (1 - kept) @ raw[: len(rough)] ** 2
            chances = special.softmax(evidence / 2, axis=0)
            shares = kept.T @ chances
            raw[: len(rough)] *= shares
            change = raw @ turn.T - present
            step[at], away = axes @ change, away - white_axes @ change
            freedom += turn**2 @ (shares.sum(axis=0) + len(raw) - len(rough))
            weights = np.exp(np.log((1 / kept[:, 0] - 1) / rough[0]) @ chances)
            turn *= precision[:, None]
            penalties.append(turn * weights @ turn.T)
        step *= signal / ratios  # the power method's, which cannot overshoot
        across = self.whitening @ step
        across -= white @ (white.T @ across)
        return _Smoothed(
            functions + step / precision, freedom, np.array(penalties), np.sum(across**2) / 2
        )


class LevelCovariance:
    """A level's estimate. `read` a round's sample, move the components' span, and then `update`."""

    def __init__(self, count: int, smoothers: list[Smoother], rules: Rules) -> None:
        self.count, self.smoothers, self.rules = count, smoothers, rules
        self.chances, self._has_grown = _CHANCES, False
        self._curves = remainder.spectra(smoothers)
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

    def read(self, wishart: Wishart, sample: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Take in a sample; return the loadings' penalty weights in each term and outcome."""
        self._curves = remainder.spectra(self.smoothers) * self.rules.remainder
        self._fitted = fitted = _Whitened(wishart, sample, np.diag(self.spectrum), self.smoothers)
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
            wishart.freedom * _gain(1 + share * self.rules.least_signal) + _GAIN_A_FREEDOM * freedom
        )
        return count * _gain(ratios) - needed - _GAIN_MARGIN

    def _drop(self) -> None:
        """Drop the weakest components while they lack evidence, or room."""
        rest = self.spectrum * self.is_remainder_clear  # a doubtful one displaces no component
        axes, ratios = self._fitted.given(np.diag(rest)).turned(self._functions)
        supported = (
            np.flatnonzero(self._spare_gain(ratios, self.freedom, _STAYING_SIGNAL) > 0).max(
                initial=-1
            )
            + 1
        )
        count = int(max(min(supported, self.rules.most), self.rules.fewest))
        self._functions, self.freedom = axes[:, :count], self.freedom[:count]

    def _add(self) -> bool:
        """Search ever rougher functions for the one that clears its bar by the most."""
        (size, count), fitted = self._functions.shape, self._fitted
        if count >= min(max(self.rules.most, self.rules.fewest), size):
            return False
        expected, observed = fitted.left_over(fitted.turned(self._functions)[0])
        rank = np.concatenate([np.arange(own.splines.size) for own in self.smoothers])
        needed = -np.inf if count < self.rules.fewest else self._misfit
        best, margin = None, needed
        for searched in (np.flatnonzero(rank < limit) for limit in _SEARCHED):
            at = np.ix_(searched, searched)
            floor = 1e-6 * np.diag(np.sum(fitted.whitening[:, searched] ** 2, axis=0))
            ratios, axes = linalg.eigh(observed[at], expected[at] + floor)
            spare = float(self._spare_gain(ratios[-1], len(searched)))
            if spare > margin and ratios[-1] > _NO_SIGNAL:
                best, margin = np.eye(size)[:, searched] @ axes[:, -1:], spare
        if best is None:
            return False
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
        other._fit_remainder()
        ours, theirs = (own._fitted.log_likelihood(own._functions) for own in (self, other))
        if theirs > ours and not other.is_remainder_clear:
            vars(self).update(vars(other))

    def _fit_remainder(self) -> None:
        best = none = self._fitted.given(np.diag(0 * self.spectrum))
        if self._weights.any():
            best = none.given(np.diag(self._weights @ self._curves))
        for _ in range(_MOST_STEPS if self._curves.any() else 0):
            expected, observed = best.left_over(best.turned(self._functions)[0])
            excess, before = np.diag(observed - expected), self._weights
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
