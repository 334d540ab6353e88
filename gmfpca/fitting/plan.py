"""What goes into the steps, and what comes out: arrays and numbers, without labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.decomposition.multilevel import Basis
from gmfpca.decomposition.selection import Selection
from gmfpca.families.record import Family
from gmfpca.inference.survey import SampleDesign
from gmfpca.local.bins import Bins
from gmfpca.local.sweep import BinEstimates
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.scores.conclusion import Scores
from gmfpca.scores.model import GlobalModel, working_precision


@dataclass(frozen=True)
class Plan:
    """Checked settings, which serve any resample or masking of the same curves."""

    family: Family
    grid: np.ndarray
    smoother: Smoother
    smoothing_group: np.ndarray
    contrasts: np.ndarray  # functions x places x coefficients, for their degrees of freedom
    selection: Selection
    weight: str
    bins: Bins | None  # None for curves that are on the link scale already
    engine: str
    refine: bool
    calibrate: bool
    survey: SampleDesign | None = None  # of the subjects in order; it serves the errors alone
    n_classes: int = 0  # of ordinal curves, though a resample may lack one


@dataclass(frozen=True)
class Solution:
    """What the steps found; curves stand subject by subject."""

    fixed: np.ndarray  # terms x splines
    fixed_covariances: list[np.ndarray]  # estimates for the flattened coefficients
    fixed_freedom: np.ndarray  # functions x places, of the plan's contrasts
    basis: Basis  # the final eigenfunctions, with step 3's variance along each
    eigenvalues: np.ndarray
    dispersion: Any
    inflation: float
    scores: Scores
    function_covariance: np.ndarray | None  # points x functions x functions, given the scores
    local: BinEstimates | None
    converged: bool
    diagnostics: dict[str, Any]
    notes: list[str]

    def model(self, plan: Plan, data: Observations) -> GlobalModel:
        """Return the global model, to score ``data`` with."""
        return GlobalModel(
            plan.family,
            self.dispersion,
            Banded.of(plan.smoother.design, working_precision(plan.family, data, self.inflation)),
            self.fixed,
            plan.smoother.coefficients(self.basis.functions),
            self.eigenvalues,
            len(self.basis.subject),
            self.inflation,
        )
