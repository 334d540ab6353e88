"""The global model, with every function held as B-spline coefficients.

Where there are several outcomes, a function is their coefficients side by side. Where a level has
several terms, one of its components is their functions side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from gmfpca.families.record import Family
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.solver import spans
from gmfpca.numerics.splines import Smoother

LEAST_EIGENVALUE = 1e-6  # a component that starts at zero would stay there
# Beyond this a cell's log likelihood is too large for single precision to resolve its changes.
_LARGEST_SINGLE_COUNT = 5000

Block = tuple[Observations, ...]  # the same curves, for each outcome


def blocks_of(data: Block) -> list[Block]:
    """Cut the clusters into blocks, alike for every outcome."""
    if len(data) == 1:
        return [(own,) for own in data[0].blocks()]
    parts = max(data, key=lambda own: own.n_points).block_clusters()
    return [tuple(own.clusters(part) for own in data) for part in parts]


def working_precision(family: Family, data: Observations, inflation: float = 1.0) -> type:
    """Choose float32 for work on these cells, unless they or their trials are too large for it."""
    if not family.binned:
        return np.float64
    largest = data.largest(family.bounded) / min(inflation, 1)
    return np.float64 if largest > _LARGEST_SINGLE_COUNT else np.float32


@dataclass(frozen=True)
class Outcome:
    """How one outcome's cells arise from its linear predictor."""

    family: Family
    dispersion: Any  # theta, the Gaussian noise variance or the cutpoints; otherwise unused
    smoother: Smoother
    banded: Banded
    inflation: float = 1.0  # divides the cells' log likelihood
    centre: float = 0.0  # the link of the overall rate, toward which the mean is weakly drawn
    offset_varies: bool = False  # along a curve, so that its cells cannot be added up
    # How often its cells count, where other outcomes repeat them. That is then part of its
    # inflation, which its residuals cannot show, and which is held as it is given.
    overlap: float | None = None
    least_inflation: float = 0.0  # that single cells show

    @classmethod
    def of(
        cls,
        family: Family,
        dispersion: Any,
        smoother: Smoother,
        data: Observations,
        inflation: float = 1.0,
        centre: float = 0.0,
    ) -> "Outcome":
        """Prepare to pass over the points in view of ``data``."""
        real = working_precision(family, data, inflation)
        banded = Banded.of(smoother.design, real, data.columns)
        return cls(family, dispersion, smoother, banded, inflation, centre, data.offset_varies)

    @property
    def law(self) -> Family:
        """The family, with the link that it has at this dispersion."""
        return self.family.given(self.dispersion)


@dataclass(frozen=True)
class GlobalModel:
    """Everything that the curves share.

    A group's random functions are standard normal scores times its level's loadings.
    """

    outcomes: tuple[Outcome, ...]
    fixed: np.ndarray  # terms x splines
    loadings: tuple[np.ndarray, ...]  # for each level: scores x (terms x splines)

    @cached_property
    def banded(self) -> Banded:
        """All outcomes' splines."""
        return Banded.joined([own.banded for own in self.outcomes])

    @property
    def splines(self) -> list[slice]:
        """Where each outcome's splines stand."""
        return spans([own.banded.size for own in self.outcomes])

    @property
    def pairs(self) -> list[slice]:
        """Where each outcome's part of a band stands."""
        return spans([len(own.banded.first) for own in self.outcomes])

    def by_term(self, level: int) -> np.ndarray:
        """Return a level's loadings as scores x terms x splines."""
        loadings, size = self.loadings[level], self.fixed.shape[1]
        return loadings.reshape(len(loadings), loadings.shape[1] // size, size)

    def variances(self, level: int) -> np.ndarray:
        """Return the squared norm of each of a level's loadings."""
        metric = self.metric(self.by_term(level).shape[1])
        return np.sum((self.loadings[level] @ metric) ** 2, axis=1)

    def largest_eigenvalue(self) -> float:
        """Return that of any level's covariance."""
        terms = (self.by_term(k).shape[1] for k in range(len(self.loadings)))
        roots = [own @ self.metric(n) for own, n in zip(self.loadings, terms, strict=True)]
        return float(max((np.linalg.norm(own, 2) ** 2 for own in roots if len(own)), default=0))

    def compact(self, counts: Sequence[int]) -> "GlobalModel":
        """Return the same covariances with no more scores than splines, which is less work.

        So many leading scores at each level stay as near as they can to what they were.
        """
        found = []
        for loadings, count in zip(self.loadings, counts, strict=True):
            if len(loadings) > loadings.shape[1]:
                span, loadings = np.linalg.qr(loadings)
                left, _, turn = np.linalg.svd(span[:count])
                turn[:count] = left @ turn[:count]
                loadings = turn @ loadings
            found.append(loadings)
        return replace(self, loadings=tuple(found))

    def with_outcomes(self, **values: Any) -> "GlobalModel":
        """Set some fields of the outcomes, each to its own entry of a sequence."""
        rows = [dict(zip(values, own, strict=True)) for own in zip(*values.values(), strict=True)]
        pairs = zip(self.outcomes, rows, strict=True)
        return replace(self, outcomes=tuple(replace(own, **row) for own, row in pairs))

    def smooth_basis(self, n_terms: int) -> np.ndarray:
        """Return columns of coefficients for each term and outcome, from smooth to rough.

        They are orthonormal on an even grid.
        """
        smoothers = [own.smoother for own in self.outcomes] * n_terms
        return linalg.block_diag(*(s.to_coefficients * np.sqrt(len(s.design)) for s in smoothers))

    def metric(self, n_terms: int) -> np.ndarray:
        """Return what takes a level's loadings to coordinates whose length is their norm."""
        return linalg.block_diag(*[own.smoother.metric for own in self.outcomes] * n_terms)


def side_by_side(models: Sequence[GlobalModel]) -> GlobalModel:
    """Join the models of outcomes whose loadings stand for the same scores."""
    by_level = ([own.by_term(k) for own in models] for k in range(len(models[0].loadings)))
    return GlobalModel(
        tuple(outcome for own in models for outcome in own.outcomes),
        np.hstack([own.fixed for own in models]),
        tuple(np.hstack(list(np.concatenate(own, axis=2).swapaxes(0, 1))) for own in by_level),
    )
