"""Figures that show the observed curves."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type, positive_number, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.requirements import cell_sizes
from gmfpca.families import get_family
from gmfpca.plot import choices, scales, style
from gmfpca.plot.legends import legend
from gmfpca.results.fit import Fit, family_of

_NARROW_CELLS = 500  # grid points, beyond which cells share pixels
_SPARSE = 0.9  # of the cells missing, beyond which the others would be specks
_INK = 20_000  # square points that the dots of sparse curves share
_CELLS_POOLED = 500_000  # in one smoothed line
_TAIL = 0.005  # of the cells, beyond each end of the colour scale
_SKEWED = 4.0  # the top of the scale over the mean, beyond which colours follow the square root


def _colours(cells: np.ndarray) -> tuple[Any, str]:
    """Return a colour scale that a few extreme cells cannot flatten, and its open ends."""
    from matplotlib import colors

    seen = cells[~np.isnan(cells)]
    if not seen.size or np.isin(seen, (0, 1)).all():
        return colors.Normalize(0, 1), "neither"
    low, high = np.quantile(seen, [_TAIL, 1 - _TAIL])
    if low == high:
        low, high = seen.min(), seen.max()
    ends = ("neither", "min", "max", "both")[int(seen.min() < low) + 2 * int(seen.max() > high)]
    skewed = low >= 0 and high > _SKEWED * seen.mean()
    return colors.PowerNorm(0.5, low, high) if skewed else colors.Normalize(low, high), ends


def heatmap(data: Fit | Curves, ax: Any = None, *, visit: Any = None, max_curves: int = 400) -> Any:
    """Draw the data, a row for each curve; missing cells are white.

    Parameters
    ----------
    data : Curves or Fit
        A fit's curves are sorted by its first score, highest on top. Values are divided by
        their trials or exposure.
    ax : Axes, optional
    visit : label, optional
        Show only this visit's curves, such as one weekday.
    max_curves : int
        Of more curves, show this many at even steps, and say so in the title.

    Returns
    -------
    Axes
    """
    import matplotlib

    check_type(data, "data", Fit | Curves, "Curves or a Fit")
    curves, order = data.curves if isinstance(data, Fit) else data, "Curves in the input's order"
    rows = np.arange(len(curves))
    if visit is not None:
        rows = choices.rows_labelled(curves.visit, visit, "visit")
    if isinstance(data, Fit) and (first := choices.one_component(data, None, None)):
        level, order = data.levels[first[0]], f"Curves by {style.short(first[0])} score {first[1]}"
        scores = level.scores[first[1]].to_numpy()[level.unit_of_curve[rows]]
        rows = rows[np.argsort(-scores, kind="stable")]
    shown = choices.spread_evenly(rows, whole_number(max_curves, "max_curves"))
    cells, grid = scales.ratio(*scales.observed(data, shown)), curves.grid
    (norm, ends), ax = _colours(cells), style.panel(ax)
    look = {"cmap": matplotlib.colormaps[style.SEQUENTIAL].with_extremes(bad="white"), "norm": norm}
    steps = np.diff(grid) if len(grid) > 1 else np.ones(1)
    edges = np.r_[grid[0] - steps[0] / 2, grid[:-1] + np.diff(grid) / 2, grid[-1] + steps[-1] / 2]
    if curves._has_own_times and np.isnan(cells).mean() > _SPARSE:
        row, point = np.nonzero(~np.isnan(cells))
        size = np.clip(_INK / max(len(row), 1), 2, 25)
        dots = {"s": size, "marker": "s", "linewidths": 0, "rasterized": True}
        image = ax.scatter(grid[point], row + 0.5, c=cells[row, point], **dots, **look)
    elif np.allclose(steps, steps[0], rtol=1e-3, atol=0):
        extent = (edges[0], edges[-1], len(shown), 0)
        blend = "antialiased" if len(grid) > _NARROW_CELLS else "nearest"
        image = ax.imshow(cells, aspect="auto", extent=extent, interpolation=blend, **look)
    else:
        image = ax.pcolormesh(edges, np.arange(len(shown) + 1), cells, rasterized=True, **look)
    per = {"trials": "Share of trials", "exposure": "Count per exposure", None: "Value"}
    ax.figure.colorbar(image, ax=ax, extend=ends, label=per[scales.size_name(data)])
    title = f"{len(rows):,} curves" + ("" if visit is None else style.short(visit, " of visit "))
    title = title if len(shown) == len(rows) else f"{len(shown):,} of {title}, at even steps"
    ax.set_title(title + "; white is missing" * bool(np.isnan(cells).any()), fontsize=10)
    ax.set(ylabel=order, yticks=[], ylim=(len(shown), 0))
    style.grid_axis(ax, np.r_[edges[0], grid, edges[-1]], curves.time_of_day)
    return ax


def _joined(curves: Curves, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a line's points; those between a curve's own times are no gaps to show."""
    shown = ~np.isnan(line) if curves._has_own_times else slice(None)
    return curves.grid[shown], line[shown]


