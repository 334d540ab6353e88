"""Held-out stretches of the curves, and how well they are predicted.

Neighbouring points are correlated, so single held-out cells would reward overfitting.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import ROUGH_GAIN, BlockSolver

_SEGMENTS = 48  # half-hours, on a day of minutes
_HIDDEN_SHARE = 0.2  # enough to tell models apart, while the rest stays like the whole


def hide_stretches(block: Observations) -> Observations:
    """Hide some of each curve's segments.

    The choice is a hash of the curve's values, so it depends on no label, row order or block.
    """
    n_segments = min(_SEGMENTS, block.n_points)
    cells = np.nan_to_num(block.load()[0], nan=-1).view(np.uint32).astype(np.uint64)
    cells = cells.reshape(len(block), -1)
    random = np.random.default_rng(1).integers(
        1 << 63, size=cells.shape[1] + n_segments, dtype=np.uint64
    )
    mixed = (cells @ random[n_segments:])[:, None] + random[:n_segments]
    for _ in range(3):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    segment = np.arange(block.n_points) * n_segments // block.n_points
    hidden = mixed < _HIDDEN_SHARE * 2.0**64
    return replace(
        block, hidden=hidden if block.hidden is None else hidden | block.hidden, segment=segment
    )


def _block_losses(block: Observations, model: GlobalModel) -> np.ndarray:
    """Return 2 x subjects: minus the log density of the hidden cells, and their number."""
    training = hide_stretches(block)
    now = BlockSolver(training, model).resume(None, ROUGH_GAIN)[0]
    assert training.hidden is not None and training.segment is not None
    y, size = block.load(model.banded.real)
    seen = ~np.isnan(np.atleast_3d(y)[:, :, 0])
    curve, point = np.nonzero(training.hidden[:, training.segment] & seen)
    coefficients = block.design @ model.fixed + now.posterior.mean @ model.loadings
    mean = np.hstack([coefficients[:, own.splines] @ own.design for own in model.banded.panels])
    bands = model.variance_bands(now.covariance).astype(y.dtype)
    variance = np.hstack([bands[:, panel.pairs] @ panel.products for panel in model.banded.panels])
    rate = model.law.expected_rate(mean[curve, point], np.maximum(variance[curve, point], 0))
    sizes = np.broadcast_to(size, seen.shape)[curve, point].astype(float)
    loss = -model.family.log_density(y[curve, point].astype(float), rate, sizes, model.dispersion)
    subject, n_subjects = block.groups.codes[curve], len(block.groups)
    sums = [np.bincount(subject, terms, n_subjects) for terms in (loss, None)]
    return np.array(sums) * block.groups.weights


def subject_losses(
    blocks: list[Any], model: GlobalModel, workers: Workers
) -> tuple[np.ndarray, float]:
    """Score the subjects without some stretches; return their losses there, and the cells in all.

    Each cell is predicted by its posterior mean on the response scale.
    """
    loss, cells = np.hstack(list(workers.map(_block_losses, blocks, model)))
    return loss, max(cells.sum(), 1)
