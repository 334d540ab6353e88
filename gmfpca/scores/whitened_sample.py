"""Smooth principal components of a level's `Wishart` sample.

The loadings have a roughness penalty, whose weight is averaged over its own posterior. Functions
are columns of coordinates in `GlobalModel.smooth_basis`, where the penalty is diagonal.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from gmfpca.numerics.solver import spans
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.wishart import Wishart

_SMOOTHING = np.geomspace(1e-3, 1e3, 40)  # beside the range of the penalty's eigenvalues
_LEAST_SIGNAL = 0.02  # beside the noise: the smoothing needs some
NO_SIGNAL = 1e-4  # of a component that the user asked for, so that it keeps its direction


def component_gain(ratio: np.ndarray | float) -> np.ndarray:
    """Return a group's gain from a component that multiplies the noise's variance by ``ratio``."""
    ratio = np.maximum(ratio, 1)
    return (ratio - 1 - np.log(ratio)) / 2


class _Smoothed(NamedTuple):
    functions: np.ndarray
    freedom: np.ndarray
    penalty_weights: np.ndarray  # terms and outcomes x components x components, for these functions
    gain: float  # the size of the step


class WhitenedSample:
    """The sample, in the coordinates in which the noise and a ``known`` covariance are white."""

    def __init__(
        self, wishart: Wishart, sample: np.ndarray, known: np.ndarray, smoothers: list[Smoother]
    ) -> None:
        rest = wishart.whitening @ known @ wishart.whitening.T + np.diag(wishart.noise)
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(rest), lower=1)[0]
        self.wishart, self.smoothers, self._source = wishart, smoothers, sample
        self.whitening, self.sample = inverse @ wishart.whitening, inverse @ sample @ inverse.T
        self.deviance = np.trace(self.sample) - 2 * np.log(np.diag(inverse)).sum()

    def given(self, known: np.ndarray) -> "WhitenedSample":
        """Return the same sample beside another known covariance."""
        return WhitenedSample(self.wishart, self._source, known, self.smoothers)

    def root(self, functions: np.ndarray) -> np.ndarray:
        """Return a root of the likeliest covariance in the functions' span."""
        axes, ratios = self.turned(functions)
        return axes * np.sqrt(np.maximum(ratios - 1, NO_SIGNAL))

    def turned(self, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the principal axes of the functions' span, of white length one, and their t."""
        white, triangle = np.linalg.qr(self.whitening @ functions)
        ratios, turn = np.linalg.eigh(white.T @ self.sample @ white)
        return functions @ np.linalg.solve(triangle, turn[:, ::-1]), ratios[::-1]

    def log_likelihood(self, functions: np.ndarray) -> float:
        """Return that of one group, with the best covariance in the functions' span."""
        return float(component_gain(self.turned(functions)[1]).sum() - self.deviance / 2)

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
