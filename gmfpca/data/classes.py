"""The names of ordered classes, from cuts or from ordered categorical columns."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError


def as_names(given: Any) -> tuple[str, ...] | None:
    """Check the argument ``classes``."""
    if given is None:
        return None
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


def with_classes(values: Any, names: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Turn a table of ordered categoricals into class numbers and names; leave the rest."""
    if isinstance(values, pd.DataFrame):
        categories = ordered_categories(values.dtypes, _is_number)
        if categories:
            return class_codes(values, categories), as_names(names or categories)
    return values, as_names(names)


def _is_number(category: Any) -> bool:
    return bool(pd.notna(pd.to_numeric(str(category), errors="coerce"))) or category in (0, 1)
