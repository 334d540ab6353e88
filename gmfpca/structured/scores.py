"""Scores of every level: best linear unbiased predictions from the observed cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.components import Components
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.workers import Workers
from gmfpca.structured.equations import solve
from gmfpca.structured.evidence import Evidence, Factor, Posterior, spans
from gmfpca.structured.missing import Gaps

_LEAST_NOISE = 1e-9  # the share in `least_noise`: too small to show in the scores


class Scores(NamedTuple):
    """One level's predictions, groups x components."""

    mean: np.ndarray
    sd: np.ndarray


def loadings(levels: Sequence[Components]) -> np.ndarray:
    """Return points x components of all levels: eigenfunctions times their scores' SD."""
    return np.ascontiguousarray(
        np.hstack([level.functions.T * np.sqrt(level.eigenvalues) for level in levels])
    )


def least_noise(functions: np.ndarray, share: float) -> float:
    """Return the noise variance at which a curve fixes its scores to that share of their variance.

    Noiseless curves are given this much, which keeps the equations well conditioned.
    """
    return share * float(np.sum(functions**2)) or 1.0


def _project(rows: slice, values: np.ndarray, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    centred = values[rows] - mean
    centred[np.isnan(centred)] = 0
    return centred @ basis


def project(
    values: np.ndarray, mean: np.ndarray, basis: np.ndarray, workers: Workers
) -> np.ndarray:
    """Return ``(values - mean) @ basis`` over the observed cells."""
    slices = row_slices(len(values), len(mean), 1 << 22)
    return np.vstack(list(workers.map(_project, slices, values, mean, basis)))


def solve_levels(
    evidence: Evidence, levels: Sequence[Components], groupings: Sequence[np.ndarray]
) -> Posterior:
    """Return each curve's whitened scores; the last level is the curves' own."""
    pairs = zip(groupings, levels[:-1], strict=True)
    factors = [Factor(codes, len(level)) for codes, level in pairs if len(level)]
    return solve(evidence, [*factors, Factor(np.arange(len(evidence.linear)), len(levels[-1]))])


def _by_level(
    posterior: Posterior, levels: Sequence[Components], groupings: Sequence[np.ndarray]
) -> list[Scores]:
    """Cut the curves' whitened scores into a table for each level, on the data's scale."""
    codes = [*groupings, np.arange(len(posterior.mean))]
    factors = [Factor(grouping, len(level)) for grouping, level in zip(codes, levels, strict=True)]
    tables = []
    for factor, span, level in zip(factors, spans(factors), levels, strict=True):
        first, scale = np.unique(factor.codes, return_index=True)[1], np.sqrt(level.eigenvalues)
        sd = np.sqrt(np.maximum(posterior.variance[first, span], 0))
        tables.append(Scores(posterior.mean[first, span] * scale, sd * scale))
    return tables


def predict_scores(
    values: np.ndarray,
    gaps: Gaps,
    mean: np.ndarray,
    levels: Sequence[Components],
    noise: float,
    groupings: Sequence[np.ndarray],
    workers: Workers,
) -> tuple[list[Scores], bool]:
    """Return each level's scores, and whether their SDs are exact."""
    functions = loadings(levels)
    noise = max(noise, least_noise(functions, _LEAST_NOISE))
    functions /= np.sqrt(noise)
    linear = project(values, mean, functions, workers) / np.sqrt(noise)
    evidence = Evidence.of_kinds(gaps.grams(functions), gaps.kind, linear)
    posterior = solve_levels(evidence, levels, groupings)
    return _by_level(posterior, levels, groupings), posterior.exact
