"""Multiple imputation of missing cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.offsets import offset_rows
from gmfpca.errors import InputError
from gmfpca.fitting.bouts import borrows, draw_cells, loans_for, rates_of
from gmfpca.fitting.categorical import draw_classes
from gmfpca.fitting.outcomes import block_and_model
from gmfpca.fitting.study import check_is_fit
from gmfpca.numerics.workers import Workers
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.fit import Fit
from gmfpca.results.joint import CompositeFit, JointFit, check_is_whole, fits_of
from gmfpca.scores.model import Block, GlobalModel
from gmfpca.scores.sites import Solved, settle

_CURVES_A_POOL = 1000  # enough donors for a close match, in a few megabytes


@dataclass(frozen=True)
class _Pool:
    """Clusters who lend each other stretches, with their posterior."""

    block: Block
    solved: Solved

    @classmethod
    def of(cls, block: Block, model: GlobalModel) -> "_Pool":
        return cls(block, settle(block, model))


@dataclass(frozen=True, repr=False, eq=False)
class _Imputations(Sequence[Any]):
    """Completed copies of the curves. Each is drawn when asked for, the same every time."""

    fit: Fit | JointFit
    model: GlobalModel
    pools: list[_Pool]
    seeds: list[np.random.SeedSequence]

    def __len__(self) -> int:
        return len(self.seeds)

    def __repr__(self) -> str:
        return f"{len(self)} imputations of {getattr(self.fit, 'curves', self.fit)!r}"

    def __getitem__(self, at: int | slice) -> Any:
        if isinstance(at, slice):
            return _Imputations(self.fit, self.model, self.pools, self.seeds[at])
        rng, fit = np.random.default_rng(self.seeds[at]), self.fit
        every = (
            [fit.curves] if isinstance(fit, CompositeFit) else [own.curves for own in fits_of(fit)]
        )
        values = [np.array(own.values) for own in every]
        for pool in self.pools:
            rows = pool.block[0].rows
            for whole, drawn in zip(
                values, self._drawn(pool, [own[rows] for own in values], rng), strict=True
            ):
                whole[rows] = drawn
        found = list(map(_completed, every, values))
        return (
            found[0] if isinstance(fit, Fit | CompositeFit) else dict(zip(fit, found, strict=True))
        )

    def _drawn(
        self, pool: _Pool, values: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Fill in the missing cells of a pool's values."""
        fit, rates = self.fit, rates_of(pool.block, pool.solved, rng)
        missing, loans, drawn = [np.isnan(own) for own in values], None, []
        if isinstance(fit, CategoricalFit):
            values[0][missing[0]] = draw_classes(fit, rates, values[0], rng)
            return values
        if isinstance(fit, CompositeFit):
            missing *= len(fit)
            if any(map(borrows, self.model.outcomes)):
                loans = list(loans_for(rates[0], ~missing[0], missing[0], rng))
        every = fits_of(fit), self.model.outcomes, pool.block, rates, missing
        for own, outcome, data, rate, wanted in zip(*every, strict=True):
            y, size = data.load(float)
            drawn.append(
                draw_cells(outcome, rate, y, np.broadcast_to(size, y.shape), wanted, rng, loans)
            )
            if own.offset is not None and not outcome.family.binned:  # y was read without it
                drawn[-1] += (offset_rows(own.offset, data.rows) * wanted)[wanted]
        if isinstance(fit, CompositeFit):
            drawn = [fit.merged(dict(zip(fit, drawn, strict=True)))]
        for cells, wanted, new in zip(values, missing, drawn, strict=False):
            cells[wanted] = new
        return values


def _completed(curves: Curves, values: np.ndarray) -> Curves:
    return Curves(
        values,
        curves.subject_columns,
        curves.visit_columns,
        grid=curves.grid,
        covariates=curves.covariates,
        time_of_day=curves.time_of_day,
        classes=curves.classes,
        **_sizes(curves),
    )


def _sizes(curves: Curves) -> dict[str, Any]:
    """Return the trials or exposure; as in `Fit.fitted`, a missing cell without any gets one."""
    sizes = {name: getattr(curves, name) for name in ("trials", "exposure")}
    for name, size in sizes.items():
        if size is not None and not np.all(size > 0):
            sizes[name] = np.where(np.isnan(curves.values) & ~(size > 0), 1, size)
    return sizes


def impute(fit: Fit | JointFit, n: int = 20, *, seed: Any = None) -> Sequence[Any]:
    """Draw the missing cells several times; observed cells are kept.

    Each imputation draws the scores from their posterior, and then the cells. Where the fit has
    an inflation, cells are drawn in stretches borrowed from similar curves, so they come in real
    bouts. Cells are taken to be missing at random, given the observed ones.

    Parameters
    ----------
    fit : Fit or JointFit
        From `fit`, `mfpca` or `predict`.
    n : int
        The number of imputations.
    seed : int, optional

    Returns
    -------
    sequence of Curves
        Each is made when it is asked for, so a loop holds one at a time. For several outcomes,
        each is a dict of `Curves` by name, drawn with the same scores.
    """
    check_is_fit(fits_of(fit)[0], "impute")
    check_is_whole(fit, "impute")
    seeds = seed_sequence(seed).spawn(whole_number(n, "n"))
    block, model = block_and_model(fit)
    n_clusters, n_pools = len(block[0].groups), max(len(block[0]) // _CURVES_A_POOL, 1)
    # Dealt in turn, so that every pool spans the study however its subjects are sorted.
    parts = [
        tuple(data.clusters(np.arange(k, n_clusters, n_pools)) for data in block)
        for k in range(min(n_pools, n_clusters))
    ]
    for k in (k for k, own in enumerate(model.outcomes) if borrows(own)):
        if any(np.isnan(part[k].load()[0]).all() for part in parts):
            whose = f" of {list(fit)[k]!r}" if isinstance(fit, JointFit) else ""
            raise InputError(
                f"There are no observed cells{whose} to borrow bouts from; give more curves."
            )
    with Workers() as workers:
        return _Imputations(fit, model, list(workers.map(_Pool.of, parts, model)), seeds)
