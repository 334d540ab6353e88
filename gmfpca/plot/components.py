"""Figures of the eigenfunctions and their variances."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type, positive_number
from gmfpca.errors import InputError
from gmfpca.fitting.bootstrap_result import Bootstrap
from gmfpca.plot import choices, scales, style
from gmfpca.plot.legends import legend
from gmfpca.results.fit import Fit, family_of, live_components, loadings_of
from gmfpca.results.level import Level, level_title, term_functions, term_values

_DASHES = ("-.", "--", ":")


def _roughness(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def _share(level: Level, number: int) -> str:
    share = level.share[number]
    return f"{share:.{int(share < 0.095)}%} of the level"


def _titled(name: str, level: Level, number: int) -> str:
    return f"{style.component_title(name, number)} ({_share(level, number)})"


def _check_bootstrap(bootstrap: Any, fit: Fit) -> None:
    check_type(bootstrap, "bootstrap", Bootstrap, "gmfpca.bootstrap(fit)")
    if not np.array_equal(loadings_of(bootstrap.fit), loadings_of(fit)):
        raise InputError("bootstrap belongs to another fit; give gmfpca.bootstrap(fit).")


def _draw_parts(ax: Any, level: Level, number: int, look: dict, label: str | None) -> None:
    """Draw the intercept's part and each slope's; a ``label`` names the first, for them all."""
    parts = {"Intercept" * bool(level.slopes): level.eigenfunctions[number]}
    if not level.eigenfunctions[number].any():
        parts = {}  # a level of slopes alone
    for (term, slope), sd in zip(level.slopes.items(), term_values(level).std(0)[1:], strict=True):
        parts[style.short(term, "An SD of " if sd else "A unit of ")] = slope[number] * (sd or 1)
    for j, (name, part) in enumerate(parts.items()):
        broken = {"linestyle": _DASHES[j % 3], "linewidth": 1} if j else {}
        name = name if label is None else label * (j == 0)
        ax.plot(part.index.to_numpy(), part, label=name, **(look | broken))


def eigenfunctions(
    fit: Fit,
    ax: Any = None,
    *,
    level: str | None = None,
    components: Any = None,
    bootstrap: Bootstrap | None = None,
    coverage: float = 0.95,
) -> Any:
    """Draw eigenfunctions, titled with their share of the level's variance and their roughness.

    A broken line is a random slope's part, for one SD of its covariate. A component without
    variance is shown as empty.

    Parameters
    ----------
    fit : Fit
    ax : Axes or array of Axes, optional
        One for each eigenfunction, or one for all.
    level : str, optional
        A key of ``fit.levels``; by default all.
    components : int or sequence of int, optional
        Their numbers, from 1; by default the first twelve of each level, eight of each of three
        levels, and four of more.
    bootstrap : Bootstrap, optional
        From `gmfpca.bootstrap`, to add joint bands.
    coverage : float
        The bands' confidence level.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    chosen, bands = choices.chosen_components(fit, level, components), {}
    names = dict.fromkeys(name for name, _ in chosen)
    if bootstrap is not None:
        _check_bootstrap(bootstrap, fit)
        bands = {name: bootstrap.eigenfunction_bands(name, coverage) for name in names}
    grid, single, explained = fit.curves.grid, style.is_single(ax), set()
    axes = style.panels_or_one(ax, max(len(chosen), 1))
    if not chosen:
        style.blank(axes[0], choices.NO_COMPONENTS)
    for k, (axis, (name, number)) in enumerate(zip(axes, chosen, strict=False)):
        own = fit.levels[name]
        look = style.line_style(k if single else list(fit.levels).index(name))
        if single and number not in live_components(fit, name):
            axis.plot([], [], " ", label=f"{style.component_title(name, number)} (empty)")
            continue
        if choices.is_empty(axis, fit, name, number):
            continue
        _draw_parts(axis, own, number, look, _titled(name, own, number) if single else None)
        if bands:
            lower, upper = bands[name]
            style.band(axis, grid, lower[number], upper[number], look["color"])
        if not single:
            figures = f"{_share(own, number)}; roughness {_roughness(own.sssod[number])}"
            axis.set_title(f"{style.component_title(name, number)}\n{figures}", fontsize=10)
            if own.slopes and name not in explained:
                explained.add(name)
                legend(axis)
        style.zero_line(axis)
        style.grid_axis(axis, grid, fit.curves.time_of_day)
    if single:
        legend(ax)
    return ax if single else axes


