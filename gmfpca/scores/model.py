"""The global model, with every function held as B-spline coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.families import GAUSSIAN, Family

LEAST_EIGENVALUE = 1e-6
# Beyond this a cell's log likelihood is too large for single precision to resolve its changes.
_LARGEST_SINGLE_COUNT = 5000


def working_precision(family: Family, cells: np.ndarray) -> type:
    """Choose float32 for work on cells, unless the values or trials are too large for it."""
    largest = np.fmax.reduce(cells, axis=None)
    return np.float64 if family.code == GAUSSIAN or largest > _LARGEST_SINGLE_COUNT else np.float32


@dataclass(frozen=True)
class GlobalModel:
    """Everything that the subjects share."""

    family: Family
    dispersion: float  # theta, or the Gaussian noise variance; otherwise unused
    banded: Banded
    fixed: np.ndarray  # terms x splines
    loadings: np.ndarray  # components x splines, the subject level's first
    variances: np.ndarray  # components
    n_top: int  # the number of subject-level components

    @cached_property
    def sandwich(self) -> np.ndarray:
        """The map between a curve's band and its scores' Hessian or covariance."""
        return self.banded.sandwich(self.loadings)

    def unit_counts(self, n_subjects: int, n_curves: int) -> np.ndarray:
        """Return the number of scores of each component."""
        return np.where(np.arange(len(self.variances)) < self.n_top, n_subjects, n_curves)
