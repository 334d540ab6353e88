"""What all figures share: colours, axes, clock times and literal text."""

from typing import Any

import numpy as np

from gmfpca.errors import InputError

# The Okabe-Ito colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000")
GREY = "#777777"
SEQUENTIAL, DIVERGING = "cividis", "RdBu_r"


def literal(label: Any) -> str:
    """Return a user's label as text that Matplotlib draws as it is, not as mathematics."""
    text = str(label).replace("$", r"\$")
    # A legend leaves out labels that start with an underscore.
    return " " + text if text.startswith("_") else text


def line_style(number: int) -> dict[str, Any]:
    """Return a colour and dash pattern for the n-th of many lines."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": ("-", "--", ":", "-.")[turn % 4]}


def panels(
    ax: Any, count: int, columns: int = 4, size: tuple[float, float] = (3.1, 2.3), **shared: Any
) -> np.ndarray:
    """Return ``count`` axes in a flat array: the user's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) < count:
            raise InputError(f"This figure has {count} panels; give ax that many axes, or None.")
        return axes[:count]
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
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


def grid_axis(ax: Any, grid: Any, time_of_day: bool, label: bool = True) -> None:
    """Label the x axis as the grid, with clock times where it is minutes after midnight."""
    low, high = np.min(grid), np.max(grid)
    if time_of_day:
        step = next((s for s in (1, 5, 15, 30, 60, 120, 180) if high - low <= 4.5 * s), 360)
        ticks = np.arange(np.ceil((low - 1) / step) * step, high + step / 5, step)
        ax.set_xticks(ticks, [f"{int(t // 60):02d}:{int(t % 60):02d}" for t in ticks])
        low, high = min(low, ticks.min(initial=low)), max(high, ticks.max(initial=high))
    ax.set_xlim(low, high)
    if label:
        ax.set_xlabel("Time of day" if time_of_day else "Grid")
