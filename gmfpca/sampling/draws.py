"""Stored draws, within a memory budget, and their labelled ArviZ groups."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.fitting.bouts import draw_cells
from gmfpca.results.arviz_compat import from_groups
from gmfpca.results.fit import Fit
from gmfpca.sampling.target import Run, Target
from gmfpca.spelling import option

_SAMPLES = ("chain", "draw")
_FEWEST_STORED = 4  # ArviZ computes no R-hat from fewer


def choose_thinning(
    target: Target, chains: int, draws: int, unit: str | None, predictive: bool, gigabytes: float
) -> int:
    """Return the least thinning under which the stored float32 draws fit the budget."""
    data, per_cell, per_curve = target.data, (unit == "cell") + predictive, unit == "curve"
    numbers = target.counts.sum() + len(data) * (per_cell * data.n_points + per_curve)
    room = int(min(gigabytes * 1e9 / (4 * chains * numbers), draws))
    if room < _FEWEST_STORED:
        costly = f"{option('log_likelihood')} and {option('posterior_predictive')}"
        raise InputError(
            f"{option('max_gigabytes', gigabytes)} holds fewer than {_FEWEST_STORED} draws a "
            f"chain; raise it to {_FEWEST_STORED * 4.2e-9 * chains * numbers:.2g}"
            + (f", or leave out {costly}." if per_cell else ".")
        )
    return -(-draws // room)


def _coordinate(labels: pd.Index) -> np.ndarray:
    """Return labels as netCDF can hold them: numbers, plain timestamps, or text."""
    plain = labels.infer_objects().to_numpy()
    if plain.dtype.kind in "iufM":
        return plain
    text = np.array([str(label) for label in labels])
    alike = len(set(text)) < labels.nunique()  # such as 1 and "1"
    return np.array([repr(label) for label in labels]) if alike else text


def coordinates(fit: Fit, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the labels of each dimension."""
    components = {
        f"{name}_component": lv.scores.columns.to_numpy() for name, lv in fit.levels.items()
    }
    subjects = _coordinate(fit.levels["subject"].scores.index)
    return components | {
        "subject": subjects,
        "curve": np.arange(len(fit.curves)),
        "point": fit.curves.grid[points],
    }


