"""The classes of an ordinal or a categorical fit."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.fitting.checks import spread_rows
from gmfpca.fitting.class_checks import class_shares
from gmfpca.fitting.study import weights_of
from gmfpca.numerics.groups import row_slices
from gmfpca.plot import choices, style
from gmfpca.plot.legends import legend
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.fit import Fit
from gmfpca.results.joint import fits_of
from gmfpca.results.summary import class_names

_CELLS_AVERAGED = 5e6
_LIGHT_TO_DARK = (0.12, 0.95)  # of the colour map, so that no class is white


def _shares(fit: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the fitted and the observed shares, as points x classes."""
    first = fits_of(fit)[0]
    rows = spread_rows(first, _CELLS_AVERAGED)
    weights = weights_of(first)[rows]
    if (table := class_shares(first, rows, weights)[0]) is not None:
        return table["fitted"].to_numpy(), table["observed"].to_numpy()
    totals = np.zeros((2, len(first.mean), len(fit.classes)))
    for part in row_slices(len(rows), totals.size):
        values = fit.curves.values[rows[part]][..., None]
        cells = fit.probabilities(rows[part]) * (values == values), values == fit.codes
        totals += [np.tensordot(weights[part], own, 1) for own in cells]
    seen = totals[1].sum(axis=1, keepdims=True)
    fitted, observed = totals / np.where(seen > 0, seen, np.nan)
    return fitted, observed


def probabilities(fit: Fit | CategoricalFit, ax: Any = None, *, subject: Any = None) -> Any:
    """Stack the classes' probabilities over the grid, the highest or last class at the bottom.

    They are averaged over the observed cells of all curves, or of evenly spread ones in large
    data. Thin lines mark the observed shares.

    Parameters
    ----------
    fit : Fit or CategoricalFit
    ax : Axes, optional
    subject : label, optional
        Average this subject's curves instead, missing cells included and without the lines.

    Returns
    -------
    Axes
    """
    import matplotlib

    if isinstance(fit, CategoricalFit):
        names = list(fit.classes)
        colours = matplotlib.colormaps["Set2" if len(names) <= 8 else "tab20"](range(len(names)))
    else:
        choices.check_fit(fit)
        if fit.cutpoints is None:
            raise InputError(f"A {fit.family} fit has no classes; use plot.mean.")
        names = class_names(fit.cutpoints, fit.curves.classes)
        colours = matplotlib.colormaps["Blues"](np.linspace(*_LIGHT_TO_DARK, len(names)))
    grid, observed = fit.curves.grid, None
    if subject is None:
        fitted, observed = _shares(fit)
    else:
        rows = choices.rows_labelled(fit.curves.subject, subject, "subject")
        fitted = fit.probabilities(rows).mean(axis=0)
    ax = style.panel(ax)
    handles = ax.stackplot(grid, fitted.T[::-1], colors=colours[::-1])[::-1]
    if observed is not None:
        edges = observed[:, :0:-1].cumsum(axis=1)
        handles += ax.plot(grid, edges, color=style.VERMILION, linewidth=0.6)[:1]
    labels = [*map(style.short, names), "observed"][: len(handles)]
    ax.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), **style.LEGEND)
    title = "Classes" if subject is None else style.short(subject, "Subject ")
    ax.set_title(title, fontsize=10)
    ax.set(ylabel="Probability", ylim=(0, 1))
    style.grid_axis(ax, grid, fit.curves.time_of_day)
    return ax


def draw_shares(ax: Any, table: pd.DataFrame, time_of_day: bool) -> None:
    """Draw each class's fitted share over its observed one."""
    grid = table.index.to_numpy()
    for k, name in enumerate(table["fitted"]):
        look = style.line_style(k)
        ax.plot(grid, table["observed", name], color=look["color"], linewidth=0.6, alpha=0.5)
        ax.plot(grid, table["fitted", name], label=style.short(name), **look)
    legend(ax)
    ax.set_title("Classes: fitted, and observed (thin)", fontsize=10)
    style.grid_axis(ax, grid, time_of_day)
