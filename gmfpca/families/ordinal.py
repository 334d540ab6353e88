"""Ordered classes 0, 1, ..., with ``logit P(class > k) = predictor - cutpoints[k]``.

The cutpoints are the dispersion, and the rate is the expected class. A class's probability is a
product: that of lying above its lower cutpoint, that of lying below its upper one, and a term in
their gap alone. So each cutpoint is a logistic layer over the cells of the two classes beside it.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from gmfpca.families import binomial
from gmfpca.families.poisson import not_counts
from gmfpca.families.record import Dispersion, Family
from gmfpca.limits import MOST_CLASSES
from gmfpca.numerics.forms import LOGISTIC, CellSums
from gmfpca.spelling import either

_GAPS = (1e-6, 25.0)  # between cutpoints, from a class of one cell to one that holds nearly all
_REACH, _STEP = 40.0, 2.0**-8  # of the link's table, which is then good to 2e-6


def _counts(y: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """Give each cell a last axis that counts its class; a sum of cells has one already."""
    counts = np.equal.outer(y, np.arange(len(cutpoints) + 1)).astype(y.dtype)
    counts[y != y] = np.nan
    return counts


def _layers(y: np.ndarray, _: Any, cutpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.empty((len(cutpoints) + 1, *y.shape[:2]), y.dtype)
    for k, own in enumerate(counts):
        own[:] = y == k if y.ndim == 2 else np.fmax(y[:, :, k], 0)
    return counts[1:], counts[1:] + counts[:-1]


def _expected_class(at: Any, cutpoints: np.ndarray) -> Any:
    return sum(special.expit(at - cut) for cut in cutpoints.tolist())


@lru_cache(4)
def _link_table(cutpoints: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    at, cuts = np.arange(-_REACH, cutpoints[-1] + _REACH, _STEP), np.array(cutpoints)
    return np.log(_expected_class(at, cuts) / _expected_class(-at, -cuts)), at


def _link(rate: Any, cutpoints: np.ndarray) -> Any:
    """Interpolate on the log odds of the expected class, which are nearly linear in the link."""
    share = np.clip(np.asarray(rate, float) / len(cutpoints), 0, 1)
    return np.interp(special.logit(share), *_link_table(tuple(cutpoints)))


def _shares(above: list[np.ndarray]) -> np.ndarray:
    return np.maximum(-np.diff(np.stack(above, axis=-1), prepend=1, append=0), 0)


def _probabilities(mean: np.ndarray, variance: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    return _shares([binomial.FAMILY.expected_rate(mean - cut, variance) for cut in cutpoints])


def _log_shares(rate: Any, cutpoints: np.ndarray) -> np.ndarray:
    at, edges = _link(rate, cutpoints)[..., None], np.r_[-np.inf, cutpoints, np.inf]
    sides = special.log_expit(at - edges[:-1]) + special.log_expit(edges[1:] - at)
    return sides + np.log(-np.expm1(-np.diff(edges)))


def _log_density(y: Any, rate: Any, _: Any, cutpoints: np.ndarray) -> np.ndarray:
    summed = np.ndim(y) > np.ndim(rate) > 0
    counts = y if summed else _counts(np.asarray(y, float), cutpoints)
    return np.sum(counts * _log_shares(rate, cutpoints), axis=-1)


def _variance(rate: Any, _: Any, cutpoints: np.ndarray) -> np.ndarray:
    distance = np.arange(len(cutpoints) + 1) - np.asarray(rate)[..., None]
    return np.sum(np.exp(_log_shares(rate, cutpoints)) * distance**2, axis=-1)


def _draw(rng: np.random.Generator, rate: Any, _: Any, cutpoints: np.ndarray) -> np.ndarray:
    return np.searchsorted(cutpoints, rng.logistic(_link(rate, cutpoints)))


def _moved(rng: Any, y: np.ndarray, given: Any, wanted: Any, cutpoints: np.ndarray) -> np.ndarray:
    """Draw each cell's latent value within its class, and shift that."""
    edges, classes = np.r_[-np.inf, cutpoints, np.inf], np.nan_to_num(y).astype(int)
    before, after = _link(given, cutpoints), _link(wanted, cutpoints)
    rank = rng.uniform(*(special.expit(edges[classes + k] - before) for k in (0, 1)))
    return np.searchsorted(cutpoints, after + special.logit(rank))


