"""Stored draws, within a memory budget, and their labelled ArviZ groups."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.numerics.families import GAUSSIAN
from gmfpca.results.arviz_compat import from_groups
from gmfpca.results.fit import Fit
from gmfpca.scores.sampling.target import Run, Target

_SAMPLES = ("chain", "draw")
_FEWEST_STORED = 4


def choose_thinning(
    target: Target, chains: int, draws: int, per_cell: int, per_curve: int, gigabytes: float
) -> int:
    """Return the least thinning under which the stored float32 draws fit the budget."""
    data = target.data
    numbers = target.counts.sum() + len(data) * (per_cell * data.n_points + per_curve)
    room = int(min(gigabytes * 1e9 / (4 * chains * numbers), draws))
    if room < _FEWEST_STORED:
        raise InputError(
            f"max_gigabytes={gigabytes:g} holds fewer than {_FEWEST_STORED} draws a chain; raise it "
            f"to {_FEWEST_STORED * 4.2e-9 * chains * numbers:.2g}"
            + (", or leave out log_likelihood and posterior_predictive." if per_cell else ".")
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

    def cell_draws(
        self, unit: str | None, predictive: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return each draw's log likelihood, of every cell or curve, and replicated cells."""
        data, model = self.target.data, self.target.model
        y, size = data.load(float)
        y, size = data.to_input_order(y), data.to_input_order(np.broadcast_to(size, y.shape))
        seen, subject = y == y, data.to_input_order(data.groups.codes)
        fixed, curve = data.to_input_order(data.design) @ self.target.fixed, np.nonzero(seen)[0]
        y, size, samples = y[seen], size[seen], self.subject.shape[:2]
        wanted = {"log_likelihood": unit is not None, "posterior_predictive": predictive}
        widths = {
            "log_likelihood": len(data) if unit == "curve" else len(y),
            "posterior_predictive": len(y),
        }
        out = {
            name: np.empty((*samples, widths[name]), np.float32) for name in wanted if wanted[name]
        }
        for at in np.ndindex(samples):
            scores = np.hstack([self.subject[at][subject], self.visit[at]])
            rate = model.family.inverse_link((fixed + scores @ self.target.loadings)[seen])
            if unit is not None:
                density = model.family.log_density(y, rate, size, model.dispersion)
                out["log_likelihood"][at] = (
                    np.bincount(curve, density, len(data)) if unit == "curve" else density
                )
            if predictive:
                out["posterior_predictive"][at] = model.family.draw(
                    rng, rate, size, model.dispersion
                )
        return out


def _cell_groups(
    fit: Fit, stored: StoredScores, cells: dict[str, np.ndarray], unit: str | None
) -> dict[str, Any]:
    """Lay the observed data, and draws for its cells, out as (dimensions, array, coordinates)."""
    data = stored.target.data
    values = fit.curves.values if data.columns is None else fit.curves.values[:, data.columns]
    dims: tuple[str, ...] = ("curve", "point")
    extra: dict[str, Any] = {}
    if cells:
        seen = ~np.isnan(data.to_input_order(data.load()[0]))
        if not seen.all():  # ArviZ cannot leave a missing cell out
            curve, point = np.nonzero(seen)
            grid = fit.curves.grid[slice(None) if data.columns is None else data.columns]
            values, dims = values[seen], ("observation",)
            extra = {
                "observation": np.arange(len(curve)),
                "observation_curve": (dims, curve),
                "observation_point": (dims, grid[point]),
            }
        if stored.target.model.family.code != GAUSSIAN and values.max() < 2**30:
            values = values.astype(np.int32)  # ArviZ draws whole numbers as discrete
    groups = {"observed_data": ({"y": (dims, values)}, extra)}
    for name, array in cells.items():
        if name == "log_likelihood" and unit == "curve":
            groups[name] = ({"y": ((*_SAMPLES, "curve"), array)}, {})
            continue
        array = (
            array.astype(np.int32)
            if name == "posterior_predictive" and values.dtype == np.int32
            else array
        )
        groups[name] = (
            {"y": ((*_SAMPLES, *dims), array.reshape(*array.shape[:2], *values.shape))},
            extra,
        )
    return groups


def build_idata(
    fit: Fit,
    stored: StoredScores,
    eigenvalues: np.ndarray,
    stats: dict[str, np.ndarray],
    cells: dict[str, np.ndarray],
    unit: str | None,
) -> Any:
    """Return the ArviZ object. Where draws were thinned, group ``unthinned`` has every eigenvalue's."""
    import xarray

    data, thin = stored.target.data, stored.thin
    labels = coordinates(fit, np.arange(data.n_points) if data.columns is None else data.columns)
    labels["chain"] = np.arange(len(eigenvalues))
    of_curves = {
        "curve_subject": ("curve", labels["subject"][fit.levels["subject"]._unit_of_curve]),
        "curve_visit": ("curve", _coordinate(fit.curves.visit)),
    }

    def dataset(variables: dict[str, Any], extra: dict[str, Any]) -> Any:
        result = xarray.Dataset(variables)
        known = labels | {"draw": np.arange(result.sizes.get("draw", 0))}
        coords = {dim: known[str(dim)] for dim in result.dims if dim in known}
        return result.assign_coords(coords | extra | (of_curves if "curve" in coords else {}))

    every, posterior = {}, {}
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
        **_cell_groups(fit, stored, cells, unit),
        **({"unthinned": (every, {})} if thin > 1 else {}),
    }
    return from_groups({name: dataset(*parts) for name, parts in groups.items()})
