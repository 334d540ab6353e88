"""Checks of the arguments that the public functions share."""

from collections.abc import Collection, Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.spelling import option


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{option(name, value)}: give a whole number of {minimum} or more.")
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


def per_level(value: Any, name: str, n_levels: int = 2) -> list[Any]:
    """Spread an argument that is one value, or one for each level."""
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * n_levels
    if len(values) != n_levels:
        raise InputError(
            f"{option(name, value)}: give one value, or one for each of {n_levels} levels."
        )
    return values


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """Return the root of a call's random streams; None draws a fresh one."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(1 << 62)
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))