def component(
    fit: Fit,
    ax: Any = None,
    *,
    level: str | None = None,
    component: int | None = None,
    sds: float = 2.0,
) -> Any:
    """Draw the mean plus and minus a component, on the response scale.

    Parameters
    ----------
    fit : Fit
        Any covariates stand at their averages; at a level of slopes alone, one SD above.
        Elsewhere thin lines add the slopes' parts, for one SD of each covariate.
    ax : Axes, optional
    level : str, optional
        A key of ``fit.levels``; by default the first that has the component.
    component : int, optional
        Its number; by default the first with any variance.
    sds : float
        The size of the score, in standard deviations: roots of the eigenvalue.

    Returns
    -------
    Axes
    """
    chosen, sds = choices.one_component(fit, level, component), positive_number(sds, "sds")
    ax = style.panel(ax)
    if chosen is None:
        return style.blank(ax, choices.NO_COMPONENTS)
    name, number = chosen
    if choices.is_empty(ax, fit, name, number):
        return ax
    own, grid, centre = fit.levels[name], fit.curves.grid, scales.central_curve(fit)
    parts = sds * np.sqrt(own.eigenvalues[number]) * term_functions(own)[:, :, number - 1]
    shift, changes = term_values(own).mean(0) @ parts, term_values(own).std(0)[:, None] * parts
    slopes = dict(zip(own.slopes, changes[1:], strict=True))
    if not parts[0].any():  # slopes alone may cancel at their averages
        shift, slopes = shift + changes.sum(axis=0), {}
    response = family_of(fit).inverse_link
    ax.plot(grid, response(centre), color="black", linewidth=1.2, label="Mean")
    ax.plot(grid, response(centre + shift), color=style.VERMILION, label=f"+{sds:g} SD")
    ax.plot(
        grid, response(centre - shift), "--", color=style.BLUE, label=f"\N{MINUS SIGN}{sds:g} SD"
    )
    for j, (term, change) in enumerate(slopes.items()):
        thin = {"linestyle": _DASHES[-1 - j % 3], "linewidth": 0.9}
        label = style.short(term, "With an SD more of ")
        ax.plot(grid, response(centre + shift + change), color=style.VERMILION, label=label, **thin)
        ax.plot(grid, response(centre - shift - change), color=style.BLUE, **thin)
    legend(ax)
    ax.set_title(_titled(name, own, number), fontsize=10)
    ax.set_ylabel(scales.response_label(fit))
    style.grid_axis(ax, grid, fit.curves.time_of_day)
    return ax


def _draw_scree(ax: Any, level: Level, live: Any) -> None:
    from matplotlib import ticker

    numbers = level.eigenvalues.index.to_numpy()
    bars = ax.bar(numbers, level.share, color=style.BLUE, width=0.7, label="Share")
    marks = ax.plot(
        numbers, level.share.cumsum(), "o-", color="black", ms=3, lw=1, label="Cumulative"
    )
    ax.set(xlabel="Component", ylabel="Share of the level's variance", ylim=(0, 1.2))
    ax.set(yticks=np.linspace(0, 1, 5), xlim=(0.3, len(numbers) + 0.7))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    for number in level.eigenvalues.index.difference(live):
        ax.text(number, 0.02, "empty", rotation=90, ha="center", color=style.GREY, fontsize=8)
    right, roughness = ax.twinx(), level.sssod[live]
    marks += right.plot(live, roughness, "s:", color=style.VERMILION, ms=4, label="Roughness")
    # A straight eigenfunction has SSSOD zero, which a plain logarithm cannot show.
    right.set_yscale("symlog", linthresh=1)
    right.set_ylim(roughness.min() / 3, max(roughness.max(), 1) ** 1.25 * 3)
    right.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    right.set_ylabel("Roughness (SSSOD)", color=style.VERMILION)
    right.tick_params(labelsize=9, colors=style.VERMILION)
    right.spines["top"].set_visible(False)
    ax.legend(handles=[bars, *marks], loc="upper center", ncols=3, columnspacing=1, **style.LEGEND)


def scree(fit: Fit, ax: Any = None, *, level: str | None = None) -> Any:
    """Draw each component's share of its level's variance, and its roughness (SSSOD).

    Parameters
    ----------
    fit : Fit
    ax : Axes or array of Axes, optional
        One for each level; a single Axes gets the first.
    level : str, optional
        A key of ``fit.levels``; by default all.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    names = choices.level_names(fit, level)[: 1 if style.is_single(ax) else None]
    axes = style.panels(ax, len(names), columns=3, size=(4.8, 3.2))
    for axis, name in zip(axes, names, strict=True):
        title = f"{level_title(style.short(name))} level"
        if len(live := live_components(fit, name)):
            _draw_scree(axis, fit.levels[name], live)
            title += f": these hold {fit.levels[name].retained:.0%} of its variance"
        else:
            style.blank(axis, choices.NO_COMPONENTS)
        axis.set_title(title, fontsize=10)
    return ax if style.is_single(ax) else axes
