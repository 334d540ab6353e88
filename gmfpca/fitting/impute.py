"""Multiple imputation of missing cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.offsets import offset_rows
from gmfpca.errors import InputError
from gmfpca.fitting.bouts import borrows, draw_cells, drawn_rates
from gmfpca.fitting.study import check_is_fit, model_of, observations_of
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.sites import Solved, settle

_CURVES_A_POOL = 1000  # enough donors for a close match, in a few megabytes


@dataclass(frozen=True)
class _Pool:
    """Clusters who lend each other stretches, with their posterior."""

    data: Observations
    solved: Solved

    @classmethod
    def of(cls, data: Observations, model: GlobalModel) -> "_Pool":
        return cls(data, settle((data,), model))


@dataclass(frozen=True, repr=False, eq=False)
class _Imputations(Sequence[Curves]):
    """Completed copies of the curves. Each is drawn when asked for, the same every time."""

    fit: Fit
    model: GlobalModel
    pools: list[_Pool]
    seeds: list[np.random.SeedSequence]

    def __len__(self) -> int:
        return len(self.seeds)

    def __repr__(self) -> str:
        return f"{len(self)} imputations of {self.fit.curves!r}"

    @overload
    def __getitem__(self, at: int) -> Curves: ...
    @overload
    def __getitem__(self, at: slice) -> Sequence[Curves]: ...
    def __getitem__(self, at: int | slice) -> Curves | Sequence[Curves]:
        if isinstance(at, slice):
            return _Imputations(self.fit, self.model, self.pools, self.seeds[at])
        rng, curves = np.random.default_rng(self.seeds[at]), self.fit.curves
        values, outcome = np.array(curves.values), self.model.outcomes[0]
        for pool in self.pools:
            (y, size), own = pool.data.load(float), values[pool.data.rows]
            rate, missing = drawn_rates(pool.data, pool.solved, rng), np.isnan(own)
            own[missing] = draw_cells(
                outcome, rate, y, np.broadcast_to(size, y.shape), missing, rng
            )
            if self.fit.offset is not None and not outcome.family.binned:  # y was read without it
                own += missing * offset_rows(self.fit.offset, pool.data.rows)
            values[pool.data.rows] = own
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


def impute(fit: Fit, n: int = 20, *, seed: Any = None) -> Sequence[Curves]:
    """Draw the missing cells several times; observed cells are kept.

    Each imputation draws the scores from their posterior, and then the cells. Where the fit has
    an inflation, cells are drawn in stretches borrowed from similar curves, so they come in real
    bouts. Cells are taken to be missing at random, given the observed ones.

    Parameters
    ----------
    fit : Fit
        From `fit`, `mfpca` or `predict`.
    n : int
        The number of imputations.
    seed : int, optional

    Returns
    -------
    sequence of Curves
        Each is made when it is asked for, so a loop holds one at a time.
    """
    check_is_fit(fit, "impute")
    seeds = seed_sequence(seed).spawn(whole_number(n, "n"))
    data = observations_of(fit)
    model, n_pools = model_of(fit, data), max(len(data) // _CURVES_A_POOL, 1)
    # Dealt in turn, so that every pool spans the study however its subjects are sorted.
    parts = [
        data.clusters(np.arange(k, len(data.groups), n_pools))
        for k in range(min(n_pools, len(data.groups)))
    ]
    if borrows(model.outcomes[0]) and any(np.isnan(part.load()[0]).all() for part in parts):
        raise InputError("There are no observed cells to borrow bouts from; give more curves.")
    with Workers() as workers:
        return _Imputations(fit, model, list(workers.map(_Pool.of, parts, model)), seeds)
