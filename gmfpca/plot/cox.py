"""Figures of the Cox models."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.errors import InputError
from gmfpca.plot.style import BLUE, DIVERGING, GREY, SEQUENTIAL, grid_axis, literal, panel, panels
from gmfpca.regression.cox.functional_result import FunctionalCox
from gmfpca.regression.cox.result import CoxResult

_NO_DATA = "#BBBBBB"
_VALUE_LABELS = {
    "identity": "Value",
    "quantile": "Quantile",
    "standardised": "Standardised value",
    "cumulative": "Cumulative value",
}
_WIDEST_RATIO = 1e3  # an interval beyond this runs off the axis, rather than flatten the others


def _draw_map(
    ax: Any, result: FunctionalCox, cells: Any, heights: Any, label: str, **look: Any
) -> None:
    edges = cells.index.to_numpy(), cells.columns.to_numpy()
    mesh = ax.pcolormesh(*edges, heights.T, shading="nearest", rasterized=True, **look)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    grid_axis(ax, cells.index, result.curves.time_of_day)
    given = f" given {result.settings['given']}" if result.settings["given"] else ""
    ax.set_ylabel(literal(_VALUE_LABELS[result.settings["transform"]] + given))


def cox_surface(result: FunctionalCox, *, min_subjects: float = 5, ax: Any = None) -> Any:
    """Draw the surface of a functional Cox model, grey where few subjects' curves pass.

    Parameters
    ----------
    result : FunctionalCox
    min_subjects : float
        The least `FunctionalCox.support` that a cell needs to be shown; 0 shows all.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    check_type(result, "result", FunctionalCox, "that of functional_cox")
    surface = result.surface()
    heights = np.ma.masked_where(result.support().to_numpy() < min_subjects, surface.to_numpy())
    if not heights.count():
        raise InputError(f"min_subjects={min_subjects!r} hides the whole surface; lower it.")
    ax, reach = panel(ax), np.abs(heights).max()
    look = {"cmap": DIVERGING, "vmin": -reach, "vmax": reach}
    _draw_map(ax, result, surface, heights, "Log hazard ratio, F(s, x)", **look)
    ax.set_facecolor(_NO_DATA)
    if np.ma.is_masked(heights):
        note = f"Grey: fewer than {min_subjects:g} subjects"
        ax.set_title(note, loc="right", fontsize=9, color=GREY)
    return ax


def cox_density(result: FunctionalCox, *, ax: Any = None) -> Any:
    """Draw where the subjects' transformed curves pass, on the axes of `cox_surface`.

    Parameters
    ----------
    result : FunctionalCox
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    from matplotlib import colormaps, colors

    check_type(result, "result", FunctionalCox, "that of functional_cox")
    support, ax = result.support(), panel(ax)
    shares = np.ma.masked_equal(100 * support.to_numpy() / result.n_subjects, 0)
    look = {
        "cmap": colormaps[SEQUENTIAL].with_extremes(bad="white"),
        "norm": colors.PowerNorm(0.5, 0),
    }
    _draw_map(ax, result, support, shares, "Subjects near this value, %", **look)
    return ax


def hazard_ratios(result: CoxResult, *, level: float = 0.95, ax: Any = None) -> Any:
    """Draw each term's hazard ratio and interval; the marker is filled if that excludes one.

    Parameters
    ----------
    result : ScoreCox or FunctionalCox
    level : float
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    from matplotlib import ticker

    check_type(result, "result", CoxResult, "that of score_cox or functional_cox")
    table = result.hazard_ratios(level)
    if table.empty:
        raise InputError("The model has no scalar term, so there is no hazard ratio to draw.")
    ax = panels(ax, 1, size=(6.4, 1.0 + 0.26 * len(table)))[0]
    shown = table[["lower", "hazard_ratio", "upper"]].clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    rows, clear = np.arange(len(table)), (table["lower"] > 1) | (table["upper"] < 1)
    visible = shown["hazard_ratio"].where(shown["hazard_ratio"] == table["hazard_ratio"])
    ax.set_xscale("log")
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(rows, shown["lower"], shown["upper"], color=BLUE)
    fill = np.where(clear, BLUE, "white")
    ax.scatter(visible, rows, s=28, facecolors=fill, edgecolors=BLUE, zorder=3)
    untested = table["lower"].isna()
    labels = [literal(term) + " (no test)" * int(untested[term]) for term in table.index]
    ax.set_yticks(rows, labels)
    ax.set_ylim(len(table) - 0.4, -0.6)
    low, high = ax.get_xlim()
    ax.set_xlim(max(low, 1 / _WIDEST_RATIO), min(high, _WIDEST_RATIO))
    steps = (1, 2, 5) if high / low < 300 else (1,)
    linear = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    locator = linear if high / low < 6 else ticker.LogLocator(subs=steps)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlabel(f"Hazard ratio with {100 * level:g}% interval")
    return ax
