"""What all figures share: colours, axes, clock times and literal text."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime, time
from typing import Any

import numpy as np

from gmfpca.data.curves import MINUTES_A_DAY
from gmfpca.errors import InputError
from gmfpca.results.level import component_name

# Six of Okabe and Ito's colours and Tol's wine: a week of them, for colour-blind readers too.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#882255")
GREY = "#777777"
SEQUENTIAL, DIVERGING = "cividis", "RdBu_r"
LEGEND = {"frameon": False, "fontsize": 8}

_LONGEST_LABEL = 32  # characters that fit above the smallest panel
_DETACHED = ContextVar("detached", default=False)


def literal(label: Any) -> str:
    """Return a user's label as text that Matplotlib draws as it is, not as mathematics."""
    text = str(label).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    return " " + text if text.startswith("_") else text


def label_text(label: Any) -> str:
    """Return a subject's or visit's label as a person would write it."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, datetime) and label.time() == time():
        return label.date().isoformat()
    return str(label)


def short(label: Any, prefix: str = "") -> str:
    """Return a label as `literal` text, less its middle if it would crowd a panel out."""
    text, half = label_text(label), _LONGEST_LABEL // 2
    if len(text) > _LONGEST_LABEL:
        text = f"{text[:half]}…{text[1 - half :]}"
    return literal(prefix + text)


def component_title(level: str, number: int) -> str:
    """Name a component, with its level's name as text."""
    return component_name(short(level), number)


def line_style(number: int) -> dict[str, Any]:
    """Return a colour and dash pattern for the n-th of many lines."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


@contextmanager
def detached() -> Iterator[None]:
    """Make new figures without pyplot, so that no backend starts and none needs closing."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def _new_figure(width: float, height: float) -> Any:
    if _DETACHED.get():
        from matplotlib.figure import Figure

        return Figure(figsize=(width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def panels(
    ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (3.1, 2.3), **shared: Any
) -> np.ndarray:
    """Return ``count`` axes in a flat array: the user's, or those of a new figure."""
    if ax is not None:
        from matplotlib.axes import Axes

        axes = np.ravel(ax)
        if not all(isinstance(axis, Axes) for axis in axes):
            raise InputError(
                f"ax is a {type(ax).__name__}; give Matplotlib axes or None, and any other "
                "option by keyword."
            )
        if len(axes) < count:
            raise InputError(f"This figure has {count} panels; give ax that many axes, or None.")
        return axes[:count]
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = _new_figure(size[0] * columns, size[1] * rows)
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=9)
    return axes[:count]


def panel(ax: Any) -> Any:
    """Return the user's axes, or those of a new figure."""
    return panels(ax, 1, size=(6.4, 3.8))[0]


def is_single(ax: Any) -> bool:
    """Tell whether the user gave one Axes, which a figure of several panels must then fit in."""
    return ax is not None and np.ndim(ax) == 0


def panels_or_one(ax: Any, count: int, **layout: Any) -> np.ndarray:
    """Return the axes of ``count`` panels, which are all the same if the user gave only one."""
    return np.repeat(panels(ax, 1), count) if is_single(ax) else panels(ax, count, **layout)


def blank(ax: Any, message: str) -> Any:
    """Say on the axes why there is nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def zero_line(ax: Any) -> None:
    """Mark zero, behind the curves."""
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)


def band(ax: Any, grid: Any, lower: Any, upper: Any, colour: str, **look: Any) -> None:
    """Shade the area between two curves."""
    ax.fill_between(grid, lower, upper, **({"color": colour, "alpha": 0.22, "lw": 0} | look))


def clock(minutes: int) -> str:
    """Write a time; a day ends at 24:00, and one that runs past midnight goes on with 01:00."""
    hour, minute = divmod(minutes if minutes == MINUTES_A_DAY else minutes % MINUTES_A_DAY, 60)
    return f"{hour:02d}:{minute:02d}"


def clock_ticks(low: float, high: float) -> tuple[np.ndarray, list[str]]:
    """Return round times between two minutes, and their labels."""
    step = next((s for s in (1, 5, 15, 30, 60, 120, 180) if high - low <= 4.5 * s), 360)
    ticks = np.arange(np.ceil((low - 1) / step) * step, high + step / 5, step)
    return ticks, [clock(int(tick)) for tick in ticks]


def grid_axis(ax: Any, grid: Any, time_of_day: bool, label: bool = True) -> None:
    """Label the x axis as the grid, with clock times where it is minutes after midnight."""
    low, high = np.min(grid), np.max(grid)
    if time_of_day:
        ticks, labels = clock_ticks(low, high)
        ax.set_xticks(ticks, labels)
        low, high = min(low, ticks.min(initial=low)), max(high, ticks.max(initial=high))
    ax.set_xlim(low, high)
    if label:
        ax.set_xlabel("Time of day" if time_of_day else "Grid")
