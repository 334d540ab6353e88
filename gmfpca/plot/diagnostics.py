"""Figures that judge a fit: bin widths, model checks and the sampler's chains."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.data.curves import MINUTES_A_DAY
from gmfpca.errors import InputError
from gmfpca.fitting.bin_widths import BinWidths, matched
from gmfpca.fitting.checks import check_model
from gmfpca.fitting.checks_result import ModelChecks
from gmfpca.plot import choices, style
from gmfpca.plot.classes import draw_shares
from gmfpca.plot.legends import legend
from gmfpca.results.arviz_compat import draws_name, to_groups
from gmfpca.results.fit import Fit
from gmfpca.results.level import term_functions

_LEADING = 3  # components of each level compared by default; later ones are mostly noise


def _width_text(width: float) -> str:
    return f"{100 * width:g}%" if isinstance(width, float) else str(width)


def _draw_losses(ax: Any, result: BinWidths) -> None:
    table = result.table
    rank = np.argsort(np.argsort(table["points"].to_numpy(), kind="stable"))
    for k, (width, row) in enumerate(table.iterrows()):
        colour, best = style.line_style(k)["color"], width == result.recommended
        marker = {"fmt": "o", "color": colour, "markerfacecolor": colour if best else "white"}
        ax.errorbar(rank[k], row["held_out_loss"], row["loss_se"], **marker)
    ax.set_xticks(rank, [_width_text(width) for width in table.index])
    ax.set(xlabel="Bin width", ylabel="Held-out loss", xlim=(-0.5, len(table) - 0.5))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_title(f"Recommended: {_width_text(result.recommended)}", fontsize=10)


def _draw_matched(ax: Any, result: BinWidths, name: str, number: int) -> None:
    reference = result.fits[result.recommended]
    grid = reference.curves.grid
    if choices.is_empty(ax, reference, name, number):
        return
    # At a level of slopes alone, the first slope's part stands for the intercept's.
    term = int(not reference.levels[name].eigenfunctions[number].any())
    for k, (width, fit) in enumerate(result.fits.items()):
        for own, partner, cosine in matched(reference, fit, name):
            if own == number:
                turned = (
                    np.copysign(1, cosine) * term_functions(fit.levels[name])[term, :, partner - 1]
                )
                ax.plot(
                    grid, turned, linewidth=1.2, label=_width_text(width), **style.line_style(k)
                )
    ax.set_title(style.component_title(name, number), fontsize=10)
    style.zero_line(ax)
    style.grid_axis(ax, grid, reference.curves.time_of_day)


def bin_widths(result: BinWidths, ax: Any = None, *, components: Any = None) -> Any:
    """Draw each width's held-out loss, then the eigenfunctions at every width.

    The loss has one standard error of its difference from the best. Eigenfunctions are matched
    in sign and order to those of the recommended width.

    Parameters
    ----------
    result : BinWidths
        From `compare_bin_widths`.
    ax : Axes or array of Axes, optional
        One for the loss and one for each eigenfunction; a single Axes gets the loss.
    components : int or sequence of int, optional
        Their numbers, from 1; by default the first three of each level.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    check_type(result, "result", BinWidths, "that of compare_bin_widths")
    chosen = choices.chosen_components(result.fits[result.recommended], None, components)
    chosen = [pair for pair in chosen if components is not None or pair[1] <= _LEADING]
    axes = style.panels(ax, 1 if style.is_single(ax) else 1 + len(chosen))
    _draw_losses(axes[0], result)
    for axis, (name, number) in zip(axes[1:], chosen, strict=False):
        _draw_matched(axis, result, name, number)
    if len(axes) > 1:
        legend(axes[1], title="Bin width")
    return ax if style.is_single(ax) else axes