def _pilot_sums(y: np.ndarray, _: Any, lag: int, weights: Any = None) -> np.ndarray:
    """Tabulate the classes of cells ``lag`` apart."""
    pairs = y[:, :-lag] * MOST_CLASSES + y[:, lag:]
    seen = pairs == pairs
    counted = None if weights is None else np.repeat(weights, seen.sum(axis=1))
    table = np.bincount(pairs[seen].astype(int), counted, MOST_CLASSES**2)
    return table.reshape(MOST_CLASSES, -1)


def _pilot(table: np.ndarray, n_classes: int) -> np.ndarray:
    """Estimate each gap from pairs of cells, free of the predictor that a pair shares.

    A pair lies above one cutpoint and below the next, or below the one and above the next, at odds
    whose log is their gap.
    """
    table = table + table.T + 1 / MOST_CLASSES**2
    odds = [table[k:, : k + 1].sum() / table[:k, k + 1 :].sum() for k in range(1, n_classes - 1)]
    return np.append(0, np.clip(np.log(odds), *_GAPS).cumsum())


def _derivatives(y: np.ndarray, cuts: np.ndarray, sums: CellSums, weights: Any = None) -> Any:
    """Return the expected log likelihood's gradient in the cutpoints, above their information."""
    counts = _layers(y, None, cuts)[0][:-1].sum(axis=2, dtype=float)
    between = counts.sum(axis=1) if weights is None else counts @ weights
    slope, to_gaps = 1 / np.expm1(np.diff(cuts)), np.diff(np.eye(len(cuts)), axis=0)
    residual, weight = sums.by_layer
    information = np.diag(weight) + to_gaps.T * (between * slope * (1 + slope)) @ to_gaps
    return np.vstack([between * slope @ to_gaps - residual, information])


def _covariance(derivatives: np.ndarray) -> np.ndarray:
    information = derivatives[1:]
    return np.linalg.inv(information + 1e-9 * np.eye(len(information)))  # a class can be absent


def _update(cutpoints: np.ndarray, derivatives: np.ndarray) -> tuple[np.ndarray, float]:
    """Take the gaps' part of a Newton step; a shift of all cutpoints is the mean's to make."""
    gaps, covariance = np.diff(cutpoints), _covariance(derivatives)
    step = np.diff(covariance @ derivatives[0])
    new = np.clip(np.clip(gaps + step, gaps / 3, gaps + 1), *_GAPS)
    spread = np.diff(np.diff(covariance, axis=0), axis=1)
    return np.append(0, new.cumsum()), float((new - gaps) @ np.linalg.solve(spread, new - gaps)) / 2


def _level_variance(derivatives: np.ndarray) -> float:
    """Return what the first cutpoint's variance gains because the gaps are unknown."""
    if len(derivatives) == 2:  # two classes have no gap
        return 0.0
    return max(float(_covariance(derivatives)[0, 0] - 1 / derivatives[1:].sum()), 0.0)


def _given(cutpoints: np.ndarray) -> Family:
    return replace(
        FAMILY,
        link=partial(_link, cutpoints=cutpoints),
        inverse_link=partial(_expected_class, cutpoints=cutpoints),
        expected_rate=lambda mean, variance: sum(
            binomial.FAMILY.expected_rate(mean - cut, variance) for cut in cutpoints
        ),
        highest_rate=len(cutpoints),
    )


def _needs_cutpoints(*_: Any) -> Any:
    raise TypeError("The ordinal link depends on the cutpoints; use Family.given.")


FAMILY: Family = Family(
    name="ordinal",
    link_name="logit",
    form=LOGISTIC,
    layers=_layers,
    in_form=lambda _, size, __, cutpoints: (size, -cutpoints.astype(size.dtype)[:, None, None]),
    summands=_counts,
    size_name=None,
    dispersion=Dispersion(
        pilot_sums=_pilot_sums,
        pilot=_pilot,
        derivatives=_derivatives,
        update=_update,
        level_variance=_level_variance,
    ),
    bind=_given,
    link=_needs_cutpoints,
    inverse_link=_needs_cutpoints,
    expected_rate=_needs_cutpoints,
    probabilities=_probabilities,
    variance=_variance,
    log_density=_log_density,
    draw=_draw,
    moved=_moved,
    invalid=lambda y, _: not_counts(y) | (y >= MOST_CLASSES),
    support=lambda: (
        f"classes must be whole numbers from 0 to at most {MOST_CLASSES - 1}; cut measurements "
        f"with {either('classify()', '--classify')}, and make codes for missing values missing"
    ),
    link_label="Log odds above class 0",
    response_label="Mean class",
    pymc_density=lambda pm, at, _, cutpoints: partial(
        pm.OrderedLogistic, eta=at, cutpoints=cutpoints, compute_p=False
    ),
)
