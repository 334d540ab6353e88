"""The figure of day-to-day variability."""

from typing import Any

import numpy as np

from gmfpca.arguments import whole_number
from gmfpca.errors import InputError
from gmfpca.plot import choices, scales, style
from gmfpca.results.fit import Fit

_TAIL = 20  # the subjects stand a twentieth from each end, so that neither is a stuck device


def visit_level(fit: Fit) -> str:
    """Name the level of single curves."""
    return list(fit.levels)[-1]


def comparable_spreads(fit: Fit, component: int) -> np.ndarray:
    """Return the SD of each subject's visit scores; NaN for those with fewer visits than most."""
    owner = fit.curves.subject.factorize()[0]
    level, counts = fit.levels[visit_level(fit)], np.bincount(owner)
    spread = level.scores[component].iloc[level.unit_of_curve].groupby(owner).std().to_numpy()
    return np.where(counts >= max(np.median(counts), 2), spread, np.nan)


def variability(fit: Fit, ax: Any = None, *, component: int = 1, max_curves: int = 7) -> Any:
    """Draw the smoothed data of a steady and of a changeable subject, a line for each visit.

    They stand at the 5th and the 95th percentile of the SD of a visit component's scores, among
    the subjects with the median number of visits or more.

    Parameters
    ----------
    fit : Fit
        Whose last level, that of single curves, has components.
    ax : array of two Axes, optional
    component : int
        The visit component's number.
    max_curves : int
        Of more visits, show this many at even steps.

    Returns
    -------
    ndarray of Axes
    """
    choices.check_fit(fit)
    name = visit_level(fit)
    choices.chosen_components(fit, name, [component])
    spread, most = comparable_spreads(fit, component), whole_number(max_curves, "max_curves")
    ranked = np.argsort(spread, kind="stable")[: np.isfinite(spread).sum()]
    if len(ranked) < 2:
        raise InputError("This figure needs two subjects with several visits each.")
    tail, (owner, subjects) = len(ranked) // _TAIL, fit.curves.subject.factorize()
    axes = style.panels(ax, 2, size=(6.2, 3.2), sharey=True)
    if all([choices.is_empty(axis, fit, name, component) for axis in axes]):
        return axes
    ends = ("Steady", ranked[tail], style.BLUE), ("Changeable", ranked[-1 - tail], style.VERMILION)
    for axis, (kind, unit, colour) in zip(axes, ends, strict=True):
        for row in choices.spread_evenly(np.flatnonzero(owner == unit), most):
            smooth = scales.smoothed_average(fit, np.array([row]), scales.ONE_CURVE_KERNEL)
            axis.plot(fit.curves.grid, smooth, color=colour, linewidth=1, alpha=0.8)
        who = style.short(subjects[unit], "subject ")
        title = f"{kind}: {who} (SD of {name} score {component}: {spread[unit]:.2g})"
        axis.set_title(title, fontsize=10)
        style.grid_axis(axis, fit.curves.grid, fit.curves.time_of_day)
    axes[0].set_ylabel(scales.observed_label(fit))
    return axes
