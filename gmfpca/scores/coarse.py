"""Step 4 on sums of neighbouring cells.

On a fine grid a spline hardly changes from one point to the next, so sums of a few cells have
nearly the likelihood of the cells. Most rounds can run on them, and the last few on the cells.
"""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.scores.model import GlobalModel, working_precision
from gmfpca.scores.problem import Problem


def summed_cells(block: Observations, starts: np.ndarray, model: GlobalModel) -> Observations:
    """Add up the cells from each start to the next."""
    family = model.family
    y, size = block.load(np.float32 if family.binned else float)
    parts = family.summands(y, model.dispersion), np.where(y == y, size, 0)
    totals, sizes = (np.add.reduceat(np.where(a == a, a, 0), starts, axis=1) for a in parts)
    totals = totals if family.binned else totals / np.maximum(sizes, 1)  # the normal form's mean
    sizes = sizes[:1].copy() if np.all(sizes == sizes[0]) else sizes
    return block.holding(totals, sizes)


def _summed(
    block: Observations, _: None, starts: np.ndarray, model: GlobalModel
) -> tuple[Observations, list[type]]:
    """Return the block of sums, and the precision that they need."""
    sums = summed_cells(block, starts, model)
    return sums, [working_precision(model.family, sums)]


def coarsened(
    problem: Problem, model: GlobalModel, dispersion_known: bool = False
) -> tuple[Problem, GlobalModel]:
    """Return the problem and the model on sums of cells, where that would save work.

    Gaussian sums lose what tells the noise variance, so they serve only where that is known.
    """
    design = problem.smoother.design
    n_points, stride = len(design), problem.smoother.stride
    summable = model.family.additive if model.family.binned else dispersion_known
    if stride == 1 or not summable:
        return problem, model
    starts = np.arange(0, n_points, stride)
    centres = (starts + np.append(starts[1:], n_points)) // 2
    blocks, reals = problem.workers.advance(_summed, problem.blocks, None, starts, model)
    banded = Banded.of(design, np.result_type(*reals).type, centres)
    return replace(problem, blocks=blocks), replace(model, banded=banded)
