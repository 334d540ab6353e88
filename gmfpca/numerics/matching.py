"""Pairing one set of eigenfunctions with another, whatever their signs and order."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def match(
    reference: np.ndarray, other: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair rows so that the squared cosines add up to the most.

    Returns the paired rows of ``reference``, those of ``other``, and each pair's signed cosine.
    """
    cosines = reference * weights @ other.T
    own, partner = linear_sum_assignment(cosines**2, maximize=True)
    return own, partner, cosines[own, partner]
