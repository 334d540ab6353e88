"""Held-out stretches of the curves, and how well they are predicted.

Neighbouring points are correlated, so single held-out cells would reward overfitting.
"""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.observations import Observations
from gmfpca.scores.posterior import Evaluated

_SEGMENTS = 48  # half-hours, on a day of minutes


def hide_stretches(block: Observations, share: float, seed: int = 0) -> Observations:
    """Hide about that share of each curve's segments.

    The choice is a hash of the curve's values, so it depends on no label, row order or block.
    """
    n_segments = min(_SEGMENTS, block.n_points)
    random = np.random.default_rng(seed).integers(
        1 << 63, size=block.n_points + n_segments, dtype=np.uint64
    )
    cells = np.nan_to_num(block.load()[0], nan=-1).view(np.uint32).astype(np.uint64)
    mixed = (cells @ random[n_segments:])[:, None] + random[:n_segments]
    for _ in range(3):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    segment = np.arange(block.n_points) * n_segments // block.n_points
    hidden = mixed < share * 2.0**64
    return replace(
        block, hidden=hidden if block.hidden is None else hidden | block.hidden, segment=segment
    )


def held_out_loss(
    block: Observations, training: Observations, now: Evaluated, design: np.ndarray
) -> np.ndarray:
    """Return 2 x subjects: minus the log density of what ``training`` hides, and their number.

    Each cell is scored at its posterior mean on the response scale.
    """
    model = now.model
    assert training.hidden is not None and training.segment is not None
    y, size = block.load(model.banded.real)
    curve, point = np.nonzero(training.hidden[:, training.segment] & (y == y))
    mean = (block.design @ model.fixed + now.posterior.mean @ model.loadings) @ design.T
    bands = model.variance_bands(now.covariance).astype(y.dtype)
    variance = np.hstack([bands[:, panel.pairs] @ panel.products for panel in model.banded.panels])
    rate = model.family.expected_rate(mean[curve, point], np.maximum(variance[curve, point], 0))
    sizes = np.broadcast_to(size, y.shape)[curve, point].astype(float)
    loss = -model.family.log_density(y[curve, point].astype(float), rate, sizes, model.dispersion)
    subject, n_subjects = block.groups.codes[curve], len(block.groups)
    return np.array([np.bincount(subject, weights, n_subjects) for weights in (loss, None)])
