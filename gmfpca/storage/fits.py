"""A fit in a saved file.

The keys below are the format (docs/saving.md), which every later release must read. They are spelt
out so that renaming a field cannot change the format. Read a new key with ``get``; raise the
version only where an older release would misread the file.
"""

from typing import Any

from gmfpca.data.curves import Curves
from gmfpca.results.arviz_compat import from_groups, to_groups
from gmfpca.results.fit import Fit, Internals
from gmfpca.results.level import Level
from gmfpca.storage.netcdf import Group, read_array
from gmfpca.storage.tables import (
    read_column,
    read_numbers,
    read_table,
    store_column,
    store_numbers,
    store_table,
)
from gmfpca.storage.values import decode, encode


def store_fit(root: Group, fit: Fit) -> dict[str, Any]:
    """Add all of a fit but its curves to a group, and return its entries in the record."""
    levels, model = root.group("levels"), root.group("model")
    return {
        "method": fit.method,
        "family": fit.family,
        "settings": encode(dict(fit.settings)),
        "diagnostics": encode(dict(fit.diagnostics)),
        "warnings": list(fit.warnings),
        "noise_variance": encode(fit.noise_variance),
        "dispersion": encode(fit.dispersion),
        "cutpoints": root.array("cutpoints", fit.cutpoints, "cutpoint"),
        "inflation": fit.inflation,
        "mean": store_numbers(root, "mean", fit.mean, "grid"),
        "visit_effects": store_numbers(root, "visit_effects", fit.visit_effects, "grid", "visit"),
        "coefficients": store_numbers(root, "coefficients", fit.coefficients, "grid", "term"),
        "levels": [_store_level(levels.group(name), name, lv) for name, lv in fit.levels.items()],
        "bins": store_table(root, "bins", fit.bins, "bin"),
        "design": model.array("design", fit.internals.design, "curve", "fixed", compact=True),
        "score_covariance": model.array(
            "score_covariance", fit.internals.score_covariance, "row", "pair"
        ),
        "covariance_row": model.array("covariance_row", fit.internals.covariance_row, "curve"),
        "fixed_roots": model.array(
            "fixed_roots", fit.internals.fixed_roots, "term", "grid", "rank"
        ),
        "function_covariance": model.array(
            "function_covariance", fit.internals.function_covariance, "grid", "function", "partner"
        ),
        "formula_table": store_table(model, "formula", fit.internals.formula_table, "curve"),
        "draws": None if fit.idata is None else _store_draws(root.group("draws"), fit.idata),
    }


def read_fit(file: Any, record: dict[str, Any], curves: Curves) -> Fit:
    """Undo `store_fit`."""
    return Fit(
        method=record["method"],
        family=record["family"],
        settings=decode(record["settings"]),
        diagnostics=decode(record["diagnostics"]),
        warnings=tuple(record["warnings"]),
        noise_variance=decode(record["noise_variance"]),
        dispersion=decode(record["dispersion"]),
        cutpoints=read_array(file, record.get("cutpoints")),
        inflation=record.get("inflation", 1.0),
        curves=curves,
        mean=read_numbers(file, record["mean"]),
        visit_effects=read_numbers(file, record["visit_effects"]),
        coefficients=read_numbers(file, record["coefficients"]),
        levels={entry["name"]: _read_level(file, entry) for entry in record["levels"]},
        bins=read_table(file, record["bins"]),
        internals=Internals(
            design=read_array(file, record["design"]),
            score_covariance=read_array(file, record["score_covariance"]),
            covariance_row=read_array(file, record["covariance_row"]),
            fixed_roots=read_array(file, record["fixed_roots"]),
            function_covariance=read_array(file, record.get("function_covariance")),
            formula_table=read_table(file, record["formula_table"]),
        ),
        idata=None if record["draws"] is None else _read_draws(file, record["draws"]),
    )


def _store_level(group: Group, name: str, level: Level) -> dict[str, Any]:
    def numbers(key: str, values: Any, *rows: str) -> dict[str, Any]:
        return {key: store_numbers(group, key, values, *rows, "component")}

    return {
        "name": name,
        **numbers("eigenfunctions", level.eigenfunctions, "grid"),
        **numbers("eigenvalues", level.eigenvalues),
        **numbers("initial_eigenvalues", level.initial_eigenvalues),
        **numbers("scores", level.scores, "unit"),
        **numbers("score_sd", level.score_sd, "unit"),
        "retained": encode(level.retained),
        "unit_of_curve": group.array("unit_of_curve", level.unit_of_curve, "curve"),
    }


def _read_level(file: Any, entry: dict[str, Any]) -> Level:
    return Level(
        eigenfunctions=read_numbers(file, entry["eigenfunctions"]),
        eigenvalues=read_numbers(file, entry["eigenvalues"]),
        initial_eigenvalues=read_numbers(file, entry["initial_eigenvalues"]),
        scores=read_numbers(file, entry["scores"]),
        score_sd=read_numbers(file, entry["score_sd"]),
        retained=decode(entry["retained"]),
        unit_of_curve=read_array(file, entry["unit_of_curve"]),
    )


def _store_draws(parent: Group, idata: Any) -> dict[str, Any]:
    groups = {}
    for title, dataset in to_groups(idata).items():
        group, variables = parent.group(title), []
        for name, variable in dataset.variables.items():
            values, dims = variable.to_numpy(), variable.dims
            if title in ("observed_data", "posterior_predictive") and values.dtype.kind in "iuf":
                column = {"kind": "array", "values": group.array(name, values, *dims, compact=True)}
            else:
                column = store_column(group, name, values, *dims)
            variables.append(
                {
                    "name": encode(name),
                    "coordinate": name in dataset.coords,
                    "dimensions": encode(list(dims)),
                    "values": column,
                    "attributes": encode(dict(variable.attrs)),
                }
            )
        groups[title] = {"variables": variables, "attributes": encode(dict(dataset.attrs))}
    return {"groups": groups, "attributes": encode(dict(idata.attrs))}


def _read_draws(file: Any, entry: dict[str, Any]) -> Any:
    import xarray

    groups = {}
    for title, group in entry["groups"].items():
        data: dict[Any, Any] = {}
        coordinates: dict[Any, Any] = {}
        for variable in group["variables"]:
            (coordinates if variable["coordinate"] else data)[decode(variable["name"])] = (
                decode(variable["dimensions"]),
                read_column(file, variable["values"]),
                decode(variable["attributes"]),
            )
        groups[title] = xarray.Dataset(data, coordinates, decode(group["attributes"]))
    idata = from_groups(groups)
    idata.attrs = decode(entry["attributes"])
    return idata
