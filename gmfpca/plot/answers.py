"""Figures of the answers: reliability, and curves with their bands."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.answers.reliability import Intraclass
from gmfpca.arguments import check_type, positive_number, whole_number
from gmfpca.plot import choices, style
from gmfpca.regression.cox.score_result import ScoreCox
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.results.fit import Fit

_EFFECT_LABELS = {"gaussian": "Outcome", "binomial": "Log odds ratio"}


def draw_reliability(ax: Any, found: Intraclass, target: float, most: int, level: float) -> None:
    """Draw reliability against the number of visits."""
    table, needed = found.table(np.arange(1, most + 1), level), found.visits_needed(target)
    ax.plot(table.index, table["estimate"], "o-", color=style.BLUE, markersize=4)
    style.band(ax, table.index, table["lower"], table["upper"], style.BLUE)
    ax.axhline(target, color=style.GREY, linewidth=0.8, linestyle="--")
    if needed <= most:
        ax.plot(needed, table["estimate"][int(needed)], "o", color=style.VERMILION, markersize=8)
    reach = f"{needed:,.0f} visits reach" if needed > 1 else "One visit reaches"
    reach = reach if np.isfinite(needed) else "No number of visits reaches"
    ax.set_title(f"{reach} a reliability of {target:g}", fontsize=10)
    ax.set(xlabel="Visits averaged", ylabel="Reliability", ylim=(0, 1.02))
    ax.locator_params(axis="x", integer=True)


def reliability(
    fit: Fit,
    ax: Any = None,
    *,
    window: Any = None,
    target: float = 0.8,
    max_visits: int = 14,
    level: float = 0.95,
) -> Any:
    """Draw `gmfpca.reliability` against the number of visits, and mark how many are needed.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
    window : pair, optional
        As in `gmfpca.reliability`.
    target : float
        The reliability wanted.
    max_visits : int
    level : float
        Of the intervals.

    Returns
    -------
    Axes
    """
    choices.check_fit(fit)
    target, most = positive_number(target, "target", 0.999), whole_number(max_visits, "max_visits")
    found, ax = Intraclass.of(fit, window), style.panel(ax)
    draw_reliability(ax, found, target, most, level)
    return ax


def draw_curve(ax: Any, table: pd.DataFrame, time_of_day: bool) -> None:
    """Draw an estimate over the grid, with its band."""
    ax.plot(table.index, table["estimate"], color=style.BLUE)
    # A band that is unbounded where events are rare must not flatten the curve.
    reach = 3 * table["estimate"].abs().max() + 6 * table["se"].fillna(0).median()
    edges = table.clip(-reach, reach)
    style.band(ax, table.index, edges["lower"], edges["upper"], style.BLUE)
    style.grid_axis(ax, table.index, time_of_day)


def score_effect(result: ScoreCox | ScoreGlm, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw the effect of the subject scores as a curve over the grid, with its joint band.

    Parameters
    ----------
    result : ScoreCox or ScoreGlm
    ax : Axes, optional
    level : float

    Returns
    -------
    Axes, or for a joint fit an array with one for each outcome
    """
    check_type(result, "result", ScoreCox | ScoreGlm, "that of score_cox or score_glm")
    table, label = result.coefficient_function(level), "Log hazard ratio"
    assert result._curves is not None
    if isinstance(result, ScoreGlm):
        label = _EFFECT_LABELS.get(result.family, "Log rate ratio")
    names = table.index.unique(0) if table.index.nlevels > 1 else [None]
    axes = style.panels(ax, len(names), size=(6.4, 3.8))
    for axis, name in zip(axes, names, strict=True):
        draw_curve(axis, table if name is None else table.loc[name], result._curves.time_of_day)
        style.zero_line(axis)
        axis.set_ylabel(f"{label} a unit of {'the curve' if name is None else style.short(name)}")
        axis.set_title(f"Effect over the grid, with a {100 * level:g}% joint band", fontsize=10)
    return axes[0] if len(axes) == 1 else axes
