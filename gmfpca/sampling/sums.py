"""Sampling on sums of neighbouring cells, where those hold all that the cells say of the scores."""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.sampling.target import Target
from gmfpca.scores.coarse import summed_cells
from gmfpca.scores.model import working_precision

# In posterior SDs, for the component that moves most: the Monte Carlo error of 400 draws.
_LARGEST_SHIFT = 0.05
_CURVES_COMPARED = 500


def _summed(target: Target, data: Observations, design: np.ndarray, width: int) -> Target:
    """Return the target for these curves, with the functions averaged over each sum."""
    model, starts = target.model, np.arange(0, data.n_points, width)
    counts = np.diff(starts, append=data.n_points)
    parts = [summed_cells(block, starts, model) for block in data.blocks()]
    totals = np.concatenate([part.values for part in parts])
    sizes = np.concatenate([np.broadcast_to(np.asarray(p.size), p.values.shape[:2]) for p in parts])
    sizes = sizes[:1].copy() if np.all(sizes == sizes[0]) else data.to_input_order(sizes)
    rows = data.input_ranks
    sums = Observations(
        data.to_input_order(totals), sizes, rows, data.groups, data.design, data.levels
    )

    def averaged(functions: np.ndarray) -> np.ndarray:
        return np.add.reduceat(functions, starts, axis=1) / counts

    real = working_precision(model.family, sums, model.inflation)
    model = replace(model, banded=Banded.of(averaged(design.T).T, real))
    return Target(sums, model, averaged(target.fixed), averaged(target.loadings), target.prior)


def on_sums(target: Target, smoother: Smoother) -> tuple[Target, int]:
    """Return the target on the widest sums that leave the scores in place, and their width.

    Widths are tried on evenly spread subjects, by their approximate posteriors.
    """
    data, width = target.data, smoother.stride
    if width == 1:
        return target, 1
    some = data.clusters(np.arange(0, len(data.groups), -(-len(data) // _CURVES_COMPARED)))
    exact = target.model.settle(some)
    counts = exact.posterior.sizes
    variance = np.sum(exact.posterior.score_roots(counts) ** 2, axis=2)
    while width > 1:
        trial = _summed(target, some, smoother.design, width)
        shift = trial.model.settle(trial.data).by_curve(counts) - exact.by_curve(counts)
        if np.mean(shift**2 / variance, axis=0).max() < _LARGEST_SHIFT**2:
            return _summed(target, data, smoother.design, width), width
        width = 2 * width // 3
    return target, 1
