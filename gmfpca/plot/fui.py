"""The figure of `fui`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.families import get_family
from gmfpca.plot.choices import chosen_terms
from gmfpca.plot.legends import legend
from gmfpca.plot.style import BLUE, GREY, grid_axis, literal, panels
from gmfpca.regression.fui.result import FuiFit


def fui_coefficients(
    result: FuiFit,
    terms: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    raw: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """Draw each coefficient function with its pointwise (dark) and joint (light) band.

    Parameters
    ----------
    result : FuiFit
        From `fui`.
    terms : str or list of str, optional
        By default, all.
    level : float
        The bands' confidence level.
    raw : bool
        Add the pointwise estimates as dots.
    ax : Axes or array of Axes, optional
        One for each term.

    Returns
    -------
    ndarray of Axes
    """
    check_type(result, "result", FuiFit, "the result of fui()")
    terms = chosen_terms(list(result.coefficients.columns), terms)
    kinds = [("joint", 0.15), ("pointwise", 0.3)]
    bands = {kind: result.bands(level, joint=kind == "joint") for kind, _ in kinds}
    grid, axes = result.curves.grid, panels(ax, len(terms))
    for axis, term in zip(axes, terms, strict=True):
        for kind, alpha in kinds:
            lower, upper = (edge[term] for edge in bands[kind])
            label = f"{100 * level:g}% {kind}"
            axis.fill_between(grid, lower, upper, color=BLUE, alpha=alpha, lw=0, label=label)
        if raw:
            axis.plot(grid, result.raw[term], ".", color=GREY, markersize=2, label="raw")
        axis.plot(grid, result.coefficients[term], color=BLUE, linewidth=1.5)
        if term != "Intercept":
            axis.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        axis.set_title(literal(term), fontsize=10)
        grid_axis(axis, grid, result.curves.time_of_day)
    family = get_family(result.family)
    scale = family.link_label if family.binned else "Coefficient"
    axes[0].set_ylabel(scale)
    legend(axes[0])
    return axes
