"""Excel sheets, turned into CSV since they have the titles, blank rows and stray text of one."""

import csv
import datetime as dt
import io
import warnings
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import IO, Any

import pandas as pd

from gmfpca.arguments import folded
from gmfpca.data.reading.options import Options, listed
from gmfpca.data.reading.tables.binary import choose, require


def _cell_text(cell: Any, decimal: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from looking like a number with a thousands mark.
        text = repr(cell).removesuffix(".0")
        return text.replace(".", decimal) + ("0" if text[-4:-3] == "." and "e" not in text else "")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, dt.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).replace("\r", " ").replace("\n", " ")


def _rows(book: pd.ExcelFile, name: Any, engine: str) -> Iterable[Sequence[Any]]:
    if engine == "xlrd":
        return book.parse(name, header=None, dtype=object, na_filter=False).to_numpy().tolist()
    sheet = book.book[name]  # unlike pandas, openpyxl tells #DIV/0! from an empty cell
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=True)


def _likely_sheets(book: pd.ExcelFile, engine: str, options: Options) -> list[Any]:
    """Leave out empty sheets, notes in one column, and sheets without the columns named."""
    wanted = {folded(name) for name in [*options.labels, *listed(options.value)]}
    filled, tables, complete = [], [], []
    for name in book.sheet_names:
        head = islice(_rows(book, name, engine), 200)
        rows = [[cell for cell in row if cell not in (None, "")] for row in head]
        filled += [name] if any(rows) else []
        tables += [name] if sum(len(row) > 1 for row in rows) > 1 else []
        complete += [name] if wanted and any(wanted <= set(map(folded, r)) for r in rows) else []
    return complete or tables or filled


def excel_as_text(stream: IO[bytes], options: Options) -> IO[str]:
    """Return the sheet that holds the data as comma-separated text."""
    content = stream.read()
    engine: Any = "openpyxl" if content.startswith(b"PK") else "xlrd"
    require(engine, "Excel")
    text, decimal = io.StringIO(), options.decimal or "."
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Workbook contains no|.* extension is not supported")
        with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
            chosen = options.sheet is not None
            names = book.sheet_names if chosen else _likely_sheets(book, engine, options)
            name = choose({str(name): name for name in names}, options.sheet, "sheet")
            rows = [
                [_cell_text(cell, decimal) for cell in row] for row in _rows(book, name, engine)
            ]
    width = max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    text.seek(0)
    return text
