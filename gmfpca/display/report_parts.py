"""What a report is made of: paragraphs, tables and pictures, ready for the template."""

import base64
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.display.plot import style

_DOTS_AN_INCH = 120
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
    kind: str = "picture"


Part = Text | Table | Picture


@contextmanager
def drawing() -> Iterator[None]:
    """Draw in Matplotlib's default style and without pyplot, whatever the user has set."""
    import matplotlib.style
    from matplotlib.font_manager import fontManager

    installed = set(fontManager.get_font_names())
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    with matplotlib.style.context(["default", {"font.family": fonts}]), style.detached():
        yield


def picture(axes: Any, name: str, caption: str) -> Picture:
    """Render the figure that holds these axes."""
    figure, stream = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DOTS_AN_INCH, metadata={"Software": None})
    png = base64.b64encode(stream.getvalue()).decode("ascii")
    return Picture(name, caption, png, round(_PIXELS_AN_INCH * figure.get_figwidth()))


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
