"""Which levels, components and curves of a fit a figure shows."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type
from gmfpca.errors import InputError
from gmfpca.plot.style import blank, component_title, label_text
from gmfpca.results.fit import Fit, live_components
from gmfpca.results.joint import check_is_one

MOST_COMPONENTS = 12  # of a level, unless the user names them
_MOST_OF_MANY = {3: 8, 4: 4}  # of each of three levels, and of more: whole rows of four panels
NO_COMPONENTS, EMPTY = "No components", "Empty: it has no variance"


def check_fit(fit: Any) -> None:
    """Refuse anything but a `Fit`."""
    check_is_one(fit, "This figure")
    check_type(fit, "fit", Fit, "the result of fit, mfpca or sfpca")


def level_names(fit: Fit, level: str | None) -> list[str]:
    """Return the level asked for, or else all."""
    check_fit(fit)
    if level is not None and level not in list(fit.levels):
        raise InputError(f"level={level!r} is not in this fit; choose from {list(fit.levels)}.")
    return list(fit.levels) if level is None else [level]


def chosen_terms(known: list[str], terms: Any) -> list[str]:
    """Return the terms asked for, or else all."""
    terms = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not terms or not set(terms) <= set(known):
        raise InputError(f"terms={terms!r}: choose among {', '.join(known)}.")
    return terms


def chosen_components(fit: Fit, level: str | None, numbers: Any) -> list[tuple[str, int]]:
    """Return (level, number) pairs: those asked for, or else each level's leading ones."""
    counts = {name: len(fit.levels[name].eigenvalues) for name in level_names(fit, level)}
    if numbers is None:
        numbers = range(1, _MOST_OF_MANY.get(min(len(counts), 4), MOST_COMPONENTS) + 1)
    else:
        numbers = list(numbers) if pd.api.types.is_list_like(numbers) else [numbers]
        for number in numbers:
            if not isinstance(number, Integral) or not 1 <= int(number) <= max(counts.values()):
                held = ", ".join(f"{count} at the {name} level" for name, count in counts.items())
                raise InputError(
                    f"There is no component {number!r}: the fit has {held}, numbered from 1."
                )
    return [(name, int(k)) for name, count in counts.items() for k in numbers if k <= count]


def one_component(fit: Fit, level: str | None, number: int | None) -> tuple[str, int] | None:
    """Return the component asked for, or else the first that has any variance."""
    if number is not None:
        return chosen_components(fit, level, [number])[0]
    names = level_names(fit, level)
    return next(((name, int(k)) for name in names for k in live_components(fit, name)), None)


def is_empty(ax: Any, fit: Fit, level: str, number: int) -> bool:
    """Tell whether a component has collapsed, and if so say that on the axes."""
    if empty := number not in live_components(fit, level):
        blank(ax, EMPTY).set_title(component_title(level, number), fontsize=10)
    return empty


def rows_labelled(labels: pd.Index, wanted: Any, option: str) -> np.ndarray:
    """Return the positions of a label; failing that, of the one that reads the same."""
    codes, known = labels.factorize()
    for same in (lambda label: label == wanted, lambda label: label_text(label) == str(wanted)):
        found = [code for code, label in enumerate(known.tolist()) if same(label) is True]
        if found:
            return np.flatnonzero(codes == found[0])
    examples = ", ".join(map(label_text, known[:3]))
    raise InputError(f"{option}={wanted!r} labels no curve; the labels begin {examples}.")


def spread_evenly(items: np.ndarray, most: int) -> np.ndarray:
    """Return at most that many of the items, at even steps from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
