"""Multiple imputation of missing cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from gmfpca.arguments import seed_sequence, whole_number
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.fitting.bouts import borrows, draw_cells
from gmfpca.fitting.study import check_is_fit, model_of, observations
from gmfpca.numerics.arrow import Arrow
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit, fixed_functions_of, loadings_of
from gmfpca.scores.model import GlobalModel
from gmfpca.scores.posterior import settle

_CURVES_A_POOL = 1000  # enough donors for a close match, in a few megabytes


@dataclass(frozen=True)
class _Pool:
    """Subjects who lend each other stretches, with their scores' posterior."""

    data: Observations
    mean: np.ndarray
    arrow: Arrow

    @classmethod
    def of(cls, data: Observations, model: GlobalModel) -> "_Pool":
        now = settle(data, None, model)[0]
        return cls(data, now.posterior.mean, now.arrow)

    def draw_scores(self, rng: np.random.Generator) -> np.ndarray:
        groups, n_top = self.arrow.groups, self.arrow.n_top
        white = rng.standard_normal(self.mean.shape)
        white[:, :n_top] = white[groups.starts[groups.codes], :n_top]
        return self.mean + self.arrow.colour(white)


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
        values, family = np.array(curves.values), self.model.law
        functions = np.vstack([fixed_functions_of(self.fit), loadings_of(self.fit)])
        for pool in self.pools:
            (y, size), own = pool.data.load(float), values[pool.data.rows]
            weights, missing = np.hstack([pool.data.design, pool.draw_scores(rng)]), np.isnan(own)
            rate, size = family.inverse_link(weights @ functions), np.broadcast_to(size, y.shape)
            own[missing] = draw_cells(self.model, rate, y, size, missing, rng)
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
    assert fit.internals.design is not None
    data = observations(fit.curves, get_family(fit.family), fit.internals.design)
    model, n_pools = model_of(fit, data), max(len(data) // _CURVES_A_POOL, 1)
    # Dealt in turn, so that every pool spans the study however its subjects are sorted.
    parts = [
        data.clusters(np.arange(k, len(data.groups), n_pools))
        for k in range(min(n_pools, len(data.groups)))
    ]
    if borrows(model) and any(np.isnan(part.load()[0]).all() for part in parts):
        raise InputError("There are no observed cells to borrow bouts from; give more curves.")
    with Workers() as workers:
        return _Imputations(fit, model, list(workers.map(_Pool.of, parts, model)), seeds)
