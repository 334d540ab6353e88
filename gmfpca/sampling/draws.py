"""Stored draws, within a memory budget, and their labelled ArviZ groups."""

from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.fitting.bouts import draw_cells
from gmfpca.numerics.solver import spans
from gmfpca.results.arviz_compat import draws_name, from_groups
from gmfpca.results.fit import Fit
from gmfpca.sampling.labels import Labels
from gmfpca.sampling.target import Keep, Run, Target
from gmfpca.spelling import option

_SAMPLES = ("chain", "draw")
_FEWEST_STORED = 4  # ArviZ computes no R-hat from fewer

Group = tuple[dict[str, Any], dict[str, Any]]  # its variables, and further coordinates


def choose_thinning(
    target: Target, chains: int, draws: int, unit: str | None, predictive: bool, gigabytes: float
) -> int:
    """Return the least thinning under which the stored float32 draws fit the budget."""
    per_cell, per_curve = (unit == "cell") + predictive, unit == "curve"
    numbers = len(target.layout) if unit or predictive else target.n_groups.sum()
    numbers += sum(len(own) * (per_cell * own.n_points + per_curve) for own in target.data)
    room = int(min(gigabytes * 1e9 / (4 * chains * numbers), draws))
    if room < _FEWEST_STORED:
        costly = f"{option('log_likelihood')} and {option('posterior_predictive')}"
        raise InputError(
            f"{option('max_gigabytes', gigabytes)} holds fewer than {_FEWEST_STORED} draws a "
            f"chain; raise it to {_FEWEST_STORED * 4.2e-9 * chains * numbers:.2g}"
            + (f", or leave out {costly}." if per_cell else ".")
        )
    return -(-draws // room)


class StoredScores:
    """The stored draws: for each level, chains x draws x groups x scores.

    The remainders' scores are held only for the sake of the ``cells``.
    """

    def __init__(self, target: Target, labels: Labels, run: Run, cells: bool) -> None:
        self.target, self.labels, self.thin = target, labels, run.thin
        shape, sizes = (run.chains, -(-run.draws // run.thin)), target.layout.sizes
        levels = zip(target.layout.numbers, sizes if cells else target.counts, strict=True)
        self.levels = [np.empty((*shape, len(own), size), np.float32) for own, size in levels]

    @property
    def scores(self) -> list[np.ndarray]:
        """Those of the components."""
        return [own[..., :n] for own, n in zip(self.levels, self.target.counts, strict=True)]

    def keeper(self, clusters: np.ndarray) -> Keep:
        """Return what stores the draws of a partition, which holds those clusters."""
        data = self.target.data[0].clusters(clusters)
        units = [level.units_of(data, k) for k, level in enumerate(self.labels.levels)]

        def keep(chain: int, draw: int, scores: list[np.ndarray]) -> None:
            for stored, rows, own in zip(self.levels, units, scores, strict=True):
                stored[chain, draw, rows] = own[:, : stored.shape[3]]

        return keep


def _cell_draws(
    stored: StoredScores, k: int, unit: str | None, replicates: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return an outcome's log likelihoods in each draw, and replicates of the dtype ``replicates``.

    Both leave out whatever was not observed, and are empty where not asked for.
    """
    target, data, outcome = stored.target, stored.target.data[k], stored.target.model.outcomes[k]
    y, size = data.load(float)
    y, size = data.to_input_order(y), data.to_input_order(np.broadcast_to(size, y.shape))
    fixed = data.to_input_order(
        data.plus_offset(target.on_grid(data.design @ target.model.fixed)[k])
    )
    seen, (places, terms) = y == y, map(data.to_input_order, target.layout.weights())
    units = [level.units_of(data, n) for n, level in enumerate(stored.labels.levels)]
    samples, n_cells = stored.levels[0].shape[:2], int(np.count_nonzero(seen))
    firsts = np.unique(np.nonzero(seen)[0], return_index=True)[1]
    width = {None: 0, "cell": n_cells, "curve": len(firsts)}[unit]
    densities, functions = np.empty((*samples, width), np.float32), target.functions(target.model)
    drawn = np.empty((*samples, n_cells if replicates else 0), replicates)
    for at in np.ndindex(samples):
        levels = zip(stored.levels, units, strict=True)
        scores = np.concatenate([own[at][rows].ravel() for own, rows in levels])
        rate = outcome.law.inverse_link(fixed + (scores[places] * terms) @ functions[k])
        if unit:
            cells = y[seen], rate[seen], size[seen], outcome.dispersion
            # Divided as in the posterior, which ArviZ reweights by it.
            density = outcome.family.log_density(*cells) / outcome.inflation
            densities[at] = np.add.reduceat(density, firsts) if unit == "curve" else density
        if replicates:
            drawn[at] = draw_cells(outcome, rate, y, size, seen, rng)
    return densities, drawn


def cell_groups(
    fit: Fit,
    stored: StoredScores,
    k: int,
    unit: str | None,
    predictive: bool,
    rng: np.random.Generator,
) -> dict[str, Group]:
    """Return an outcome's observed data, and the draws asked for."""
    data, names = stored.target.data[k], stored.labels.outcomes[k]
    columns = slice(None) if data.columns is None else data.columns
    values = fit.curves.values[:, columns]
    if not (unit or predictive):
        return {"observed_data": ({names.values: (["curve", names.point], values)}, {})}
    seen = ~np.isnan(data.to_input_order(data.load()[0]))
    curve, point = np.nonzero(seen)
    # One dimension: ArviZ cannot leave a missing cell out, and some of its plots take no more.
    values, dims = values[seen], [names.observation]
    extra = {
        names.observation: np.arange(len(curve)),
        f"{names.observation}_curve": (dims, curve),
        f"{names.observation}_point": (dims, stored.labels.coordinates[names.point][point]),
    }
    # ArviZ plots integers as discrete. Replicates need room above the largest count seen.
    whole = stored.target.model.outcomes[k].family.discrete and values.max() < 2**20
    observed = {names.values: (dims, values.astype(np.int32 if whole else float))}
    groups: dict[str, Group] = {"observed_data": (observed, extra)}
    replicates = (np.int32 if whole else np.float32) if predictive else None
    densities, drawn = _cell_draws(stored, k, unit, replicates, rng)
    if predictive and not stored.target.model.outcomes[k].family.binned:
        drawn += values - data.values[:, columns][seen]  # their offset, which ``data`` leave out
    if predictive:
        groups["posterior_predictive"] = {names.values: ([*_SAMPLES, *dims], drawn)}, extra
    if unit == "curve":
        dims, extra = [f"{names.prefix}curve"], {f"{names.prefix}curve": np.unique(curve)}
    if unit:
        groups["log_likelihood"] = {names.values: ([*_SAMPLES, *dims], densities)}, extra
    return groups


def build_idata(
    stored: StoredScores,
    eigenvalues: np.ndarray,
    stats: dict[str, np.ndarray],
    outcomes: list[dict[str, Group]],
) -> Any:
    """Return the ArviZ object; after thinning, group ``unthinned`` has all eigenvalue draws."""
    import xarray

    thin, labels = stored.thin, stored.labels

    def dataset(variables: dict[str, Any], extra: dict[str, Any]) -> Any:
        result = xarray.Dataset(variables)
        known = labels.coordinates | {dim: np.arange(result.sizes.get(dim, 0)) for dim in _SAMPLES}
        coords = {str(dim): known[str(dim)] for dim in result.dims if dim in known} | extra
        if "curve" in coords:
            coords |= {n: ("curve", own[coords["curve"]]) for n, own in labels.of_curves.items()}
        return result.assign_coords(coords)

    every: dict[str, Any] = {}
    posterior: dict[str, Any] = {}
    levels = zip(labels.levels, spans(stored.target.counts), stored.scores, strict=True)
    for level, own, scores in levels:
        if scores.size:
            name, dims = draws_name(level.name, "eigenvalue"), (*_SAMPLES, level.component)
            every[name] = (dims, eigenvalues[:, :, own].copy())
            posterior[name] = (dims, eigenvalues[:, ::thin, own].copy())
            axes = (*_SAMPLES, level.unit, level.component)
            posterior[draws_name(level.name, "score")] = (axes, np.ascontiguousarray(scores))
    thinned = {name: (_SAMPLES, values[:, ::thin]) for name, values in stats.items()}
    groups: dict[str, Group] = {"posterior": (posterior, {}), "sample_stats": (thinned, {})}
    for title, (variables, extra) in (pair for own in outcomes for pair in own.items()):
        before = groups.get(title, ({}, {}))
        groups[title] = before[0] | variables, before[1] | extra
    groups |= {"unthinned": (every, {})} if thin > 1 else {}
    return from_groups({name: dataset(*parts) for name, parts in groups.items()})
