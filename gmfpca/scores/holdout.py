"""Held-out stretches of the curves, and how well they are predicted.

Neighbouring points are correlated, so single held-out cells would reward overfitting.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.model import Block, GlobalModel
from gmfpca.scores.sites import ROUGH, settle

_SEGMENTS = 48  # half-hours, on a day of minutes
_HIDDEN_SHARE = 0.2  # enough to tell models apart, while the rest stays like the whole


def without_cells(data: Observations, hidden: np.ndarray) -> Observations:
    """Also hide the flagged ones of each curve's equal segments."""
    n_points, n_segments = data.n_points, min(hidden.shape[1], data.n_points)
    hidden = hidden[:, np.arange(n_points) * n_segments // n_points]
    if data.hidden is not None:
        hidden |= data.hidden[:, data.segment]
    return replace(data, hidden=hidden, segment=np.arange(n_points))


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


def _block_losses(block: Block, model: GlobalModel, by_curve: bool) -> np.ndarray:
    """Return 2 x clusters: minus the log density of the hidden cells, and their number."""
    training, groups = tuple(map(hide_stretches, block)), block[0].groups
    codes = np.arange(len(block[0])) if by_curve else groups.codes
    solved, sums = settle(training, model, ROUGH), np.zeros((2, codes[-1] + 1))
    variances = solved.posterior.variance()
    for k, (data, part, outcome) in enumerate(zip(block, training, model.outcomes, strict=True)):
        assert part.hidden is not None and part.segment is not None
        y, size = data.load(outcome.banded.real)
        seen = ~np.isnan(np.atleast_3d(y)[:, :, 0])
        at = np.nonzero(part.hidden[:, part.segment] & seen)
        coefficients, bands = solved.predictor[:, model.splines[k]], variances[:, model.pairs[k]]
        mean, variance = outcome.banded.on_grid(coefficients, bands)
        rate = outcome.law.expected_rate(data.plus_offset(mean)[at], variance[at])
        sizes = np.broadcast_to(size, seen.shape)[at].astype(float)
        loss = -outcome.family.log_density(y[at].astype(float), rate, sizes, outcome.dispersion)
        weights = groups.row_weights[at[0]]
        sums += [np.bincount(codes[at[0]], weights * own, sums.shape[1]) for own in (loss, 1)]
    return sums


def cluster_losses(
    blocks: list[Any], model: GlobalModel, workers: Workers, by_curve: bool = False
) -> tuple[np.ndarray, float]:
    """Score the clusters without some stretches; return their losses there, and the cells in all.

    Each cell is predicted by its posterior mean on the response scale.
    """
    loss, cells = np.hstack(list(workers.map(_block_losses, blocks, model, by_curve)))
    return loss, max(cells.sum(), 1)
