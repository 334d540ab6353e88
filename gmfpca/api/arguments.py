"""Checks of the arguments that the public functions share."""

from collections.abc import Collection, Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np

from gmfpca.data.curves import Curves
from gmfpca.data.preparation import observed_points, unbroadcast
from gmfpca.errors import InputError
from gmfpca.numerics.families import Family
from gmfpca.numerics.splines import MIN_POINTS


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    """Return an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < minimum:
        raise InputError(f"{name}={value!r}: give a whole number of {minimum} or more.")
    return int(value)


def positive_number(value: Any, name: str, maximum: float = np.inf) -> float:
    """Return an argument that must lie in (0, maximum]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= maximum:
        limit = f" and at most {maximum:g}" if np.isfinite(maximum) else ""
        raise InputError(f"{name}={value!r}: give a number above 0{limit}.")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[Any]) -> Any:
    """Return an argument that must be one of a few."""
    if not isinstance(value, Hashable) or value not in list(choices):
        raise InputError(f"{name}={value!r} is unknown; choose {' or '.join(map(repr, choices))}.")
    return value


def per_level(value: Any, name: str, n_levels: int = 2) -> list[Any]:
    """Spread an argument that is one value, or one for each level."""
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * n_levels
    if len(values) != n_levels:
        raise InputError(f"{name}={value!r}: give one value, or one for each of {n_levels} levels.")
    return values


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """Return the root of a call's random streams; None draws a fresh one."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(1 << 62)
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))


def check_is_curves(curves: Any) -> None:
    """Refuse anything but `Curves`."""
    if not isinstance(curves, Curves):
        raise InputError(
            f"curves is a {type(curves).__name__}; build it with gmfpca.Curves, "
            "Curves.from_frame or read_curves."
        )


def check_curves(curves: Any) -> None:
    """Refuse curves that no model can be fitted to."""
    check_is_curves(curves)
    if curves.subject.nunique() < 2:
        raise InputError(
            f"All curves belong to one subject ({curves.subject[0]}); give at least two subjects, "
            "or label each curve as its own subject for a single-level analysis."
        )
    if len(curves.grid) < MIN_POINTS:
        raise InputError(f"The grid has {len(curves.grid)} points; give {MIN_POINTS} or more.")
    if curves.subject[observed_points(curves.values) > 0].nunique() < 2:
        raise InputError("Fewer than two subjects have an observed value; check for missing data.")


def check_response(curves: Curves, family: Family) -> np.ndarray | None:
    """Refuse values that the family cannot produce; return its trials or exposure, if any."""
    for name in {"trials", "exposure"} - {family.size_name}:
        unused = getattr(curves, name)
        # Equal trials, as `coarsen` leaves them, say nothing that another family would miss.
        if unused is not None and (name == "exposure" or np.ptp(unbroadcast(unused)) != 0):
            raise InputError(
                f"The curves have {name}, which family={family.name!r} does not use; leave "
                f"{name} out or choose a family that does."
            )
    size = getattr(curves, family.size_name) if family.size_name else None
    curves._refuse(
        curves.values,
        lambda rows: family.invalid(curves.values[rows], 1 if size is None else size[rows]),
        family.support,
    )
    return size
