"""Figures of what several outcomes share."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.plot import choices, style
from gmfpca.plot.components import component
from gmfpca.results.joint import JointFit, fits_of
from gmfpca.results.level import level_title

_LEADING = 3  # components of each level, unless the user names them


def shared_components(
    joint: JointFit,
    ax: Any = None,
    *,
    level: str | None = None,
    components: Any = None,
    sds: float = 1.0,
) -> np.ndarray:
    """Draw how each shared component moves each outcome: a row a component, a column an outcome.

    Parameters
    ----------
    joint : JointFit
    ax : array of Axes, optional
    level : str, optional
        A key of ``joint.levels``; by default all.
    components : int or sequence of int, optional
        Their numbers, from 1; by default the first three of each level.
    sds : float
        The size of the score, in standard deviations.

    Returns
    -------
    ndarray of Axes
    """
    check_type(joint, "joint", JointFit, "a fit of several outcomes")
    chosen = choices.chosen_components(fits_of(joint)[0], level, components)
    chosen = [own for own in chosen if components is not None or own[1] <= _LEADING]
    axes = style.panels(ax, max(len(chosen) * len(joint), 1), len(joint), size=(4.6, 2.6))
    if not chosen:
        style.blank(axes[0], choices.NO_COMPONENTS)
    panels = ((name, number, outcome) for name, number in chosen for outcome in joint)
    for axis, (name, number, outcome) in zip(axes, panels, strict=False):
        component(joint[outcome], axis, level=name, component=number, sds=sds)
        part = f"{joint.parts(name)[outcome][number]:.0%} in {style.short(outcome)}"
        axis.set_title(f"{style.component_title(name, number)}: {part}", fontsize=10)
    return axes


def correlation(
    joint: JointFit, a: str, b: str, ax: Any = None, *, level: str | None = "subject"
) -> Any:
    """Draw `JointFit.correlation`: ``a`` runs up, and ``b`` across.

    Parameters
    ----------
    joint : JointFit
    a, b : str
        The outcomes.
    ax : Axes, optional
    level : str or None
        None adds up all levels.

    Returns
    -------
    Axes
    """
    check_type(joint, "joint", JointFit, "a fit of several outcomes")
    table, ax = joint.correlation(a, b, level), style.panels(ax, 1, size=(5.2, 4.0))[0]
    look = {"cmap": style.DIVERGING, "vmin": -1, "vmax": 1, "rasterized": True}
    mesh = ax.pcolormesh(table.columns, table.index, table.to_numpy(), shading="nearest", **look)
    ax.figure.colorbar(mesh, ax=ax, label="Correlation")
    style.grid_axis(ax, table.columns, joint[b].curves.time_of_day)
    if joint[a].curves.time_of_day:
        ax.set_yticks(*style.clock_ticks(table.index[0], table.index[-1]))
    ax.set(xlabel=style.short(b), ylabel=style.short(a))
    title = "All levels" if level is None else f"{level_title(style.short(level))} level"
    ax.set_title(title, fontsize=10)
    return ax
