"""What the text in a cell means: missing, a truth value, a number or a label."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError, warn
from gmfpca.spelling import keyword, option

MISSING = {"", ".", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null"}
NONE = "None"  # missing among numbers, as Python writes it; among words it may be a class
_TRUTHS = {"true": 1.0, "false": 0.0}
# NaN as Actiware and other Windows programs write it in German, French and Spanish.
_NOT_A_NUMBER = dict.fromkeys(["kz", "n. def.", "non numérique", "neun"], np.nan)
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WIDE_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INITIALS = {"t": 1.0, "f": 0.0}
_MEASURED = _TRUTHS | _INITIALS | _NOT_A_NUMBER
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[-+]?\d+)?|[-+]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_SAMPLE = 1000  # distinct cells that show a column to be text, which saves reading the rest
_GROUPING = re.compile(r"[ '\u2019]")


def place(table: pd.DataFrame | pd.Series, row: Any) -> str:
    """Say where a row is: its line in a text file, or its position in any other table."""
    if table.index.name in ("file line", "sheet row"):
        return f"{str(table.index.name).split()[1]} {table.index[row]}"
    return f"row {row} (counting from 0)"


def number(text: str, decimal: str) -> float | None:
    """Read a number with that decimal mark and any marks between thousands; None if it is not."""
    if text.isdecimal():
        return float(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    plain = text.replace(",", "") if decimal == "." else text.replace(".", "").replace(",", ".")
    return float(_GROUPING.sub("", plain))


def is_number(text: str) -> bool:
    """Tell whether the text is a number with either decimal mark."""
    return number(text, ".") is not None or number(text, ",") is not None


def _proven_decimal(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if number(cell.strip(), mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def likely_decimal(columns: list[Any], separator: str) -> str | None:
    """Return the decimal mark that most columns prove, or None if none proves one."""
    proofs = [_proven_decimal(cells) for cells in columns]
    if separator == "," and "," in proofs:
        # A quoted "1,2" may be a list of answers, which must not turn 1.234 into 1234.
        pointed = (str(cell) for cells in columns for cell in cells if "." in str(cell))
        if any(number(cell, ".") is not None for cell in pointed):
            return "."
    return max(".,", key=proofs.count) if any(proofs) else None


def settle_decimal(table: pd.DataFrame, separator: str) -> str:
    """Find the decimal mark of a table's text, refusing to guess what 1,234 or 1.234 means."""
    texts = {name: pd.unique(table[name]) for name in text_columns(table)}
    likely = likely_decimal(list(texts.values()), separator)
    if likely:
        return likely
    for name, cells in texts.items():
        marked = [c for c in cells if isinstance(c, str) and c.rstrip()[-4:-3] in (".", ",")]
        for cell in (cell for cell in marked if is_number(cell.strip())):
            # Thousands marks give a mixture such as 980 and 1.234; fixed decimals do not.
            mixed = any(str(other).strip().isdigit() for other in cells)
            if "," in cell or separator == ";" or (separator != "," and mixed):
                raise InputError(
                    f"Column {name!r} has {cell!r} in {place(table, _row_of(table[name], cell))}, "
                    "where the mark may stand for decimals or thousands; give the decimal mark "
                    f"with {option('decimal', '.')} or {option('decimal', ',')}."
                )
    return "."


def text_columns(table: pd.DataFrame) -> list[Hashable]:
    """Name the columns that may hold text."""
    return [name for name, dtype in table.dtypes.items() if dtype.kind in "OSU"]


def _row_of(column: pd.Series, cell: Any) -> int:
    return int(column.isin([cell]).to_numpy().argmax())


def _cell_value(cell: Any, decimal: str, words: dict[str, float]) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
    text = tidy(cell)
    if text in MISSING:
        return np.nan
    value = number(text, decimal)
    return words.get(text.casefold()) if value is None else value


def _is_none(cell: Any) -> bool:
    return isinstance(cell, str) and tidy(cell) == NONE


def measured(cell: Any, decimal: str, words: dict[str, float]) -> float | None:
    """Read one measurement; None if it is no number."""
    return _cell_value(cell, decimal, _MEASURED | words)


