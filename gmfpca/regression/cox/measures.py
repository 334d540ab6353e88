"""How well a Cox model predicts: Harrell's concordance, the Brier score, and their folds."""

from collections.abc import Callable

import numpy as np

from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.workers import Workers
from gmfpca.regression.cox.baseline import Baseline, Risk
from gmfpca.regression.cox.risk_sets import RiskSets

_MAX_BRIER_TIMES = 500  # a midpoint rule on this many is exact to the digits shown
_HORIZON_SHARE = 0.9  # of the subjects have left; later, the few who remain would weigh a lot

# Fits on the first rows given; returns the second rows' risk, and the baseline.
Refit = Callable[[np.ndarray, np.ndarray], tuple[Risk, Baseline]]


def concordance(sets: RiskSets, risk: np.ndarray) -> float:
    """Return the share of comparable pairs in which the higher risk fails first.

    Equal risks count a half. Two events at one time are not comparable, and a subject censored
    at the time of an event outlives it. Pairs are compared within strata; without any comparable
    pair the result is NaN.
    """
    strata, order = Groups.sorting(np.unique(sets.stratum, return_inverse=True)[1])
    parts = np.split(order, strata.starts[1:-1])
    halves, pairs = np.sum([_agreement(sets.select(rows), risk[rows]) for rows in parts], axis=0)
    return float(halves / (2 * pairs)) if pairs else np.nan


def _running(weights: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(weights))


def _agreement(sets: RiskSets, risk: np.ndarray) -> tuple[float, float]:
    """Return twice the weight of the concordant pairs, and that of the comparable ones."""
    n, event = len(risk), sets.event
    lateness = 2 * np.unique(sets.time, return_inverse=True)[1] + ~event
    ranks, latest_first = np.unique(risk, return_inverse=True)[1], np.argsort(-lateness)
    outliving = n - np.searchsorted(np.sort(lateness), lateness[event], side="right")
    own, own_weight, weight, halves = ranks[event], sets.weight[event], sets.weight[latest_first], 0
    # Those who outlive an event are a prefix of latest_first, which the binary digits of its
    # length cut into aligned runs; all runs of one size are sorted and searched together.
    for bit in range(n.bit_length()):
        keys = (np.arange(n) >> bit) * n + ranks[latest_first]
        order, uses = np.argsort(keys), (outliving >> bit) & 1 == 1
        keys, total, run = keys[order], _running(weight[order]), (outliving[uses] >> bit) - 1
        wanted = run * n + own[uses]
        below, up_to = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, "right")
        halves += own_weight[uses] @ (total[below] + total[up_to] - 2 * total[run << bit])
    return halves, own_weight @ _running(weight)[outliving]


def _uncensored(sets: RiskSets, at: np.ndarray, side: str) -> np.ndarray:
    """Estimate the chance of no censoring through ("right") or before ("left") each time."""
    times, which = np.unique(sets.time, return_inverse=True)
    censored = np.bincount(which, sets.weight * ~sets.event)
    later = _running(np.bincount(which, sets.weight)[::-1])[-2::-1]
    staying = np.divide(later, later + censored, out=np.ones(len(times)), where=censored > 0)
    steps = np.append(1.0, np.cumprod(staying))
    return steps[np.searchsorted(times, at, side="right" if side == "right" else "left")]


def default_horizon(time: np.ndarray) -> float:
    """Return the time at which a tenth of the subjects remain."""
    return float(np.quantile(time, _HORIZON_SHARE, method="lower")) or float(time.max())


def brier_score(
    sets: RiskSets,
    risk: Risk,
    baseline: Baseline,
    horizon: float,
    rows: np.ndarray | slice = slice(None),
) -> float:
    """Return the squared error of the survival curves of ``rows``, averaged over [0, horizon].

    Subjects are weighted by the inverse chance of being uncensored, from all subjects' reverse
    Kaplan-Meier curve. The integral is exact up to 500 distinct times, else a midpoint rule.
    """
    edges = np.unique(np.concatenate([[0, horizon], sets.time[sets.time < horizon]]))
    if len(edges) > _MAX_BRIER_TIMES + 1:
        edges = np.linspace(0, horizon, _MAX_BRIER_TIMES + 1)
    times, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / horizon
    time, sampling = sets.time[rows], sets.weight[rows]
    failed_weight = sets.event[rows] / _uncensored(sets, time, "left")
    alive_weight = 1 / _uncensored(sets, times, "right")
    total = 0.0
    for part in row_slices(len(time), len(times), 1 << 16):
        survival = baseline.survival(risk.select(part), times)
        alive = time[part, None] > times
        weight = np.where(alive, alive_weight, failed_weight[part, None])
        total += sampling[part] @ (weight * (alive - survival) ** 2) @ widths
    return float(total / sampling.sum())


def assign_folds(event: np.ndarray, n_folds: int, seed: np.random.SeedSequence) -> np.ndarray:
    """Deal the subjects at random into folds with equal numbers of events."""
    shuffled = np.random.default_rng(seed).permutation(len(event))
    fold = np.empty(len(event), dtype=np.int64)
    fold[shuffled[np.argsort(~event[shuffled], kind="stable")]] = np.arange(len(event)) % n_folds
    return fold


def cross_validate(
    sets: RiskSets, refit: Refit, fold: np.ndarray, horizon: float, n_jobs: int | None
) -> np.ndarray:
    """Return each fold's concordance and Brier score under the fit to the others, folds x 2."""

    def score(number: int) -> list[float]:
        rows = np.flatnonzero(fold == number)
        risk, baseline = refit(np.flatnonzero(fold != number), rows)
        brier = brier_score(sets, risk, baseline, horizon, rows)
        return [concordance(sets.select(rows), risk.linear_predictor), brier]

    with Workers(n_jobs) as workers:
        return np.array(list(workers.map(score, range(fold.max() + 1))))
