"""Fast covariance estimation (FACE): a sandwich smoother, with pooled GCV, in spline space."""

import numpy as np

from gmfpca.numerics.splines import Smoother


def face(covariance: np.ndarray, outside: float, smoother: Smoother) -> np.ndarray:
    """Return the smoothed covariance S K S, in the smoother's coordinates.

    ``covariance`` is Q'KQ for the raw covariance K, and ``outside`` the rest of K's trace.
    """
    kept = smoother.shrinkage(np.diag(covariance), outside)
    return kept[:, None] * covariance * kept
