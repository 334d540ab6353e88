"""The names of classes, from cuts, from ordered categorical columns or from text."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.limits import MOST_CLASSES
from gmfpca.spelling import option

_BLANK = ("", "nan", "NaN", "NA", "<NA>")  # what NumPy, pandas and R make of a gap among text


class Unordered(tuple[str, ...]):
    """The names of classes that came as text, and so were numbered alphabetically."""

    __slots__ = ()


def check_ordered(names: Any, action: str) -> None:
    """Refuse to treat the numbers of unordered classes as amounts or ranks."""
    if isinstance(names, Unordered):
        raise InputError(
            f"The values are text ({', '.join(names)}), which has no size or order for {action}; "
            f"fit it with {option('family', 'categorical')}, or give numbers or ordered categories."
        )


def as_names(given: Any) -> tuple[str, ...] | None:
    """Check the argument ``classes``."""
    if given is None or isinstance(given, Unordered):
        return given
    names = tuple(map(str, given)) if pd.api.types.is_list_like(given) else ()
    if len(set(names)) < max(len(names), 2):
        raise InputError(f"classes={given!r}: give two or more different names, lowest first.")
    return names


def names_of_cuts(cuts: Any) -> tuple[str, ...]:
    """Name the classes of which each cut is the lowest value."""
    edges = [repr(float(cut)).removesuffix(".0") for cut in np.ravel(cuts)]
    between = (f"{low} to below {high}" for low, high in pairwise(edges))
    return (f"below {edges[0]}", *between, f"{edges[-1]} or more")


def ordered_categories(dtypes: Any, is_value: Callable[[Any], bool]) -> list[Any] | None:
    """Return the categories that ordered columns share, unless they are values themselves."""
    kinds = list(dtypes)
    worded = [
        kind
        for kind in kinds
        if isinstance(kind, pd.CategoricalDtype)
        and kind.ordered
        and not all(map(is_value, kind.categories))
    ]
    if not worded:
        return None
    if len(worded) < len(kinds) or any(kind != worded[0] for kind in worded):
        raise InputError(
            "The columns of values have different classes; give each the same ordered categories: "
            f"{', '.join(map(str, max((kind.categories for kind in worded), key=len)))}."
        )
    return list(worded[0].categories)


def class_codes(frame: pd.DataFrame, categories: list[Any]) -> np.ndarray:
    """Return each cell's place among the categories, or NaN where it has none."""
    codes = np.empty(frame.shape, np.float32)
    for at, (_, column) in enumerate(frame.items()):
        codes[:, at] = column.cat.set_categories(categories).cat.codes
    return np.where(codes < 0, np.nan, codes)


def words_of(frame: pd.DataFrame, read: Callable[[Any], str | float]) -> dict[Any, str] | None:
    """Return the class of each distinct cell, if all are a few words or missing.

    ``read`` gives a cell's word, or else its number, which is NaN for a missing one.
    """
    found: dict[Any, str] = {}
    for _, column in frame.items():
        if column.dtype.kind not in "OSU" and column.notna().any():
            return None
        for cell in column.dropna().unique():
            if isinstance(word := read(cell), str):
                found[cell] = word
            elif word == word:
                return None
            if len(set(found.values())) > MOST_CLASSES:
                return None
    return found or None


def word_codes(frame: pd.DataFrame, words: dict[Any, str], names: tuple[str, ...]) -> np.ndarray:
    """Return each cell's place among the names, or NaN where it is missing."""
    places, codes = {cell: names.index(word) for cell, word in words.items()}, []
    for _, column in frame.items():
        own, distinct = pd.factorize(column)
        codes.append(np.array([*(places.get(cell, np.nan) for cell in distinct), np.nan], "f")[own])
    return np.column_stack(codes)


def renumbered(values: np.ndarray, old: Any, new: Any) -> np.ndarray:
    """Return the classes' places among other names."""
    places = np.array([*map(new.index, old), np.nan], np.float32)
    return places[np.nan_to_num(values, nan=-1).astype(np.intp)]


def _word(cell: Any) -> str | float:
    if not isinstance(cell, str) or _is_number(cell):
        return 0.0
    return np.nan if cell.strip() in _BLANK else cell.strip()


def _as_text(values: Any) -> pd.DataFrame | None:
    """Return a table of values that may be text."""
    if isinstance(values, pd.DataFrame):
        return values
    if isinstance(values, list | tuple):
        values = np.array(values, object)
    is_text = isinstance(values, np.ndarray) and values.dtype.kind in "OU" and values.ndim == 2
    return pd.DataFrame(values) if is_text else None


def with_classes(values: Any, names: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Turn ordered categoricals or text into class numbers and names; leave the rest."""
    if isinstance(values, pd.DataFrame):
        categories = ordered_categories(values.dtypes, _is_number)
        if categories:
            return class_codes(values, categories), as_names(names or categories)
    frame = _as_text(values)
    if frame is None or not (words := words_of(frame, _word)):
        return values, as_names(names)
    names = as_names(names) or Unordered(sorted(set(words.values())))
    for stray in sorted(set(words.values()) - set(names)):
        raise InputError(f"values has {stray!r}, which is none of classes={list(names)}.")
    return word_codes(frame, words, names), names


def _is_number(category: Any) -> bool:
    return bool(pd.notna(pd.to_numeric(str(category), errors="coerce"))) or category in (0, 1)
