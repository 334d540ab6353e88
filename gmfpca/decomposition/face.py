"""Fast covariance estimation (FACE): a sandwich smoother, with pooled GCV, in spline space."""

import numpy as np
from scipy import linalg

from gmfpca.numerics.splines import Smoother

_LIGHT_PENALTY = 0.03  # of GCV's


def face(covariance: np.ndarray, outside: float, smoother: Smoother) -> np.ndarray:
    """Return the smoothed covariance S K S, in the smoother's coordinates.

    ``covariance`` is Q'KQ for the raw covariance K, and ``outside`` the rest of K's trace.
    """
    kept = smoother.shrinkage(np.diag(covariance), outside)
    return kept[:, None] * covariance * kept


def light_face(covariance: np.ndarray, outside: float, smoother: Smoother) -> np.ndarray:
    """Return the covariance less its white noise, smoothed lightly, to predict missing cells.

    Imputed cells are smoothed again in each round of EM. With `face` itself that compounds, and
    a weak component of curves with many gaps shrinks to nothing.
    """
    n_points, size = smoother.orthonormal.shape
    kept = smoother.shrinkage(np.diag(covariance), outside)
    kept = kept / (kept + _LIGHT_PENALTY * (1 - kept))
    signal = covariance - np.eye(size) * outside / max(n_points - size, 1)
    return kept[:, None] * signal * kept


def noise_variance(
    covariance: np.ndarray, outside: float, basis: np.ndarray, functions: np.ndarray
) -> float:
    """Return the raw variance in each direction that ``functions`` (a row each) do not span.

    ``basis`` is Q, and the rest as in `face`. Subtracting the functions' eigenvalues from the
    trace instead would count what smoothing took from them as noise.
    """
    n_points, size = basis.shape
    left = linalg.null_space(functions @ basis, rcond=1e-6) if len(functions) else np.eye(size)
    n_directions = n_points - size + left.shape[1]
    return max(np.trace(left.T @ covariance @ left) + outside, 0.0) / max(n_directions, 1)
