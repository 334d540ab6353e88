"""The posterior that every engine samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.solver import spans
from gmfpca.sampling.layout import Layout
from gmfpca.sampling.priors import Prior
from gmfpca.scores.model import Block, GlobalModel


@dataclass(frozen=True)
class Target:
    """Scores and eigenvalues are unknown; these are given."""

    data: Block  # survey weights, if any, average one
    # A level's loadings are its eigenfunctions, and then a root of its remainder's covariance.
    model: GlobalModel
    splines: tuple[np.ndarray, ...]  # for each outcome: the points in view x B-splines
    counts: list[int]  # each level's components
    eigenvalues: np.ndarray  # the fit's, as a start
    prior: Prior

    @cached_property
    def layout(self) -> Layout:
        """The scores' places."""
        return Layout(self.data[0].levels, list(map(len, self.model.loadings)), self.counts)

    @property
    def n_groups(self) -> np.ndarray:
        """The number of scores of each component."""
        return np.repeat(list(map(len, self.data[0].levels.groupings)), self.counts)

    def clusters(self, chosen: np.ndarray) -> "Target":
        """Return the target for some clusters alone."""
        return replace(self, data=tuple(own.clusters(chosen) for own in self.data))

    def model_at(self, eigenvalues: np.ndarray) -> GlobalModel:
        """Return the model whose scores are standard normal under these eigenvalues."""
        loadings = tuple(own.copy() for own in self.model.loadings)
        for own, at in zip(loadings, spans(self.counts), strict=True):
            own[: at.stop - at.start] *= np.sqrt(eigenvalues[at, None])
        return replace(self.model, loadings=loadings)

    def on_grid(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return rows of spline coefficients as functions, for each outcome."""
        pairs = zip(self.model.splines, self.splines, strict=True)
        return [coefficients[:, own] @ design.T for own, design in pairs]

    def functions(self, model: GlobalModel) -> list[np.ndarray]:
        """Return each outcome's functions x points, in the order of `Layout.weights`."""
        return self.on_grid(
            np.vstack([own.reshape(-1, model.banded.size) for own in model.loadings])
        )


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


# Receives a stored draw: its chain, its number among the stored, and each level's groups x scores.
Keep = Callable[[int, int, list[np.ndarray]], None]
