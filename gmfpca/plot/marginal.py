"""Figures of the marginal model's surfaces."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type, one_of
from gmfpca.plot import style
from gmfpca.regression.marginal.result import MarginalFit


def _terms(result: MarginalFit, term: str | None) -> list[str]:
    check_type(result, "result", MarginalFit, "that of gmfpca.marginal")
    return result.terms if term is None else [one_of(term, "term", result.terms)]


def marginal_surface(result: MarginalFit, term: str | None = None, ax: Any = None) -> Any:
    """Draw surfaces as heat maps over the grid and the index.

    Parameters
    ----------
    result : MarginalFit
    term : str, optional
        One term; by default a panel for each. Slopes are white at zero.
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of them for several terms
    """
    terms = _terms(result, term)
    axes = style.panels(ax, len(terms), columns=3, size=(5.0, 3.6))
    at = np.linspace(*result.index_range, 101)
    for name, axis in zip(terms, axes, strict=True):
        values = result.surface(name, at).to_numpy().T
        reach = np.abs(values).max()
        colours: dict[str, Any] = {"cmap": style.DIVERGING, "vmin": -reach, "vmax": reach}
        if name == "Intercept":
            colours = {"cmap": style.SEQUENTIAL}
        mesh = axis.pcolormesh(result.grid, at, values, rasterized=True, **colours)
        axis.figure.colorbar(mesh, ax=axis)
        axis.set(title=style.literal(name), ylabel=style.literal(result.index))
        style.grid_axis(axis, result.grid, result.time_of_day)
    return axes if len(terms) > 1 else axes[0]


def marginal_slices(
    result: MarginalFit,
    term: str | None = None,
    at: Any = None,
    ax: Any = None,
    *,
    level: float | None = 0.95,
    joint: bool = False,
) -> Any:
    """Draw surfaces over the grid at a few values of the index, with confidence bands.

    Parameters
    ----------
    result : MarginalFit
    term : str, optional
        One term; by default a panel for each.
    at : number or sequence, optional
        Values of the index; by default four across its range.
    ax : Axes or array of Axes, optional
    level : float or None
        The bands' level; None draws no bands.
    joint : bool
        Bands that cover all the slices of a panel at once, rather than each point.

    Returns
    -------
    Axes, or an array of them for several terms
    """
    terms = _terms(result, term)
    at = np.linspace(*result.index_range, 9)[1::2] if at is None else at
    surfaces = [result.surface(name, at) for name in terms]
    axes = style.panels(ax, len(terms), columns=3, size=(5.0, 3.6))
    for name, surface, axis in zip(terms, surfaces, axes, strict=True):
        bands = () if level is None else result.bands(name, at, level, joint)
        for k, value in enumerate(surface.columns):
            look = style.line_style(k)
            axis.plot(result.grid, surface.iloc[:, k], label=f"{value:.4g}", **look)
            if bands:
                edges = (edge.iloc[:, k] for edge in bands)
                axis.fill_between(result.grid, *edges, color=look["color"], alpha=0.18, lw=0)
        if name != "Intercept":
            axis.axhline(0, color=style.GREY, lw=0.8, zorder=0)
        axis.set(title=style.literal(name), ylabel="Mean" if name == "Intercept" else "Slope")
        style.grid_axis(axis, result.grid, result.time_of_day)
    axes[0].legend(title=style.literal(result.index), frameon=False, fontsize=9)
    return axes if len(terms) > 1 else axes[0]