def model_checks(
    result: ModelChecks | Fit, ax: Any = None, *, time_of_day: bool | None = None
) -> Any:
    """Draw observed and fitted means, the dispersion, leftover correlation, and shares of zeros.

    For ordinal curves the last panel has the share of every class.

    Parameters
    ----------
    result : ModelChecks or Fit
        From `check_model`; a fit is checked first.
    ax : Axes or array of Axes, optional
        Four, or three for Gaussian and 0/1 curves, whose zeros say nothing more; a single Axes
        gets the means.
    time_of_day : bool, optional
        Label the grid with clock times. By default as a fit's curves are; for `ModelChecks`,
        where the grid is the 1,440 minutes of a day.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    if isinstance(result, Fit):
        time_of_day = result.curves.time_of_day if time_of_day is None else time_of_day
        result = check_model(result)
    check_type(result, "result", ModelChecks, "a Fit or check_model(fit)")
    table, grid = result.by_point, result.by_point.index.to_numpy()
    if time_of_day is None:
        time_of_day = grid[0] in (0, 1) and np.array_equal(grid - grid[0], range(MINUTES_A_DAY))
    binary = np.allclose((table["fitted"] + table["fitted_zeros"]).dropna(), 1)
    count = 1 if style.is_single(ax) else 3 if binary or np.isnan(result.fitted_zeros) else 4
    axes = style.panels(ax, count, size=(3.1, 2.6))
    zeros = f"Zeros: {result.observed_zeros:.1%}, fitted {result.fitted_zeros:.1%}"
    compared = axes[::3]
    if count == 4 and result.by_class is not None:
        draw_shares(axes[3], result.by_class, time_of_day)
        compared = axes[:1]
    for axis, suffix, title in zip(compared, ("", "_zeros"), ("Mean", zeros), strict=False):
        axis.plot(grid, table["observed" + suffix], color=style.GREY, lw=1, label="Observed")
        axis.plot(grid, table["fitted" + suffix], color=style.BLUE, label="Fitted")
        axis.set_title(title, fontsize=10)
        legend(axis)
        style.grid_axis(axis, grid, time_of_day)
    if count == 1:
        return ax
    axes[1].plot(grid, table["dispersion"], color=style.BLUE, linewidth=1)
    axes[1].axhline(1, color="black", linewidth=0.8, linestyle="--")
    axes[1].set_ylim(0, 1.1 * axes[1].dataLim.ymax)
    axes[1].set_title(f"Dispersion: {result.dispersion:.3g}", fontsize=10)
    style.grid_axis(axes[1], grid, time_of_day)
    lags = result.autocorrelation
    axes[2].vlines(lags.index, 0, lags, color=style.BLUE, linewidth=2)
    axes[2].set(xlabel="Lag in grid points", xlim=(0, len(lags) + 1))
    axes[2].set_ylim(min(-0.1, lags.min() - 0.05), max(0.5, lags.max() + 0.05))
    axes[2].locator_params(axis="x", integer=True)
    axes[2].set_title("Leftover correlation", fontsize=10)
    style.zero_line(axes[2])
    return axes


def traces(fit: Fit, ax: Any = None, *, level: str | None = None, components: Any = None) -> Any:
    """Draw each chain's draws of the eigenvalues, titled with R-hat and the bulk ESS.

    Parameters
    ----------
    fit : Fit
        From `sample`.
    ax : Axes or array of Axes, optional
        One for each eigenvalue, with a colour for each chain; or one for all, with a colour for
        each eigenvalue.
    level : str, optional
        A key of ``fit.levels``; by default all.
    components : int or sequence of int, optional
        Their numbers, from 1; by default the first twelve of each level.

    Returns
    -------
    ndarray of Axes, or the single Axes given
    """
    chosen = choices.chosen_components(fit, level, components)
    if fit.idata is None:
        raise InputError("This fit has no draws; give the result of gmfpca.sample(fit).")
    groups, record = to_groups(fit.idata), fit.diagnostics["sampler"]
    draws, single = groups.get("unthinned", groups["posterior"]), style.is_single(ax)
    axes = style.panels_or_one(ax, max(len(chosen), 1), size=(3.1, 1.9))
    if not chosen:
        style.blank(axes[0], choices.NO_COMPONENTS)
    for k, (axis, (name, number)) in enumerate(zip(axes, chosen, strict=False)):
        earlier = list(fit.levels.values())[: list(fit.levels).index(name)]
        at = number - 1 + sum(len(own.eigenvalues) for own in earlier)
        mixing = f"R-hat {record['rhat'][at]:.2f}, ESS {record['ess'][at]:,.0f}"
        title = (": " if single else "\n").join([style.component_title(name, number), mixing])
        chains = draws[draws_name(name, "eigenvalue")].to_numpy()
        for c, chain in enumerate(chains[:, :, number - 1]):
            look = style.line_style(k if single else c)
            axis.plot(chain, linewidth=0.5, alpha=0.75, label=title * (c == 0), **look)
        axis.set_xlabel("Draw")
        if single:
            axis.set_yscale("log")
        else:
            axis.set_title(title, fontsize=10)
    axes[0].set_ylabel("Eigenvalue")
    if single:
        legend(ax)
    return ax if single else axes
