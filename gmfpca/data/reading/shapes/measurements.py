"""From a table's columns to matrices of values, with missing codes and wear flags applied."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import folded
from gmfpca.data.classes import Unordered, class_codes, ordered_categories, word_codes, words_of
from gmfpca.data.reading import cells
from gmfpca.data.reading.options import Options
from gmfpca.errors import InputError, warn
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.precision import stored_as
from gmfpca.spelling import keyword, option

_ANSWERS = {"yes": 1.0, "y": 1.0, "no": 0.0, "n": 0.0}
_ON = ("w", "wear", "worn")
_OFF = ("nw", "nonwear", "non-wear", "non wear", "not worn")
# The names that suggest a flag meant the other way round.
_OPPOSITE = {
    "wear": r".*(no[nt]?[-_. ]?(wear|worn)|invalid|imputed|missing|exclu).*|nw|(.*[-_. ])?off.*",
    "nonwear": r"(is[-_. ]?)?(wear|worn|wearing|valid)([-_. ]?(flag|time))?",
}


def holds_in_float32(values: np.ndarray) -> bool:
    """Tell whether float32 loses nothing of a matrix."""
    if values.dtype == np.float32:
        return True
    with np.errstate(over="ignore"):
        parts = (values[rows] for rows in row_slices(*values.shape))
        return all(np.array_equal(p.astype(np.float32), p, equal_nan=True) for p in parts)


def is_narrow(n_cells: int, values: np.ndarray) -> bool:
    """Tell whether a matrix of these values should be float32."""
    return stored_as(n_cells) == "float32" and holds_in_float32(values)


def matrix(
    frame: pd.DataFrame, names: list[Any], decimal: str, options: Options, words: dict | None = None
) -> np.ndarray:
    """Return columns as a new matrix: float64, or float32 if it is large and that is exact.

    ``words`` are those of a flag, whose 0 or 1 is never one of the codes for missing.
    """
    positions = frame.columns.get_indexer(names)
    numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])[positions]
    shape = (len(frame), len(names))
    values = np.zeros(shape, stored_as(shape[0] * shape[1]))
    codes = [code for code in options.missing_numbers if words is None or code not in (0, 1)]
    words = (words or {}) | options.missing_words

    def store(rows: slice, columns: Any, part: np.ndarray) -> None:
        nonlocal values
        if codes:  # a file of float32 holds -0.01 as the nearest that it can
            with np.errstate(over="ignore"):
                rounded = [np.float32(code) for code in codes if code % 1]
            part = np.where(np.isin(part, [*codes, *map(float, rounded)]), np.nan, part)
        if values.dtype == np.float32 and not holds_in_float32(part):
            values = values.astype(float)
        values[rows, columns] = part

    for at in np.flatnonzero(~numeric):
        column = frame.iloc[:, positions[at]]
        store(slice(None), [at], cells.to_numbers(column, decimal, words)[:, None])
    narrow = all(dtype == np.float32 for dtype in frame.dtypes.iloc[positions[numeric]])
    for rows in row_slices(len(frame), len(names)):
        part = frame.iloc[rows].iloc[:, positions[numeric]]
        part = part.to_numpy(np.float32 if narrow else float, na_value=np.nan)
        store(rows, slice(None) if numeric.all() else numeric, part)
    for rows in row_slices(*values.shape):
        for row, at in np.argwhere(np.isinf(values[rows]))[:1]:
            raise InputError(
                f"Column {names[at]!r} is infinite in {cells.place(frame, rows.start + row)}; "
                "correct it, or leave it empty if it is missing."
            )
    return values


def _not_worn(
    frame: pd.DataFrame, names: list[Any], decimal: str, options: Options, role: str
) -> np.ndarray:
    """Return where a ``wear`` flag is not set, or a ``nonwear`` flag is."""
    on = float(role == "wear")
    words = _ANSWERS | dict.fromkeys(_ON, on) | dict.fromkeys(_OFF, 1 - on)
    flags = matrix(frame, names, decimal, options, words)
    state = "worn" if on else "off"
    for row, at in np.argwhere((flags != 0) & (flags != 1) & ~np.isnan(flags))[:1]:
        raise InputError(
            f"The {role} column {names[at]!r} has {flags[row, at]:g} in {cells.place(frame, row)}; "
            f"give 1 or TRUE where the device was {state} and 0 or FALSE where it was not."
        )
    worded = folded(frame[names[0]].iloc[0]) in (*_ON, *_OFF)
    if re.fullmatch(_OPPOSITE[role], folded(names[0]).rstrip("0123456789._ ")) and not worded:
        warn(
            f"{keyword(role)} takes a 1 in {names[0]!r} to mean that the device was {state}, but "
            f"the name suggests the opposite; if so, use {keyword('nonwear' if on else 'wear')}."
        )
    return flags != 1 if on else flags == 1


def _classes(
    frame: pd.DataFrame, run: list[Any], decimal: str, options: Options
) -> tuple[Any, np.ndarray] | None:
    """Return the names and the codes of classes, where the values are categories or words."""

    def value(category: Any) -> float | None:
        return cells.measured(category, decimal, options.missing_words)

    def word(cell: Any) -> str | float:
        if (number := value(cell)) is not None:
            return number
        return cells.tidy(cell) if isinstance(cell, str) and not cells.is_number(cell) else 0.0

    found = ordered_categories(frame.dtypes[run], lambda category: value(category) is not None)
    is_text = not found and any(dtype.kind in "OSU" for dtype in frame.dtypes[run])
    words = words_of(frame[run], word) if is_text else None
    if (found or words) and options.step is not None and options.sums:
        raise InputError(
            f"{keyword('step')} sums records, which classes cannot be; for each epoch's most "
            f"frequent class, give {option('aggregate', 'mode')}."
        )
    if words and set(words.values()) != {cells.NONE}:
        names = Unordered(sorted(set(words.values())))
        return names, word_codes(frame[run], words, names)
    kept = [category for category in found or () if not np.isnan(value(category) or 0)]
    return (kept, class_codes(frame[run], kept)) if kept else None


def measurements(
    frame: pd.DataFrame, run: list[Any], beside: dict[str, Any], decimal: str, options: Options
) -> dict[str, Any]:
    """Return the fields ``numbers`` and ``classes`` of `Rows`; what was not worn is missing."""
    found = _classes(frame, run, decimal, options)
    classes, values = found or (None, matrix(frame, run, decimal, options))
    numbers = {"values": values}
    for role, chosen in beside.items():
        if role in _OPPOSITE:
            hidden = _not_worn(frame, chosen, decimal, options, role)
            np.copyto(numbers["values"], np.nan, where=hidden)
        else:
            numbers[role] = matrix(frame, chosen, decimal, options)
    numbers |= {role: np.full((len(frame), 1), n) for role, n in options.constants.items()}
    return {"numbers": numbers, "classes": classes}