def profiles(
    fit: Fit,
    ax: Any = None,
    *,
    level: str | None = None,
    component: int | None = None,
    share: float = 0.05,
    examples: int = 5,
) -> Any:
    """Draw the smoothed data of those with the highest and the lowest scores on a component.

    A thick line pools a group's curves, and a thin line those of one of its members; beyond half a
    million cells, evenly spread ones.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
    level : str, optional
        A key of ``fit.levels``; by default the first that has the component.
    component : int, optional
        Its number; by default the first with any variance.
    share : float
        Of the level's rows of scores, in each group; rounded up, and at most a half.
    examples : int
        Thin lines in each group, at even steps of rank.

    Returns
    -------
    Axes
    """
    chosen = choices.one_component(fit, level, component)
    share, examples = positive_number(share, "share", 0.5), whole_number(examples, "examples", 0)
    ax, grid = style.panel(ax), fit.curves.grid
    if chosen is None:
        return style.blank(ax, choices.NO_COMPONENTS)
    name, number = chosen
    if choices.is_empty(ax, fit, name, number):
        return ax
    unit_of_curve, most = fit.levels[name].unit_of_curve, max(_CELLS_POOLED // len(grid), 20)
    ranked = np.argsort(fit.levels[name].scores[number].to_numpy(), kind="stable")
    count = max(min(int(np.ceil(round(share * len(ranked), 9))), len(ranked) // 2), 1)
    groups = (
        ("Top", ranked[-count:], {"color": style.VERMILION}),
        ("Bottom", ranked[:count], {"color": style.BLUE, "linestyle": "--"}),
    )
    for end, units, look in groups:
        rows = choices.spread_evenly(np.flatnonzero(np.isin(unit_of_curve, units)), most)
        pooled = scales.smoothed_average(fit, rows, scales.GROUP_KERNEL)
        label = f"{end} {100 * share:g}%"
        ax.plot(*_joined(fit.curves, pooled), linewidth=2.2, zorder=3, label=label, **look)
        for unit in choices.spread_evenly(units, examples if count > 1 else 0):
            rows = choices.spread_evenly(np.flatnonzero(unit_of_curve == unit), most)
            own = scales.smoothed_average(fit, rows, scales.ONE_CURVE_KERNEL)
            ax.plot(*_joined(fit.curves, own), color=look["color"], linewidth=0.6, alpha=0.4)
    legend(ax)
    ax.set_title(f"{style.component_title(name, number)} ({count:,} in each group)", fontsize=10)
    ax.set_ylabel(scales.observed_label(fit))
    style.grid_axis(ax, grid, fit.curves.time_of_day)
    return ax


def subject(
    fit: Fit,
    ax: Any = None,
    *,
    subject: Any = None,
    level: float | None = 0.95,
    max_curves: int = 12,
) -> Any:
    """Draw one subject's curves: the data as dots, and the fitted curves with their intervals.

    Parameters
    ----------
    fit : Fit
        One from `sfpca` has no intervals.
    ax : Axes or array of Axes, optional
        One for each curve. A single Axes gets the fitted curves together, without the data,
        and dotted where none was observed.
    subject : label, optional
        By default the first.
    level : float or None
        Of the pointwise credible intervals for the expected value; None draws none.
    max_curves : int
        Of more curves, show this many at even steps, and say so in a title.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    choices.check_fit(fit)
    curves, single = fit.curves, style.is_single(ax)
    wanted = curves.subject[:1].tolist()[0] if subject is None else subject
    own = choices.rows_labelled(curves.subject, wanted, "subject")
    rows = choices.spread_evenly(own, whole_number(max_curves, "max_curves"))
    dots = scales.ratio(*scales.observed(fit, rows))
    sizes = np.broadcast_to(cell_sizes(curves, get_family(fit.family), rows), dots.shape)
    fitted = scales.ratio(fit.fitted(rows), sizes)
    edges = []
    if level is not None and fit.internals.score_covariance is not None:
        with np.errstate(over="ignore"):
            edges = [*map(family_of(fit).inverse_link, fit.intervals(level, rows, link=True))]
    title = style.short(wanted, "Subject ")
    title += f" ({len(rows)} of {len(own):,} curves)" * (len(rows) < len(own))
    axes = style.panels_or_one(ax, len(rows), sharey=True)
    for k, (axis, row) in enumerate(zip(axes, rows, strict=True)):
        look, visit = style.line_style(k if single else 0), style.short(curves.visit[row], "Visit ")
        # Without the dots, only the line can show gaps.
        unseen = np.isnan(dots[k]) & (single and not curves._has_own_times)
        line = np.where(unseen, np.nan, fitted[k])
        axis.plot(curves.grid, line, label=visit, zorder=3, **look)
        if unseen.any():
            axis.plot(curves.grid, fitted[k], ":", color=look["color"], linewidth=0.8)
        if edges:
            style.band(axis, curves.grid, edges[0][k], edges[1][k], look["color"])
        if not single:
            size = 1.5 if np.isfinite(dots).sum(axis=1).max() > 200 else 4
            axis.plot(curves.grid, dots[k], ".", color=style.GREY, markersize=size, alpha=0.6)
            axis.set_title(visit, fontsize=10)
        style.grid_axis(axis, curves.grid, curves.time_of_day)
        _limit_counts(axis, fit, dots)
    axes[0].set_ylabel(scales.response_label(fit))
    if ax is None:
        axes[0].figure.suptitle(title, fontsize=11)
    elif single:
        ax.set_title(title, fontsize=10)
        legend(ax)
    else:
        axes[0].set_title(f"{title}\n{axes[0].get_title()}", fontsize=10)
    return ax if single else axes


def _limit_counts(ax: Any, fit: Fit, dots: np.ndarray) -> None:
    """Let an unobserved stretch's vast interval run off the axis, rather than flatten the data."""
    most = np.fmax.reduce(dots, axis=None)
    counted = get_family(fit.family).size_name == "exposure"
    if counted and most > 0 and ax.dataLim.ymax > 2 * most:
        ax.set_ylim(-0.05 * most, 1.5 * most)
