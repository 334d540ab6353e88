"""Observed and fitted curves on the response scale: a value for each trial or unit of exposure."""

import numpy as np
from scipy import ndimage

from gmfpca.data.curves import Curves
from gmfpca.families import get_family
from gmfpca.fitting.study import weights_of
from gmfpca.numerics.groups import row_slices
from gmfpca.results.fit import Fit

GROUP_KERNEL, ONE_CURVE_KERNEL = 1 / 96, 1 / 36  # SDs: 15 and 40 minutes of a day
_CELLS_AT_ONCE = 1 << 17  # each has several temporaries, and a figure should need little memory


def size_name(data: Fit | Curves) -> str | None:
    """Return "trials" or "exposure", if the values are to be divided by one of them."""
    if isinstance(data, Fit):
        curves, names = data.curves, [get_family(data.family).size_name]
    else:
        curves, names = data, ["trials", "exposure"]
    return next((name for name in names if name and getattr(curves, name) is not None), None)


def link_label(fit: Fit) -> str:
    """Name the link scale."""
    return get_family(fit.family, fit.link).link_label


def response_label(fit: Fit) -> str:
    """Name the response scale."""
    label = get_family(fit.family).response_label
    return f"{label} per exposure" if size_name(fit) == "exposure" else label


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, leaving NaN where there is nothing to divide by."""
    return np.divide(above, below, out=np.full(above.shape, np.nan), where=below > 0)


def observed(data: Fit | Curves, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some curves' values and their trials or exposure, both zero in missing cells."""
    curves, name = data.curves if isinstance(data, Fit) else data, size_name(data)
    values = curves.values[rows].astype(float)
    seen = ~np.isnan(values)
    size = getattr(curves, name)[rows] if name else 1.0
    return np.where(seen, values, 0.0), np.where(seen, size, 0.0)


def observed_label(fit: Fit) -> str:
    """Name the scale of smoothed data."""
    return "Proportion" if get_family(fit.family).size_name == "trials" else response_label(fit)


def smoothed_average(fit: Fit, rows: np.ndarray, kernel_sd: float) -> np.ndarray:
    """Return the kernel-smoothed rate of these curves together; NaN where none is observed.

    ``kernel_sd`` is a share of the grid's points.
    """
    sums = np.zeros((2, len(fit.mean)))
    for part in row_slices(len(rows), len(fit.mean), _CELLS_AT_ONCE):
        sums += [cells.sum(axis=0) for cells in observed(fit, rows[part])]
    mode = "wrap" if fit.settings.get("periodic") else "constant"
    total, size = ndimage.gaussian_filter1d(sums, kernel_sd * len(fit.mean), mode=mode)
    return ratio(total, np.where(sums[1] > 0, size, 0))


def central_curve(fit: Fit) -> np.ndarray:
    """Return the mean on the link scale, with any covariates and offset at their averages."""
    mean = fit.mean.to_numpy()
    if fit.offset is not None:
        mean = mean + np.average(fit.offset, 0, weights_of(fit) if len(fit.offset) > 1 else None)
    if fit.coefficients is None or fit.internals.design is None:
        return mean
    covariates = fit.internals.design[:, -fit.coefficients.shape[1] :]
    averages = np.average(covariates, axis=0, weights=weights_of(fit))
    return mean + fit.coefficients.to_numpy() @ averages
