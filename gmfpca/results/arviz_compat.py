"""The one place that knows ArviZ 0.x from 1.x. Everything else handles plain xarray datasets."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def arviz() -> Any:
    """Import ArviZ without 0.23's notice about its next version."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as module
    return module


def from_groups(groups: Mapping[str, Any]) -> Any:
    """Return the installed ArviZ's container of these datasets: InferenceData or DataTree."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def to_groups(idata: Any) -> dict[str, Any]:
    """Return the datasets in either kind of container."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def draws_name(*parts: str) -> str:
    """Name a variable of the draws, such as a level's eigenvalues; no container takes a slash."""
    return "_".join(parts).replace("/", "_")


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank R-hat and bulk ESS of each column of chains x draws x columns.

    One chain is compared with itself, half against half.
    """
    import xarray

    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    dataset = xarray.Dataset({"x": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        return arviz().rhat(dataset)["x"].to_numpy(), arviz().ess(dataset)["x"].to_numpy()
