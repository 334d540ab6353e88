"""Step 3 on the local fits' linear predictors."""

import numpy as np

from gmfpca.decomposition.face import face
from gmfpca.decomposition.imputation import Effort, Imputer
from gmfpca.decomposition.multilevel import decompose
from gmfpca.decomposition.streaming import Projections
from gmfpca.numerics.components import Components
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.workers import Workers

_ROUNDING_SCALE = 1e-2  # local predictors are in single precision, and on the link scale
# Step 4 re-estimates the variances, so the imputation can be coarser than Gaussian curves need.
_EFFORT = Effort("Empty bins", explained=0.99, tolerance=3e-3, rounds=20)


def decompose_predictors(
    predictors: Projections, clusters: Groups, workers: Workers
) -> list[Components]:
    """Return every component of each level, from the random part of the local predictors.

    Where a curve has no observation in a bin, its predictor there is its groups' alone. Taken at
    face value that would flatten the curves' own eigenfunctions, so such bins count as missing.
    """
    n_curves, size = predictors.observed.shape
    no_effects = np.empty((n_curves, 0)), np.empty(0, int), np.empty((0, size))
    rough = predictors.rough()
    imputer = Imputer(predictors, clusters, *no_effects, rough, _ROUNDING_SCALE, workers)
    return decompose(imputer.covariances(imputer.run(_EFFORT)[0].guess), face)
