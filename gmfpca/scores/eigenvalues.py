"""The update of the levels' covariances that keeps their eigenfunctions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfpca.scores.model import LEAST_EIGENVALUE, GlobalModel
from gmfpca.scores.moments import LevelSums

LARGEST_EIGENVALUE = 25.0  # an SD of 5 on the link scale spans never to always
_RATIO_RANGE = (0.05, 10.0)  # of an eigenvalue's update: MacKay's overshoots from a poor start
GROWTH = 2.0, 1.0  # a round may take a variance v to 2 v + 1, or the exponential overflows


class Update(NamedTuple):
    """The next functions, and the size of the covariances' step."""

    fixed: np.ndarray
    loadings: tuple[np.ndarray, ...]
    gain: float  # of log likelihood
    freedom: float


class Eigenvalues:
    """The paper's step 4: MacKay's fixed point gives the variances of fixed eigenfunctions."""

    def __init__(self, first: GlobalModel) -> None:
        self.ranks = [len(own) for own in first.loadings]
        self.ceiling = max(LARGEST_EIGENVALUE, 2 * first.largest_eigenvalue())

    def update(self, model: GlobalModel, sums: Sequence[LevelSums]) -> Update:
        """Scale each component by its observed over its expected squares."""
        found, gain = [], 0.0
        for k, (loadings, own) in enumerate(zip(model.loadings, sums, strict=True)):
            excess, learnt = (np.sum(loadings @ m * loadings, 1) for m in (own.gradient, own.whole))
            old = model.variances(k)
            new = old * np.clip(1 + excess / np.maximum(learnt, 1e-9), *_RATIO_RANGE)
            new = np.clip(
                np.minimum(new, GROWTH[0] * old + GROWTH[1]), LEAST_EIGENVALUE, self.ceiling
            )
            found.append(loadings * np.sqrt(new / old)[:, None])
            gain += np.sum((learnt * (new / old - 1)) ** 2) / own.n_groups / 4
        return Update(model.fixed, tuple(found), gain, sum(self.ranks))
