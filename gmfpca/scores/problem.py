"""What stays the same through step 4."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.scores.model import GlobalModel

NEAR_CERTAIN = 6.0  # a depth at which an outcome is 400 times rarer than overall
# A weak normal prior on each spline coefficient: finite effects where an outcome never occurs.
_RIDGE = 20.0**-2
_LARGEST_EIGENVALUE = 25.0  # an SD of 5 on the link scale spans never to always
_PART_CURVES, _PART_SUBJECTS = 4000, 400  # enough for a start, a guard or a small correction


def _counts(block: Observations) -> tuple[float, float]:
    return block.groups.counts


def ceiling_for(first: GlobalModel) -> float:
    """Return the bound on the eigenvalues of a model that starts as ``first``."""
    return max(_LARGEST_EIGENVALUE, 2 * first.variances.max(initial=0))


@dataclass(frozen=True)
class Problem:
    """The data on the workers, and how its fixed effects are smoothed."""

    blocks: list[Any]
    workers: Workers
    smoother: Smoother
    smoothing_group: np.ndarray  # terms: those with one number share a penalty
    level: float  # the link of the overall rate, toward which the mean is weakly drawn
    n_subjects: float  # in a survey, the effective numbers
    n_curves: float
    calibrate: bool  # whether to estimate the inflation, and the errors of the functions
    ceiling: float  # of the eigenvalues; see `ceiling_for`
    inflation_known: bool = False  # found beforehand, and not to be updated
    white_noise: float = 0.0  # of Gaussian curves: the variance that no spline can follow
    skew: np.ndarray | float = 0.0  # from `skew_correction`, once the components are final

    def part(self) -> "Problem":
        """Return evenly spread blocks of a large problem, or the whole of a small one."""
        shares = (
            self.n_curves / _PART_CURVES,
            self.n_subjects / _PART_SUBJECTS,
            len(self.blocks) / 4,
        )
        if (step := int(min(shares))) < 2:
            return self
        blocks = self.blocks[step // 2 :: step]
        n_subjects, n_curves = add_up(self.workers.map(_counts, blocks))
        return replace(self, blocks=blocks, n_subjects=n_subjects, n_curves=n_curves)

    def depth(self, model: GlobalModel) -> float:
        """Return how far the mean strays from the overall level, toward a certain outcome."""
        if not model.family.binned:
            return 0.0
        away = self.smoother.design @ model.fixed[0] - self.level
        return float(np.max(np.abs(away) if model.family.bounded else -away))

    def ridge(self, n_functions: int) -> tuple[np.ndarray, float]:
        """Return the centre and precision of the coefficients' weak prior."""
        centre = np.zeros((n_functions, self.smoother.splines.size))
        centre[0] = self.level
        return centre, _RIDGE
