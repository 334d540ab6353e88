"""Figures of the mean, the visit effects and the covariate effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfpca.plot import scales, style
from gmfpca.plot.choices import check_fit, chosen_terms
from gmfpca.plot.legends import legend
from gmfpca.results.fit import Fit, family_of

_MOST_NAMED_VISITS = 14  # two weeks; a longer legend would hide the curves


def mean(fit: Fit, ax: Any = None, *, link: bool = False, level: float | None = 0.95) -> Any:
    """Draw the mean with its joint band, and the mean plus each visit's effect.

    On the response scale this is the curve of a subject whose scores are zero, which differs
    from the average of the data. Covariates stand at their averages, and there is then no band.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
    link : bool
        Draw on the link scale.
    level : float or None
        The band's confidence level; None draws no band.

    Returns
    -------
    Axes
    """
    check_fit(fit)
    edges = []
    if level is not None and fit.internals.fixed_roots is not None and fit.coefficients is None:
        edges = [(edge["Intercept"] - fit.mean).to_numpy() for edge in fit.bands(level)]
    ax, grid, centre = style.panel(ax), fit.curves.grid, scales.central_curve(fit)
    shown = np.asarray if link else family_of(fit).inverse_link
    ax.plot(grid, shown(centre), color="black", linewidth=2.2, label="Mean", zorder=3)
    if level and edges:
        label = f"{100 * level:g}% joint band"
        lower, upper = (shown(centre + edge) for edge in edges)
        style.band(ax, grid, lower, upper, style.GREY, alpha=0.3, label=label)
    if fit.visit_effects is not None:
        visits = fit.visit_effects.columns
        lines = ax.plot(grid, shown(centre[:, None] + fit.visit_effects.to_numpy()), linewidth=1)
        for k, (line, visit) in enumerate(zip(lines, visits, strict=True)):
            if len(visits) > _MOST_NAMED_VISITS:
                line.set(color=style.BLUE, alpha=0.3, label=f"{len(visits)} visits" * (k == 0))
            else:
                line.set(label=style.short(visit, "Visit "), **style.line_style(k))
    if edges or fit.visit_effects is not None:
        legend(ax)
    ax.set_title("Mean" if fit.coefficients is None else "Mean at average covariates", fontsize=10)
    ax.set_ylabel(scales.link_label(fit) if link else scales.response_label(fit))
    style.grid_axis(ax, grid, fit.curves.time_of_day)
    return ax


def coefficients(
    fit: Fit,
    ax: Any = None,
    *,
    terms: str | Sequence[str] | None = None,
    level: float | None = 0.95,
) -> Any:
    """Draw the intercept and each covariate's effect, with pointwise (dark) and joint bands.

    Parameters
    ----------
    fit : Fit
        One from `sfpca` has no bands.
    ax : Axes or array of Axes, optional
        One for each term, or one for all.
    terms : str or list of str, optional
        By default "Intercept" and every term of the formula.
    level : float or None
        The bands' confidence level; None draws no bands.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    check_fit(fit)
    functions = {"Intercept": fit.mean} | ({} if fit.coefficients is None else {**fit.coefficients})
    terms = chosen_terms(list(functions), terms)
    bands = {}
    if level is not None and fit.internals.fixed_roots is not None:
        bands[f"{100 * level:g}% joint"] = fit.bands(level, joint=True)
        bands[f"{100 * level:g}% pointwise"] = fit.bands(level, joint=False)
    grid, single = fit.curves.grid, style.is_single(ax)
    axes = style.panels_or_one(ax, len(terms))
    for k, (axis, term) in enumerate(zip(axes, terms, strict=True)):
        look = style.line_style(k if single else 0)
        axis.plot(grid, functions[term], label=style.short(term) if single else None, **look)
        for alpha, (label, (lower, upper)) in zip((0.15, 0.3), bands.items(), strict=False):
            label = "" if single else label
            style.band(
                axis, grid, lower[term], upper[term], look["color"], alpha=alpha, label=label
            )
        if term != "Intercept":
            style.zero_line(axis)
        if not single:
            axis.set_title(style.short(term), fontsize=10)
        style.grid_axis(axis, grid, fit.curves.time_of_day)
    axes[0].set_ylabel(scales.link_label(fit))
    if bands or single:
        legend(axes[0])
    return ax if single else axes
