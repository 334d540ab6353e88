"""Scores of every level: best linear unbiased predictions from the observed cells."""

from collections.abc import Sequence

import numpy as np

from gmfpca.decomposition.prediction import Prediction
from gmfpca.numerics.components import Components
from gmfpca.numerics.design import Design
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.solver import spans
from gmfpca.numerics.workers import Workers
from gmfpca.structured.missing import Gaps

# Noiseless curves are given this share of their variance as noise, which keeps the equations well
# conditioned and is too small to show in the scores.
_LEAST_NOISE = 1e-9
_PATIENCE = 30  # the scores are solved only once, so exact SDs may take that many seconds


def _project(rows: slice, values: np.ndarray, mean: np.ndarray, basis: np.ndarray) -> np.ndarray:
    centred = values[rows] - mean
    centred[np.isnan(centred)] = 0
    return centred @ basis


def predict_scores(
    values: np.ndarray,
    gaps: Gaps,
    mean: np.ndarray,
    levels: Sequence[Components],
    noise: float,
    design: Design,
    workers: Workers,
) -> tuple[list[tuple[np.ndarray, np.ndarray]], bool]:
    """Return each level's scores and their SDs, groups x components, and whether SDs are exact."""
    sizes, scales = list(map(len, levels)), np.sqrt(np.hstack([own.eigenvalues for own in levels]))
    loadings = np.ascontiguousarray(np.vstack([own.functions for own in levels]).T * scales)
    noise = max(noise, _LEAST_NOISE * float(np.sum(loadings**2)))
    slices = row_slices(len(values), len(mean), 1 << 22)
    products = np.vstack(list(workers.map(_project, slices, values, mean, loadings / noise)))
    prediction = Prediction(
        design, sizes, gaps.kind, gaps.grams(loadings / np.sqrt(noise)), _PATIENCE
    )
    scores, distinct = prediction.means(products) * scales, prediction.distinct()
    sds = np.empty((len(distinct), len(scales)))
    for some in row_slices(len(distinct), len(scales) ** 2):
        roots = prediction.errors(distinct.first[some], np.diag(scales))
        sds[some] = np.linalg.norm(np.hstack(roots), axis=1)
    tables = [
        (scores[groups.first, at], sds[distinct.codes[groups.first], at])
        for groups, at in zip(design.groupings, spans(sizes), strict=True)
    ]
    return tables, prediction.factored.exact
