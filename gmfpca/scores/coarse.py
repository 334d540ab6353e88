"""Less data for the early rounds: sums of neighbouring cells, and a sample of the curves.

On a fine grid a spline hardly changes from one point to the next, so sums of a few cells have
nearly the likelihood of the cells. Most rounds can run on them, and the last few on the cells.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.scores.model import Block, GlobalModel, Outcome, working_precision

_GROWTH = 4
_SAMPLE_GROUPS = 100  # of the level that is sampled


def summed_cells(block: Observations, starts: np.ndarray, outcome: Outcome) -> Observations:
    """Add up the cells from each start to the next."""
    family = outcome.family
    y, size = block.load(np.float32 if family.binned else float)
    parts = family.summands(y, outcome.dispersion), np.where(y == y, size, 0)
    totals, sizes = (np.add.reduceat(np.where(a == a, a, 0), starts, axis=1) for a in parts)
    totals = totals if family.binned else totals / np.maximum(sizes, 1)  # the normal form's mean
    return block.holding(totals, sizes[:1].copy() if np.all(sizes == sizes[0]) else sizes)


def _summed(
    block: Block, _: None, starts: dict[int, np.ndarray], model: GlobalModel
) -> tuple[Block, np.ndarray]:
    """Return the block of sums, and which outcomes need double precision."""
    sums = tuple(
        summed_cells(own, starts[k], model.outcomes[k]) if k in starts else own
        for k, own in enumerate(block)
    )
    pairs = zip(model.outcomes, sums, strict=True)
    return sums, np.array([working_precision(a.family, b) is np.float64 for a, b in pairs])


def coarsened(
    blocks: list[Any], model: GlobalModel, workers: Workers, dispersion_known: bool = False
) -> tuple[list[Any], GlobalModel]:
    """Return the blocks and the model on sums of cells, where that would save work.

    Gaussian sums lose what tells the noise variance, so they serve only where that is known.
    """
    starts = {
        k: own.smoother.starts
        for k, own in enumerate(model.outcomes)
        if len(own.smoother.starts) < len(own.smoother.design)
        and not own.offset_varies
        and (own.family.additive if own.family.binned else dispersion_known)
    }
    if not starts:
        return blocks, model
    blocks, double = workers.advance(_summed, blocks, None, starts, model)
    banded = [own.banded for own in model.outcomes]
    for k, own in starts.items():
        design = model.outcomes[k].smoother.design
        centres = (own + np.append(own[1:], len(design))) // 2
        banded[k] = Banded.of(design, np.float64 if double[k] else np.float32, centres)
    return blocks, model.with_outcomes(banded=banded)


def sample_of(data: Block, n_curves: int, n_groups: int = _SAMPLE_GROUPS) -> Block:
    """Return evenly spread groups with about that many curves, or ``data`` if it is not far larger.

    They are the groups of the coarsest level that has enough.
    """
    levels = sorted(data[0].levels.groupings, key=len)
    groups = next((own for own in levels if len(own) >= 2 * n_groups), levels[-1])
    if (step := min(len(data[0]) // n_curves, len(groups) // n_groups)) < 2:
        return data
    step += step % 7 == 0  # or the sample would hold one day of the week
    return tuple(own.curves(groups.codes % step == step // 2) for own in data)


def growing_samples(data: Block, n_curves: int) -> Iterator[Block]:
    """Yield a sample of about that many curves, ever larger ones, and last ``data`` itself."""
    last = 0
    while (sample := sample_of(data, n_curves)) is not data:
        if len(sample[0]) > 2 * last:
            yield sample
        n_curves, last = _GROWTH * n_curves, len(sample[0])
    yield data
