"""Legends that cover no curve."""

from typing import Any

import numpy as np

from gmfpca.plot.style import LEGEND

_FONT = LEGEND["fontsize"]  # points, as are the next three
_LETTER, _HANDLE, _ROW = 0.58 * _FONT, 3.6 * _FONT, 1.5 * _FONT
_LAYOUT_SLACK = 1.25  # the axes can still shrink when the figure is laid out
_MOST_ROOM = 0.6  # of the axes' height


def legend(ax: Any, title: str | None = None) -> None:
    """Put a legend along the top of the axes, and raise their limit to leave it an empty strip."""
    handles = ax.get_legend_handles_labels()[0]
    if not handles:
        return
    width, height = ax.get_position().size * ax.figure.bbox.size * 72 / ax.figure.dpi
    longest = max(len(handle.get_label()) for handle in handles)
    columns = int(np.clip(width // (_HANDLE + _LETTER * longest), 1, len(handles)))
    rows = -(-len(handles) // columns) + bool(title)
    ax.legend(
        handles=handles,
        title=title,
        loc="upper center",
        ncols=columns,
        title_fontsize=_FONT,
        borderaxespad=0,
        handlelength=1.6,
        columnspacing=1,
        **LEGEND,
    )
    _make_room(ax, min(_LAYOUT_SLACK * (rows + 0.3) * _ROW / height, _MOST_ROOM))


def _make_room(ax: Any, share: float) -> None:
    limits, scale = ax.get_ylim(), ax.yaxis.get_transform()
    low, high = scale.transform(limits)
    top = scale.inverted().transform([low + (high - low) / (1 - share)])[0]
    if ax.get_autoscaley_on():  # so that curves added later still widen the axes
        ax.update_datalim([(0, top)], updatex=False)
        ax.autoscale_view(scalex=False)
    else:
        ax.set_ylim(top=top)
    if limits[0] > -0.06 and limits[1] < 1.06 < top:  # a probability has no ticks above 1
        ax.set_yticks([tick for tick in ax.get_yticks() if limits[0] <= tick <= 1])