class StoredScores:
    """The stored draws of the scores: subjects by first appearance, curves in the input's order."""

    def __init__(self, target: Target, run: Run) -> None:
        self.target, self.thin = target, run.thin
        shape, n_top = (run.chains, -(-run.draws // run.thin)), target.model.n_top
        self.subject = np.empty((*shape, len(target.data.groups), n_top), np.float32)
        self.visit = np.empty((*shape, len(target.data), len(target.loadings) - n_top), np.float32)

    def keep(
        self, subjects: np.ndarray, part: Target, chain: int, draw: int, scores: np.ndarray
    ) -> None:
        """Store a draw of the partition ``part``, which holds those subjects."""
        n_top = part.model.n_top
        self.subject[chain, draw, subjects] = scores[part.data.groups.starts[:-1], :n_top]
        self.visit[chain, draw, part.data.rows] = scores[:, n_top:]


def _cell_draws(
    stored: StoredScores, unit: str | None, replicates: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each stored draw's log likelihoods, and its replicates in the dtype ``replicates``.

    Both leave out whatever was not observed, and are empty where not asked for.
    """
    data, model = stored.target.data, stored.target.model
    y, size = data.load(float)
    y, size = data.to_input_order(y), data.to_input_order(np.broadcast_to(size, y.shape))
    seen, subject = y == y, data.to_input_order(data.groups.codes)
    fixed = data.to_input_order(data.design) @ stored.target.fixed
    samples, n_cells = stored.subject.shape[:2], int(np.count_nonzero(seen))
    firsts = np.unique(np.nonzero(seen)[0], return_index=True)[1]
    width = {None: 0, "cell": n_cells, "curve": len(firsts)}[unit]
    densities = np.empty((*samples, width), np.float32)
    drawn = np.empty((*samples, n_cells if replicates else 0), replicates)
    for at in np.ndindex(samples):
        scores = np.hstack([stored.subject[at][subject], stored.visit[at]])
        rate = model.law.inverse_link(fixed + scores @ stored.target.loadings)
        if unit:
            density = model.family.log_density(y[seen], rate[seen], size[seen], model.dispersion)
            density /= model.inflation  # as in the posterior, which ArviZ reweights by it
            densities[at] = np.add.reduceat(density, firsts) if unit == "curve" else density
        if replicates:
            drawn[at] = draw_cells(model, rate, y, size, seen, rng)
    return densities, drawn


def cell_groups(
    fit: Fit, stored: StoredScores, unit: str | None, predictive: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Return the observed data, and the draws asked for, as (variables, coordinates) by group."""
    data = stored.target.data
    columns = slice(None) if data.columns is None else data.columns
    values = fit.curves.values[:, columns]
    if not (unit or predictive):
        return {"observed_data": ({"y": (["curve", "point"], values)}, {})}
    seen = ~np.isnan(data.to_input_order(data.load()[0]))
    curve, point = np.nonzero(seen)
    # One dimension: ArviZ cannot leave a missing cell out, and some of its plots take no more.
    values, dims = values[seen], ["observation"]
    extra = {
        "observation": np.arange(len(curve)),
        "observation_curve": (dims, curve),
        "observation_point": (dims, fit.curves.grid[columns][point]),
    }
    # ArviZ plots integers as discrete. Replicates need room above the largest count seen.
    whole = stored.target.model.family.discrete and values.max() < 2**20
    observed = {"y": (dims, values.astype(np.int32 if whole else float))}
    groups: dict[str, Any] = {"observed_data": (observed, extra)}
    replicates = (np.int32 if whole else np.float32) if predictive else None
    densities, drawn = _cell_draws(stored, unit, replicates, rng)

    def by_cell(array: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"y": ([*_SAMPLES, *dims], array)}, extra

    if predictive:
        groups["posterior_predictive"] = by_cell(drawn)
    if unit:
        by_curve = {"y": ([*_SAMPLES, "curve"], densities)}, {"curve": np.unique(curve)}
        groups["log_likelihood"] = by_curve if unit == "curve" else by_cell(densities)
    return groups


def build_idata(
    fit: Fit,
    stored: StoredScores,
    eigenvalues: np.ndarray,
    stats: dict[str, np.ndarray],
    cells: dict[str, Any],
) -> Any:
    """Return the ArviZ object; after thinning, group ``unthinned`` has all eigenvalue draws."""
    import xarray

    data, thin = stored.target.data, stored.thin
    labels = coordinates(fit, np.arange(data.n_points) if data.columns is None else data.columns)
    labels["chain"] = np.arange(len(eigenvalues))
    of_curves = {
        "curve_subject": labels["subject"][fit.levels["subject"].unit_of_curve],
        "curve_visit": _coordinate(fit.curves.visit),
    }

    def dataset(variables: dict[str, Any], extra: dict[str, Any]) -> Any:
        result = xarray.Dataset(variables)
        known = labels | {"draw": np.arange(result.sizes.get("draw", 0))}
        coords = {str(dim): known[str(dim)] for dim in result.dims if dim in known} | extra
        if "curve" in coords:
            coords |= {name: ("curve", own[coords["curve"]]) for name, own in of_curves.items()}
        return result.assign_coords(coords)

    every: dict[str, Any] = {}
    posterior: dict[str, Any] = {}
    levels = zip(
        ("subject", "visit"),
        ("subject", "curve"),
        np.split(eigenvalues, [stored.target.model.n_top], axis=2),
        strict=True,
    )
    for name, units, values in levels:
        if values.size:
            dims = (*_SAMPLES, f"{name}_component")
            every[f"{name}_eigenvalue"] = (dims, values.copy())
            posterior[f"{name}_eigenvalue"] = (dims, values[:, ::thin].copy())
            posterior[f"{name}_score"] = ((*_SAMPLES, units, dims[2]), getattr(stored, name))
    groups = {
        "posterior": (posterior, {}),
        "sample_stats": (
            {name: (_SAMPLES, values[:, ::thin]) for name, values in stats.items()},
            {},
        ),
        **cells,
        **({"unthinned": (every, {})} if thin > 1 else {}),
    }
    return from_groups({name: dataset(*parts) for name, parts in groups.items()})
