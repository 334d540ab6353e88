"""The global model, with every function held as B-spline coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gmfpca.families.record import Family
from gmfpca.numerics.arrow import triangle_places
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations

LEAST_EIGENVALUE = 1e-6  # keeps the prior's precision finite
VANISHING_EIGENVALUE = 1e-4  # an SD of 0.01 on the link scale
# Beyond this a cell's log likelihood is too large for single precision to resolve its changes.
_LARGEST_SINGLE_COUNT = 5000


def working_precision(family: Family, data: Observations, inflation: float = 1.0) -> type:
    """Choose float32 for work on these cells, unless they or their trials are too large for it."""
    if not family.binned:
        return np.float64
    largest = data.largest(family.bounded) / min(inflation, 1)
    return np.float64 if largest > _LARGEST_SINGLE_COUNT else np.float32


@dataclass(frozen=True)
class GlobalModel:
    """Everything that the subjects share."""

    family: Family
    dispersion: Any  # theta, the Gaussian noise variance or the cutpoints; otherwise unused
    banded: Banded
    fixed: np.ndarray  # terms x splines
    loadings: np.ndarray  # components x splines, the subject level's first
    variances: np.ndarray  # components
    n_top: int  # the number of subject-level components
    inflation: float = 1.0  # divides the cells' log likelihood

    @property
    def law(self) -> Family:
        """The family, with the link that it has at this dispersion."""
        return self.family.given(self.dispersion)

    @property
    def levels(self) -> list[np.ndarray]:
        """The numbers of the subject level's components, and of the visit level's."""
        return np.split(np.arange(len(self.variances)), [self.n_top])

    @cached_property
    def _sandwich(self) -> np.ndarray:
        return self.banded.sandwich(self.loadings)

    @cached_property
    def _both_triangles(self) -> np.ndarray:
        return self._sandwich * np.bincount(triangle_places(len(self.loadings)).ravel())

    def hessians(self, bands: np.ndarray) -> np.ndarray:
        """Return the Hessians of curves' scores, curves x triangle, from bands of B'WB."""
        return (self._sandwich.T @ bands.astype(float).T).T

    def variance_bands(self, covariance: np.ndarray) -> np.ndarray:
        """Return the bands that give cells' variances, from the covariances of curves' scores."""
        return (self._both_triangles @ covariance.T).T

    def unit_counts(self, n_subjects: float, n_curves: float) -> np.ndarray:
        """Return the number of scores of each component."""
        return np.where(np.arange(len(self.variances)) < self.n_top, n_subjects, n_curves)
