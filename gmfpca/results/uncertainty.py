"""The errors of scores and linear predictors, with those of the estimated functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gmfpca.numerics.triangles import triangle_places

_LARGEST_TURN = 0.5  # the mean squared sine of a turn that the data do not determine at all
_FULL_REACH = 2.0  # a unit that has learnt half of what is typical bears all of the error


def score_sds(
    conditional: np.ndarray, eigenvalues: np.ndarray, basis: Mapping[str, Any] | None
) -> np.ndarray:
    """Return a level's SDs from its variances given the functions, units x components.

    A fit from ``basis["units"]`` scores a component also errs in what the scores are measured
    from and along. Each of ``basis["terms"]`` estimated functions shifts them, and every two
    eigenfunctions are turned into each other, the more so the nearer their eigenvalues. That
    error reaches a score as far as the data, and not the prior, determine it: by the covariance
    ``basis["learnt"]`` of a typical unit, or by less for a unit with far fewer data.
    """
    conditional = np.maximum(conditional, 0, dtype=float)
    if basis is None:
        return np.sqrt(conditional)
    products = np.outer(eigenvalues, eigenvalues) / basis["units"]
    # Estimated eigenvalues lie further apart than the true ones, by this much in the square.
    repelled = 2 * np.add.outer(eigenvalues, eigenvalues) ** 2 / basis["units"]
    gaps = np.maximum(np.subtract.outer(eigenvalues, eigenvalues) ** 2 - repelled, 0)
    turns = products / (gaps + products / _LARGEST_TURN) * (1 - np.eye(len(eigenvalues)))
    error = np.minimum(basis["terms"] / basis["units"] + turns @ eigenvalues / eigenvalues, 1)
    learnt = np.maximum(eigenvalues - conditional, 0)
    if "learnt" in basis:
        learnt = np.minimum(
            np.diag(np.reshape(basis["learnt"], turns.shape)).clip(0), _FULL_REACH * learnt
        )
    return np.sqrt(conditional + error * learnt)


def pair_products(functions: np.ndarray) -> np.ndarray:
    """Return the map from the upper triangle of the weights' covariance to pointwise variances."""
    first, second = np.triu_indices(len(functions))
    return functions[first] * functions[second] * np.where(first == second, 1, 2)[:, None]


def with_terms(covariance: np.ndarray, terms: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Return the triangles of ``terms * scores[component]``, from those of the scores."""
    first, second = np.triu_indices(len(component))
    places = triangle_places(component.max(initial=-1) + 1)[component[first], component[second]]
    return covariance[:, places] * terms[:, first] * terms[:, second]


def function_variance(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return curves x points: the variance that the functions' error gives a linear predictor."""
    outer = weights[:, :, None] * weights[:, None, :]
    return np.tensordot(outer, covariance, ([1, 2], [1, 2]))
