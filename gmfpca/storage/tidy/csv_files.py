"""CSV files that are safe in a spreadsheet and plain for pandas and R."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# Where a spreadsheet would start a formula; in much of Europe it also splits at semicolons.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=['"\s]*[-=+@])|^(?=[\t\r])""")
_NEGATIVE = re.compile(r"-[1-9]\d*(\.\d+)?")
# Text that a spreadsheet would respell: 007, 16 digits, 1E5, 1.10, 3-12, MAR1.
_RESPELT = re.compile(
    r"0\d+|\d{12,}|\d+e[-+]?\d+|\d*\.\d*0|0\d+\.\d+|\d{1,4}[-/]\d{1,4}|"
    r"(jan|feb|mar|march|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)[- ]?\d{1,4}",
    re.IGNORECASE,
)


def _inert(label: Any) -> Any:
    if not isinstance(label, str) or _NEGATIVE.fullmatch(label):
        return label
    return _FORMULA.sub(lambda match: f"{match[0]}'", label)


def label_columns(role: str, columns: pd.DataFrame) -> pd.DataFrame:
    """Return label columns, each with a twin that stays text if a spreadsheet would respell it."""
    table = {}
    for name, column in columns.items():
        title = role if columns.shape[1] == 1 else f"{role}_{name}"
        table[title] = column.array
        codes, distinct = column.factorize()
        if distinct.dtype.kind not in "fMm" and any(_RESPELT.fullmatch(str(x)) for x in distinct):
            table[f"{title}_text"] = np.array([f"'{label}" for label in distinct], object)[codes]
    return pd.DataFrame(table)


def _made_inert(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Any]]:
    """Return the table without text that a spreadsheet would run, and its distinct texts."""
    table = table.set_axis([_inert(str(name)) for name in table.columns], axis=1)
    texts = list(table.columns)
    for at in np.flatnonzero([dtype.kind in "OUS" for dtype in table.dtypes]):
        codes, distinct = table.iloc[:, at].factorize()
        texts += distinct.tolist()
        table.isetitem(at, np.fromiter([*map(_inert, distinct), None], object)[codes])
    return table, texts


def write_csv(path: Path, parts: Iterable[pd.DataFrame], later: Iterable[Any] = ()) -> None:
    """Write tables one under another; ``later`` are labels that the first part may lack."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        for k, part in enumerate(parts):
            part, texts = _made_inert(part)
            # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
            if k == 0 and not all(str(text).isascii() for text in (*texts, *later)):
                stream.write("\ufeff")
            for at in np.flatnonzero(part.dtypes == np.float64):  # Python prints these faster
                part.isetitem(at, part.iloc[:, at].astype(object))
            part.to_csv(stream, index=False, header=k == 0, lineterminator="\r\n")
