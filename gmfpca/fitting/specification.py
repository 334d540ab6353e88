"""What goes into the steps, and what comes out: arrays and numbers, without labels."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gmfpca.decomposition.selection import Selection
from gmfpca.families.record import Family
from gmfpca.inference.survey import SampleDesign
from gmfpca.local.bins import Bins
from gmfpca.local.sweep import BinEstimates
from gmfpca.numerics.components import Components
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.conclusion import Contrasts, Errors, Scores
from gmfpca.scores.model import GlobalModel, Outcome


@dataclass(frozen=True)
class Specification:
    """Checked settings, which serve any resample or masking of the same curves."""

    family: Family
    grid: np.ndarray
    smoother: Smoother
    smoothing_group: np.ndarray
    contrasts: Contrasts
    level_names: list[str]
    selection: Selection
    weight: str
    bins: Bins | None  # None for curves that are on the link scale already
    engine: str
    refine: bool
    calibrate: bool
    survey: SampleDesign | None = None  # of the clusters in order; it serves the errors alone
    n_classes: int = 0  # of ordinal curves, though a resample may lack one


@dataclass(frozen=True)
class Start:
    """What steps 1 to 3 hand to step 4, in the unit in which ``data`` are read."""

    data: Observations
    outcome: Outcome
    fixed: np.ndarray  # terms x splines
    kept: list[Components]  # for each level; a function is its terms' side by side
    every: list[Components]  # with those that were not kept
    local: BinEstimates | None = None
    notes: list[str] = field(default_factory=list)


class LevelEstimate(NamedTuple):
    """A level's functions are rows, each its terms' values on the grid side by side."""

    functions: np.ndarray
    eigenvalues: np.ndarray
    initial_eigenvalues: np.ndarray  # step 3's variance along each function
    retained: float
    remainder: np.ndarray  # a root of its covariance
    norms: np.ndarray | None = None  # of the functions, squared, where they are parts of joint ones

    @classmethod
    def of(cls, components: Components) -> "LevelEstimate":
        """Return step 3's estimate."""
        functions, values = components.functions, components.eigenvalues
        return cls(functions, values, values, components.retained, functions[:0])

    def loadings(self, smoother: Smoother) -> np.ndarray:
        """Return a root of its whole covariance, as `GlobalModel` holds one."""
        root = np.vstack([self.functions * np.sqrt(self.eigenvalues)[:, None], self.remainder])
        n_terms = root.shape[1] // len(smoother.design)
        by_term = smoother.coefficients(root.reshape(-1, len(smoother.design)))
        return by_term.reshape(len(root), n_terms * smoother.splines.size)


@dataclass(frozen=True)
class Solution:
    """What the steps found for one outcome; curves stand cluster by cluster."""

    fixed: np.ndarray  # terms x splines
    levels: list[LevelEstimate]
    dispersion: Any
    inflation: float
    scores: Scores
    errors: Errors
    local: BinEstimates | None
    converged: bool
    diagnostics: dict[str, Any]
    notes: list[str]

    def model(self, specification: Specification, data: Observations) -> GlobalModel:
        """Return the global model, to score ``data`` with."""
        family, smoother = specification.family, specification.smoother
        outcome = Outcome.of(family, self.dispersion, smoother, data, self.inflation)
        loadings = tuple(level.loadings(smoother) for level in self.levels)
        return GlobalModel((outcome,), self.fixed, loadings)
