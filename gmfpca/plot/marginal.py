"""Figures of the marginal model's surfaces."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gmfpca.arguments import check_type, one_of
from gmfpca.errors import InputError
from gmfpca.plot import choices, style
from gmfpca.plot.legends import legend
from gmfpca.regression.marginal.result import MarginalFit

_MAP_POINTS = 200  # along each side of a covariance, which is smooth


def _check_result(result: MarginalFit) -> None:
    check_type(result, "result", MarginalFit, "that of gmfpca.marginal")


def _terms(result: MarginalFit, term: str | None) -> list[str]:
    _check_result(result)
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
    shown = [(t, "Mean" if t == "Intercept" else "Slope", t) for t in _terms(result, term)]
    axes = _slices(result, shown, at, ax, level, joint)
    return axes if len(axes) > 1 else axes[0]


def _slices(
    result: MarginalFit, shown: list[tuple], at: Any, ax: Any, level: float | None, joint: bool
) -> np.ndarray:
    """Draw a panel for each title, y label and term."""
    at = np.linspace(*result.index_range, 9)[1::2] if at is None else at
    surfaces = [result.surface(term, at) for *_, term in shown]
    axes = style.panels(ax, len(shown), columns=3, size=(5.0, 3.6))
    for (title, label, term), surface, axis in zip(shown, surfaces, axes, strict=True):
        bands = () if level is None else result.bands(term, at, level, joint)
        for k, value in enumerate(surface.columns):
            look = style.line_style(k)
            axis.plot(result.grid, surface.iloc[:, k], label=f"{value:.4g}", **look)
            if bands:
                lower, upper = (edge.iloc[:, k] for edge in bands)
                style.band(axis, result.grid, lower, upper, look["color"], alpha=0.18)
        if label != "Mean":
            style.zero_line(axis)
        axis.set(title=style.literal(title), ylabel=label)
        style.grid_axis(axis, result.grid, result.time_of_day)
        legend(axis, title=style.literal(result.index))
    return axes


def marginal_groups(
    result: MarginalFit,
    groups: Mapping[str, Mapping[str, float]],
    at: Any = None,
    ax: Any = None,
    *,
    level: float | None = 0.95,
    joint: bool = False,
) -> Any:
    """Draw each group's mean curves, and then each later group's difference from the first.

    Parameters
    ----------
    result : MarginalFit
    groups : dict
        Each group's name, and its values of the terms; terms left out are zero. For example,
        ``{"Women": {}, "Men": {"gender[T.male]": 1}}``.
    at, ax, level, joint
        As in `marginal_slices`.

    Returns
    -------
    ndarray of Axes
    """
    _check_result(result)
    named = isinstance(groups, Mapping) and all(isinstance(g, Mapping) for g in groups.values())
    if not named or not groups:
        raise InputError("groups must name each group's terms, as in {'Men': {'male': 1}}.")
    means = {name: {"Intercept": 1.0, **values} for name, values in groups.items()}
    (first, base), *others = means.items()
    shown = [(str(name), "Mean", weights) for name, weights in means.items()]
    for name, own in others:
        contrast = {term: own.get(term, 0) - base.get(term, 0) for term in own | base}
        shown.append((f"{name} \N{MINUS SIGN} {first}", "Difference", contrast))
    return _slices(result, shown, at, ax, level, joint)


def marginal_covariance(result: MarginalFit, ax: Any = None) -> Any:
    """Draw the residuals' covariance between and within subjects, as maps over pairs of points.

    Parameters
    ----------
    result : MarginalFit
    ax : array of Axes, optional
        One for each level of ``result.working_covariance``.

    Returns
    -------
    ndarray of Axes
    """
    _check_result(result)
    if result.working_covariance is None:
        raise InputError("The first stage has no covariance; give the result of marginal itself.")
    levels = result.working_covariance.levels
    points = choices.spread_evenly(np.arange(len(result.grid)), _MAP_POINTS)
    grid, axes = result.grid[points], style.panels(ax, len(levels), size=(4.6, 3.8))
    for axis, (name, own) in zip(axes, levels.items(), strict=True):
        functions = own.eigenfunctions.to_numpy()[points]
        covariance = functions * own.eigenvalues.to_numpy() @ functions.T
        reach = np.abs(covariance).max()
        colours = {"cmap": style.DIVERGING, "vmin": -reach, "vmax": reach}
        mesh = axis.pcolormesh(grid, grid, covariance, rasterized=True, **colours)
        axis.figure.colorbar(mesh, ax=axis, label="Covariance")
        axis.set_title("Between subjects" if name == "subject" else "Within subjects")
        style.grid_axis(axis, grid, result.time_of_day)
        if result.time_of_day:
            axis.set_yticks(axis.get_xticks(), [t.get_text() for t in axis.get_xticklabels()])
        axis.set(ylim=axis.get_xlim(), ylabel=axis.get_xlabel())
    return axes
