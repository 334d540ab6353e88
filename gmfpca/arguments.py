"""Checks of the arguments that the public functions share."""

import difflib
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.limits import MOST, check_limit
from gmfpca.spelling import option

_LONGEST_LIST = 14  # of names in a message, which a wide table's columns would drown
_MOST_SUGGESTIONS = 2000  # names compared with a misspelt one, which takes time


def folded(name: Any) -> str:
    """Return a column name without letter case and stray spaces, for matching."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def preview(names: Collection[Any]) -> str:
    """List names, shortening a long list."""
    shown = [repr(str(name)[:40]) for name in names]
    cut = [*shown[: _LONGEST_LIST - 3], "...", *shown[-1:]]
    return ", ".join(shown if len(shown) <= _LONGEST_LIST else cut)


def matching(names: Collection[Any], wanted: Any) -> list[Any]:
    """Return the name itself, or else those that differ only in letter case and spaces."""
    key = folded(wanted)
    found = [name for name in names if folded(name) == key]
    return [name for name in found if name == wanted] or found


def find_column(names: Collection[Any], wanted: Any, name: str) -> Any:
    """Return the one column that the argument ``name`` means by ``wanted``."""
    found, asked = matching(names, wanted), option(name, wanted)
    if name in ("formula", "design"):  # the name is only a part of these
        asked = f"The {name} names {wanted!r}, which"
    if len(found) > 1:
        raise InputError(f"{asked} could be any of {preview(found)}; spell it exactly.")
    if not found:
        keys = {folded(each): each for each in list(names)[:_MOST_SUGGESTIONS]}
        close = difflib.get_close_matches(folded(wanted), keys, n=1)
        advice = f"did you mean {keys[close[0]]!r}? Choose" if close else "choose"
        raise InputError(f"{asked} is not a column; {advice} among {preview(names)}.")
    return found[0]


def check_type(value: Any, name: str, kind: Any, remedy: str) -> None:
    """Refuse an argument of another type, and say what to give."""
    if not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}; give {remedy}.")


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{option(name, value)}: give a whole number of {minimum} or more.")
    if name in MOST:
        check_limit(name, int(value))
    return int(value)


def positive_number(value: Any, name: str, maximum: float = np.inf) -> float:
    """Return an argument that must lie in (0, maximum]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= maximum:
        limit = f" and at most {maximum:g}" if np.isfinite(maximum) else ""
        raise InputError(f"{option(name, value)}: give a number above 0{limit}.")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return an argument that must be one of a few."""
    if not isinstance(value, Hashable) or value not in list(choices):
        raise InputError(
            f"{option(name, value)} is unknown; choose {' or '.join(map(repr, choices))}."
        )
    return value


def per_level(value: Any, name: str, levels: Sequence[str], default: Any = None) -> list[Any]:
    """Spread an argument that is one value, one for each level, or a mapping from their names."""
    if isinstance(value, Mapping):
        if set(value) <= set(levels):
            return [value.get(level, default) for level in levels]
    elif not isinstance(value, list | tuple | np.ndarray):
        return [value] * len(levels)
    elif len(value) == len(levels):
        return list(value)
    raise InputError(
        f"{option(name, value)}: give one value, or one for each of the levels {', '.join(levels)}."
    )


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """Return the root of a call's random streams; None draws a fresh one."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(1 << 62)
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))
