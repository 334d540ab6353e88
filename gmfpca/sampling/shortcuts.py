"""Less work for the same posterior: sums of neighbouring cells, and a shorter remainder."""

from dataclasses import replace

import numpy as np

from gmfpca.numerics.banded import Banded
from gmfpca.sampling.approximation import ACCURACY
from gmfpca.sampling.target import Target
from gmfpca.scores.coarse import sample_of, summed_cells
from gmfpca.scores.model import working_precision
from gmfpca.scores.sites import SiteSolver, settle

# In posterior SDs, for the component that moves most: the Monte Carlo error of 400 draws.
_LARGEST_SHIFT = 0.05
# Of a direction's variance over that of the noise in which an average group shows it. Leaving it
# out shrinks no other score's SD by more than half of that.
_LEAST_INFORMATION = 0.02
_MOST_SUMS = 0.6  # of the cells, for sums to be worth their error
_CURVES_COMPARED, _GROUPS_COMPARED = 500, 50


def _some(target: Target) -> Target:
    return replace(target, data=sample_of(target.data, _CURVES_COMPARED, _GROUPS_COMPARED))


def with_informed_remainder(target: Target) -> Target:
    """Return the target without the directions of its remainders that the data hardly inform."""
    model, some, loadings = target.model, _some(target).data, []
    if target.layout.sizes == target.counts:
        return target
    solver = SiteSolver(some, target.model_at(target.eigenvalues))
    bands = solver.settle(ACCURACY).posterior.bands
    for level, count in enumerate(target.counts):
        terms, (kept, rest) = some[0].levels.terms[level], np.split(model.loadings[level], [count])
        by_pair = model.banded.dense(np.einsum("ca,cb,cp->abp", terms, terms, bands) / len(bands))
        precision = by_pair.swapaxes(1, 2).reshape(rest.shape[1], -1)
        precision *= target.layout.design.groupings[level].sizes.mean()
        information, directions = np.linalg.eigh(rest @ precision @ rest.T)
        loadings.append(np.vstack([kept, directions.T[information > _LEAST_INFORMATION] @ rest]))
    return replace(target, model=replace(model, loadings=tuple(loadings)))


def _summed(target: Target, k: int, starts: np.ndarray) -> Target:
    """Return the target on sums of an outcome's cells, with its functions averaged over each."""
    data, outcome = target.data[k], target.model.outcomes[k]
    parts = [summed_cells(block, starts, outcome) for block in data.blocks()]
    totals = np.concatenate([part.values for part in parts])
    sizes = np.concatenate([np.broadcast_to(np.asarray(p.size), p.values.shape[:2]) for p in parts])
    sums = data.holding(totals, sizes[:1].copy() if np.all(sizes == sizes[0]) else sizes)
    splines = (
        np.add.reduceat(target.splines[k], starts) / np.diff(starts, append=data.n_points)[:, None]
    )
    real = working_precision(outcome.family, sums, outcome.inflation)
    outcome = replace(outcome, banded=Banded.of(splines, real))

    def swapped(old: tuple, new: object) -> tuple:
        return (*old[:k], new, *old[k + 1 :])

    model = replace(target.model, outcomes=swapped(target.model.outcomes, outcome))
    cells, designs = swapped(target.data, sums), swapped(target.splines, splines)
    return replace(target, data=cells, model=model, splines=designs)


def _widest(some: Target, k: int) -> np.ndarray | None:
    """Return where the widest sums of an outcome start, unless only single cells will do."""
    n_points = some.data[k].n_points
    edges = np.append(some.model.outcomes[k].smoother.starts, n_points)
    exact, step = settle(some.data, some.model_at(some.eigenvalues)), 1.0
    variance = np.sum(exact.posterior.score_roots(some.counts) ** 2, axis=2)
    while (len(edges) - 1) / step < _MOST_SUMS * n_points:
        places = np.interp(np.arange(0, len(edges) - 1, step), np.arange(len(edges)), edges)
        starts = np.unique(places.astype(int))
        trial = _summed(some, k, starts)
        shift = settle(trial.data, trial.model_at(some.eigenvalues)).by_curve(some.counts)
        shift -= exact.by_curve(some.counts)
        if np.mean(shift**2 / variance, axis=0).max() < _LARGEST_SHIFT**2:
            return starts
        step *= 2 / 3
    return None


def on_sums(target: Target) -> tuple[Target, int]:
    """Return the target on the widest sums that leave the scores in place, and the greatest width.

    Widths are tried on evenly spread groups, by their approximate posteriors.
    """
    some, width = _some(target), 1
    for k, own in enumerate(some.model.outcomes):
        n_points, summable = some.data[k].n_points, own.family.binned and own.family.additive
        summable = summable and not own.offset_varies
        summable = summable and len(own.smoother.starts) < _MOST_SUMS * n_points
        if summable and (starts := _widest(some, k)) is not None:
            target = _summed(target, k, starts)
            width = max(width, int(np.diff(starts, append=n_points).max()))
    return target, width
