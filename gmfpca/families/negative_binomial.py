"""Counts with variance ``mean + mean**2 / theta``, and the log link."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gmfpca.families import poisson
from gmfpca.families.record import Dispersion
from gmfpca.numerics.forms import LOGISTIC, CellSums
from gmfpca.spelling import option

_SMALLEST_THETA, _LARGEST_THETA = 1e-4, 1e4  # above that, counts are Poisson in practice
_PILOT_RANGE = (0.01, 1e3)  # narrower, as the pilot is rough


def _in_form(total: Any, size: Any, count: Any, theta: float) -> tuple[Any, Any]:
    """Read a sum as ``total + count * theta`` trials, at log odds log(mean / (count * theta))."""
    shape = count * total.dtype.type(theta)
    return total + shape, np.log(np.where(shape > 0, size, 1) / np.where(shape > 0, shape, 1))


def _log_density(y: Any, rate: Any, size: Any, theta: float) -> np.ndarray:
    odds = size * rate / theta
    constant = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
    return constant + special.xlogy(y, odds) - (y + theta) * np.log1p(odds)


def _pilot_sums(y: np.ndarray, size: np.ndarray, lag: int, weights: Any = None) -> np.ndarray:
    """Add up products of counts ``lag`` apart, and their squared differences beyond Poisson's."""
    a, b = y[:, :-lag].astype(float), y[:, lag:].astype(float)
    ratio = size[:, lag:].astype(float) / size[:, :-lag]
    # At a common rate each term has mean (product of the two means) / theta.
    excess = np.nansum(a * (a - 1) * ratio + b * (b - 1) / ratio - 2 * a * b, axis=1) / 2
    sums = np.array([np.nansum(a * b, axis=1), excess])
    return sums.sum(axis=1) if weights is None else sums @ weights


def _pilot(sums: np.ndarray, _: int) -> float:
    return float(np.clip(sums[0] / sums[1] if sums[1] > 0 else np.inf, *_PILOT_RANGE))


def _tally(y: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positive counts, and the cells that hold each."""
    positive = y > 0
    if weights is None:
        return np.unique(y[positive], return_counts=True)
    codes, counts = pd.factorize(y[positive])
    return counts, np.bincount(codes, np.repeat(weights, positive.sum(axis=1)), len(counts))


def _derivatives(y: np.ndarray, theta: float, sums: CellSums, weights: Any = None) -> np.ndarray:
    """Return the expected log likelihood's first and second derivatives in theta."""
    counts, repeats = _tally(y, weights)
    shifted = counts.astype(float) + theta
    first = repeats @ (special.digamma(shifted) - special.digamma(theta))
    second = repeats @ (special.polygamma(1, shifted) - special.polygamma(1, theta))
    first -= sums.softplus + sums.residual / theta
    second += 2 * sums.logistic / theta + (sums.residual - sums.weight) / theta**2
    return np.array([first, second])


def _update(theta: float, derivatives: np.ndarray) -> tuple[float, float]:
    """Take a Newton step of at most one in log theta."""
    slope = theta * derivatives[0]
    curvature = -(theta**2) * derivatives[1] - slope
    step = np.clip(slope / curvature, -1, 1) if curvature > 0 else np.sign(slope)
    new = float(np.clip(theta * np.exp(step), _SMALLEST_THETA, _LARGEST_THETA))
    return new, float(slope * np.log(new / theta))


def _notes(theta: float) -> list[str]:
    note = f"The counts show no overdispersion; {option('family', 'poisson')} fits them as well."
    return [note] if theta >= _LARGEST_THETA else []


FAMILY = replace(
    poisson.FAMILY,
    name="negative_binomial",
    form=LOGISTIC,
    in_form=_in_form,
    additive=False,
    dispersion=Dispersion(
        pilot_sums=_pilot_sums,
        pilot=_pilot,
        derivatives=_derivatives,
        update=_update,
        notes=_notes,
        limit=(poisson.FAMILY, lambda mean: _LARGEST_THETA * max(mean, 1)),
        description="Dispersion theta {:.4g} (variance = mean + mean^2 / theta)",
    ),
    variance=lambda rate, size, theta: size * rate * (1 + size * rate / theta),
    log_density=_log_density,
    draw=lambda rng, rate, size, theta: rng.poisson(rng.gamma(theta, size * rate / theta)),
    pymc_density=lambda pm, at, size, theta: partial(
        pm.NegativeBinomial, mu=pm.math.exp(at + np.log(size)), alpha=theta
    ),
)
