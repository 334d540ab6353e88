"""What a report is made of: paragraphs, tables and pictures, ready for the template."""

import base64
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.plot import style

_DOTS_AN_INCH = 120  # sharp on a dense screen, in a page small enough to mail
_PIXELS_AN_INCH = 84  # on the page, where four panels fill a row
# Labels in these scripts need a font that Matplotlib does not ship.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")


@dataclass(frozen=True)
class Text:
    """A paragraph, or with ``kind="warning"`` or ``"heading"`` one of those."""

    text: str
    kind: str = "text"


@dataclass(frozen=True)
class Table:
    """Cells of text; the first of a row names it."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    kind: str = "table"


@dataclass(frozen=True)
class Picture:
    """A PNG image in base64, with its width on the page."""

    name: str
    caption: str
    png: str
    width: int
    figure: Any = None
    kind: str = "picture"


Part = Text | Table | Picture


@contextmanager
def drawing() -> Iterator[None]:
    """Draw in Matplotlib's default style and without pyplot, whatever the user has set."""
    import matplotlib.style
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    own = {
        "font.family": fonts,
        "figure.dpi": _DOTS_AN_INCH,
        "pdf.fonttype": 42,  # TrueType, which journals ask for
        "axes.titley": 1.0,
        "axes.formatter.limits": (-3, 5),  # short tick labels, for the fixed margins
    }
    with matplotlib.style.context(["default", own]), style.detached():
        yield


def _set_margins(figure: Any, axes: np.ndarray) -> None:
    """Place a grid of panels by fixed margins: measuring their text takes longer than drawing."""
    rows, columns = axes[0].get_gridspec().get_geometry()
    width, height = figure.get_size_inches()
    left, right, gap, below, above = 0.8, 0.25, 0.75, 0.52, 0.32  # inches
    if len(figure.axes) > len(axes):  # each panel has a second y axis
        right, gap = 0.95, 1.75
    above += 0.17 * max(axis.get_title().count("\n") for axis in axes)
    heading = 0.25 * bool(figure.get_suptitle())
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left=left / width,
        right=1 - right / width,
        bottom=below / height,
        top=1 - (above + heading) / height,
        wspace=gap / ((width - left - right + gap) / columns - gap),
        hspace=(above + below) / ((height - heading) / rows - above - below),
    )


def picture(axes: Any, name: str, caption: str) -> Picture:
    """Render the figure that holds an Axes, or an array of them."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure, stream = np.ravel(axes)[0].figure, io.BytesIO()
    if isinstance(axes, np.ndarray):
        _set_margins(figure, axes)
    options = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
    FigureCanvasAgg(figure).print_png(stream, **options)
    png = base64.b64encode(stream.getvalue()).decode("ascii")
    return Picture(name, caption, png, round(_PIXELS_AN_INCH * figure.get_figwidth()), figure)


def listed(items: list[str]) -> str:
    """Join words like "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _cell(value: Any, form: str | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    whole = isinstance(value, int | np.integer) or 1e3 <= abs(value) < 1e9
    return format(value, form or (",.0f" if whole else ".4g"))


def table(frame: pd.DataFrame, caption: str, formats: Mapping[str, str] | None = None) -> Table:
    """Write a frame's cells as text; ``formats`` maps columns to format specifications."""
    forms = [(formats or {}).get(column) for column in frame.columns]
    rows = [
        [style.label_text(label), *map(_cell, cells, forms)]
        for label, *cells in frame.itertuples(name=None)
    ]
    names = [frame.index.name or "", *frame.columns]
    return Table(caption, [str(name).replace("_", " ") for name in names], rows)
