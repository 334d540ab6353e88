"""A sampler's draws in a saved file."""

from typing import Any

from gmfpca.results.arviz_compat import from_groups, to_groups
from gmfpca.storage.netcdf import Group
from gmfpca.storage.tables import read_column, store_column
from gmfpca.storage.values import decode, encode


def is_draws(value: Any) -> bool:
    """Tell whether a value is either ArviZ's container, without importing ArviZ."""
    return any(kind.__name__ in ("InferenceData", "DataTree") for kind in type(value).__mro__)


def store_draws(parent: Group, idata: Any) -> dict[str, Any]:
    """Add each of ArviZ's groups, and return their entry in the record."""
    groups = {}
    for title, dataset in to_groups(idata).items():
        group, variables = parent.group(title), []
        for name, variable in dataset.variables.items():
            values, dims = variable.to_numpy(), variable.dims
            compact = title in ("observed_data", "posterior_predictive")
            column = store_column(group, name, values, *dims, compact=compact)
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


def read_draws(file: Any, entry: dict[str, Any]) -> Any:
    """Undo `store_draws`."""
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