def to_numbers(
    column: pd.Series, decimal: str = ".", words: dict[str, float] | None = None
) -> np.ndarray:
    """Return a column of measurements as floats, or name the first cell that is no number."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, cells = pd.factorize(column)
    words = _MEASURED | (words or {})
    values = [np.nan if _is_none(cell) else _cell_value(cell, decimal, words) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        remedy = f"correct it or, if it is a code for missing, give {option('missing', cell)}"
        if is_number(str(cell).strip()):
            remedy = f"the decimal mark is {decimal!r} here; correct it or set {keyword('decimal')}"
        raise InputError(
            f"Column {column.name!r} has {str(cell)[:60]!r} in "
            f"{place(column, _row_of(column, cell))}, which is not a number; {remedy}."
        )
    return np.array([*values, np.nan])[codes]


def whole(column: pd.Series) -> pd.Series:
    """Return whole numbers as integers, since several formats store every number as a float."""
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        return column if column.hasnans else column.astype(np.int64)
    return column.astype(float) if column.dtype == np.float32 else column


def _is_code(texts: list[str], values: list[Any], label: bool) -> bool:
    """Tell whether reading the texts as numbers would lose something, as with 007."""
    if any(text.isdecimal() and (len(text) > 18 or text[:-1].startswith("0")) for text in texts):
        return True
    if not label:
        return False
    spelt_as_code = any(re.search(r"\d[eE]\d|\d \d", text) for text in texts)
    merged = not all(map(str.isdecimal, texts)) and len(set(values)) < len(
        {re.sub(r"\.0$", "", text) for text in texts}
    )
    return spelt_as_code or merged


def tidy(text: str) -> str:
    """Spell spaces and accented letters in one way, so that labels that look equal are equal."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _WIDE_SPACE.sub(" ", _INVISIBLE.sub("", text)).strip())


def trimmed(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return a column's codes and distinct cells, without stray spaces; -1 codes missing."""
    codes, cells = pd.factorize(column)
    plain = [tidy(cell) if isinstance(cell, str) else cell for cell in cells.tolist()]
    kept = np.array([None if cell in MISSING else cell for cell in plain] + [None], dtype=object)
    merged, distinct = pd.factorize(kept)
    return merged[codes], distinct.tolist()


def typed(column: pd.Series, decimal: str, label: bool) -> pd.Series:
    """Give a column of text the type that all its cells fit: truth values, numbers or text."""
    codes, cells = trimmed(column)
    if not label and NONE in cells and len(cells) > 1:
        others = typed(column.mask(codes == cells.index(NONE)), decimal, label)
        if others.dtype.kind != "O":
            return others
    texts = [cell for cell in cells if isinstance(cell, str)]
    values: list[Any] = []
    for cell in cells:
        values.append(_cell_value(cell, decimal, _TRUTHS))
        if len(values) == _SAMPLE and values.count(None) > 0.9 * _SAMPLE:
            break  # plainly text, such as timestamps
    complete = codes.min(initial=0) >= 0
    distinct: Any = np.array([*cells, np.nan], dtype=object)
    if None not in values and not _is_code(texts, values, label):
        distinct = np.array([*values, np.nan])
        if complete and all(str(cell).casefold() in _TRUTHS for cell in cells):
            distinct = distinct == 1
        elif any(len(t) > 15 and t.lstrip("-").isdecimal() for t in texts):  # too long for a float
            exact = complete and all(re.fullmatch(r"-?\d+", str(cell)) for cell in cells)
            distinct = np.array([*map(int, cells), 0] if exact else [*cells, np.nan], dtype=object)
    result = pd.Series(distinct[codes], index=column.index, name=column.name)
    return whole(result.infer_objects())


def warn_of_stray_text(table: pd.DataFrame, decimal: str) -> None:
    """Warn of columns that a few cells keep from being numbers: a model would see categories."""
    for name in text_columns(table):
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            continue
        counts = column.dropna().astype(str).value_counts(sort=False)
        stray = [text for text in counts.index if number(text, decimal) is None]
        if stray and counts[stray].sum() <= counts.sum() / 2:
            warn(
                f"Column {name!r} is read as text, though most of it is numbers, because of "
                f"{stray[0][:60]!r}; correct that cell, or empty it if it is missing."
            )
