"""The classes of an ordinal fit."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.fitting.checks import spread_rows
from gmfpca.fitting.class_checks import class_shares
from gmfpca.fitting.study import weights_of
from gmfpca.plot import choices, style
from gmfpca.plot.legends import legend
from gmfpca.results.fit import Fit
from gmfpca.results.summary import class_names

_CELLS_AVERAGED = 5e6
_LIGHT_TO_DARK = (0.12, 0.95)  # of the colour map, so that no class is white


def probabilities(fit: Fit, ax: Any = None, *, subject: Any = None) -> Any:
    """Stack an ordinal fit's class probabilities over the grid, the highest class at the bottom.

    They are averaged over the observed cells of all curves, or of evenly spread ones in large
    data. Thin lines mark the observed shares.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
    subject : label, optional
        Average this subject's curves instead, missing cells included and without the lines.

    Returns
    -------
    Axes
    """
    import matplotlib

    choices.check_fit(fit)
    if fit.cutpoints is None:
        raise InputError(f"A {fit.family} fit has no classes; use plot.mean.")
    grid, observed = fit.curves.grid, None
    if subject is None:
        rows = spread_rows(fit, _CELLS_AVERAGED)
        table = class_shares(fit, rows, weights_of(fit)[rows])[0]
        assert table is not None
        fitted, observed = table["fitted"], table["observed"]
    else:
        rows = choices.rows_labelled(fit.curves.subject, subject, "subject")
        fitted = pd.DataFrame(fit.probabilities(rows).mean(axis=0))
    ax, names = style.panel(ax), class_names(fit.cutpoints, fit.curves.classes)
    colours = matplotlib.colormaps["Blues"](np.linspace(*_LIGHT_TO_DARK, len(names)))
    handles = ax.stackplot(grid, fitted.to_numpy().T[::-1], colors=colours[::-1])[::-1]
    if observed is not None:
        edges = observed.to_numpy()[:, :0:-1].cumsum(axis=1)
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
