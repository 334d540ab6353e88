"""The negative binomial's dispersion: Newton steps in log theta on the expected log likelihood."""

import numpy as np
from scipy import special

from gmfpca.scores.posterior import Evaluated

LARGEST_DISPERSION = 1e4
_SMALLEST_DISPERSION = 1e-4


def dispersion_derivatives(y: np.ndarray, now: Evaluated) -> np.ndarray:
    """Return a block's first and second derivatives in theta."""
    theta, banded = now.model.dispersion, now.model.banded
    counts, repeats = np.unique(y[y > 0], return_counts=True)
    shifted = counts.astype(float) + theta
    softplus, mean = now.cells.logistic_sums.sum(axis=0)
    # B-splines sum to one, so the projections hold the plain sums of residuals and weights.
    residual = now.cells.gradient.sum()
    weight = now.cells.band.sum(axis=0, dtype=float) @ np.where(banded.first == banded.second, 1, 2)
    first = repeats @ (special.digamma(shifted) - special.digamma(theta))
    second = repeats @ (special.polygamma(1, shifted) - special.polygamma(1, theta))
    return np.array(
        [
            first - softplus - residual / theta,
            second + 2 * mean / theta + (residual - weight) / theta**2,
        ]
    )


def next_dispersion(theta: float, derivatives: np.ndarray) -> tuple[float, float]:
    """Return the updated theta, and the gain in log likelihood that the step promises."""
    slope = theta * derivatives[0]
    curvature = -(theta**2) * derivatives[1] - slope
    step = np.clip(slope / curvature, -1, 1) if curvature > 0 else np.sign(slope)
    new = float(np.clip(theta * np.exp(step), _SMALLEST_DISPERSION, LARGEST_DISPERSION))
    return new, float(slope * np.log(new / theta))
