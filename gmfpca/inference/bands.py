"""Multipliers that turn standard errors into pointwise and joint confidence bands."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from gmfpca.errors import InputError
from gmfpca.numerics.groups import row_slices
from gmfpca.spelling import option

_DRAWS = 10_000  # puts a 95% multiplier within about half a percent
# A group of three subjects has about 2, for which a joint band is fifty standard errors wide.
LEAST_FREEDOM = 2.5
_LEAST_EXCESS = 0.2  # a sandwich that agrees with the model may hide this share by chance
_NORMAL_FREEDOM = 1e12  # stands for infinity
_BISECTIONS = 30  # of a multiplier's logarithm
N_PLACES = 13  # every two hours of a day: who is observed changes slowly along the grid


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with R @ R.T the positive part of a symmetric matrix."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))


@lru_cache(2)
def _normal_draws(width: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_DRAWS, width)).astype(np.float32)


def _largest_error(root: np.ndarray, level: float) -> float:
    """Return the quantile of the largest standardised normal error, from a fixed set of draws."""
    se = np.linalg.norm(root, axis=1)
    standardised = root[se > 0] / se[se > 0, None]
    if standardised.shape[1] > len(standardised):
        standardised = covariance_root(standardised @ standardised.T)
    draws, standardised = _normal_draws(standardised.shape[1]), standardised.astype(np.float32)
    largest = np.zeros(_DRAWS, np.float32)
    for points in row_slices(len(standardised), _DRAWS, 1 << 18):
        errors = standardised[points] @ draws.T
        np.maximum(largest, np.abs(errors, out=errors).max(axis=0), out=largest)
    return float(np.quantile(largest, level))


def _studentised(normal: float, tail: float, freedom: np.ndarray, n_points: int) -> np.ndarray:
    """Return the multiplier that a t process exceeds as rarely as a normal one exceeds ``normal``.

    By Rice's formula a smooth process exceeds u either at its start or by crossing it. A normal
    one crosses in proportion to ``exp(-u**2 / 2)``. A t process, whose standard error dips here
    and there, does so in proportion to ``(1 + u**2 / freedom) ** ((1 - freedom) / 2)``.
    """
    crossings = max(tail - special.ndtr(-normal), 0) * np.exp(normal**2 / 2)
    low, high = -special.stdtrit(freedom, tail), -special.stdtrit(freedom, tail / n_points)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        rate = np.exp(np.log1p(middle**2 / freedom) * (1 - freedom) / 2)
        short = special.stdtr(freedom, -middle) + crossings * rate > tail
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


def band_multiplier(
    root: np.ndarray, level: float, joint: bool, degrees_of_freedom: Any = np.inf
) -> Any:
    """Return how many standard errors a band reaches to each side.

    ``root`` is points x rank, and ``root @ root.T`` the estimate's covariance. The degrees of
    freedom are one number or an array, which the result is shaped like. It is NaN where they are
    too few for a band.
    """
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(
            f"{option('level', level)}: give a probability between 0 and 1, such as 0.95."
        )
    tail, freedom = (1 - level) / 2, np.minimum(degrees_of_freedom, _NORMAL_FREEDOM)
    freedom = np.where(freedom >= LEAST_FREEDOM, freedom, np.nan)
    if not joint:
        return -special.stdtrit(freedom, tail)[()]
    return _studentised(_largest_error(root, level), tail, freedom, len(root))[()]


def places(n_points: int) -> np.ndarray:
    """Return the points at which degrees of freedom are worked out."""
    return np.unique(np.linspace(0, n_points - 1, N_PLACES).round().astype(int))


def interpolated(freedom: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate each row of degrees of freedom; the scarcer neighbour prevails."""
    return 1 / np.array([np.interp(wanted, known, row) for row in 1 / np.maximum(freedom, 1e-3)])


def along_grid(freedom: np.ndarray, n_points: int) -> np.ndarray:
    """Spread functions x `places` over every point."""
    return interpolated(freedom, places(n_points), np.arange(n_points))


def floored_freedom(freedom: np.ndarray, model: np.ndarray, robust: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom of the larger of a model's variance and a sandwich's.

    That cannot dip below the model's, so only a function's excess over it is uncertain.
    ``freedom`` is the sandwich's, functions x places; too few of them stay too few.
    """
    excess = np.maximum(1 - model / np.maximum(robust, model), _LEAST_EXCESS)[:, None]
    return np.where(freedom >= LEAST_FREEDOM, freedom / excess, freedom)


def withheld(se: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Blank the standard errors that have too few degrees of freedom to be used."""
    return np.where(freedom >= LEAST_FREEDOM, se, np.nan)


def scarcity_notes(names: Sequence[str], freedom: np.ndarray) -> list[str]:
    """Name the functions that lack all or part of a band; each has a row of ``freedom``."""
    shares = np.mean(np.reshape(freedom, (len(names), -1)) < LEAST_FREEDOM, axis=1)
    listed = [
        repr(name) + f" ({max(share, 0.01):.0%} of its points)" * bool(share < 1)
        for name, share in zip(names, shares, strict=True)
        if share
    ]
    note = (
        f"Too few subjects inform {', '.join(listed)} to support a test, so the standard errors "
        "and bands there are NaN. A band needs about four subjects' worth of information; merge "
        "rare categories, or remove the term."
    )
    return [note] if listed else []
