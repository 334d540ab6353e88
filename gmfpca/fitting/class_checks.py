"""Whether each class of an ordinal fit takes its observed share, all over the grid."""

import numpy as np
import pandas as pd

from gmfpca.families import binomial
from gmfpca.fitting.mean_checks import largest_departure, mean_sums
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.workers import add_up
from gmfpca.results.fit import Fit
from gmfpca.results.summary import class_names
from gmfpca.spelling import either


def _sums(fit: Fit, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, tuple]:
    """Return (observed, fitted) x classes x points, and each class's sums in windows."""
    y = fit.curves.values[rows]
    seen, fitted = 1.0 * (y == y), np.moveaxis(fit.probabilities(rows), 2, 0)
    observed = 1.0 * np.equal.outer(np.arange(len(fitted)), y)
    windows = (mean_sums(*pair, seen, weights) for pair in zip(observed, fitted, strict=True))
    return np.array([weights @ observed, weights @ (fitted * seen)]), tuple(windows)


def class_shares(
    fit: Fit, rows: np.ndarray, weights: np.ndarray
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the observed and fitted shares over the grid, and a warning where they differ."""
    if fit.cutpoints is None:
        return None, []
    slices, names = (
        row_slices(len(rows), len(fit.mean), 1 << 16),
        class_names(fit.cutpoints, fit.curves.classes),
    )
    totals, windows = add_up(_sums(fit, rows[part], weights[part]) for part in slices)
    cells = totals[0].sum(axis=0)
    shares = totals.reshape(-1, len(cells)) / np.where(cells > 0, cells, np.nan)
    columns = pd.MultiIndex.from_product([("observed", "fitted"), names], names=["share", "class"])
    table = pd.DataFrame(shares.T, fit.mean.index, columns)
    found = {
        name: departure
        for name, sums in zip(names, windows, strict=True)
        if (departure := largest_departure(binomial.FAMILY, sums))
    }
    if not found or len(names) == 2:  # two classes have one odds, which the mean's check covers
        return table, []
    name, worst = max(found.items(), key=lambda item: abs(item[1].fitted - item[1].observed))
    remedy = either('threshold() and the "binomial" family', "--threshold and --family binomial")
    return table, [
        f"The odds are not proportional: around {worst.place(fit.curves)}, {name!r} takes "
        f"{100 * worst.observed:.3g}% of the cells where the fit expects "
        f"{100 * worst.fitted:.3g}%. One curve cannot describe every class here; to study one "
        f"boundary between classes, fit it alone, with {remedy}."
    ]
