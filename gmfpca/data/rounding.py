"""How far a time may be from the one that was meant, given the type that it was stored in."""

from typing import Any

import numpy as np

from gmfpca.errors import InputError
from gmfpca.spelling import option

DOUBLE = float(np.finfo(float).eps)
_ALWAYS = 1e-9  # of a step: 0.3 starts the fourth step of 0.1, however it was computed
_HARMLESS = 0.01  # of a step
_SAME_POINT = 1e-4  # of a grid's smallest step, for positions that were printed and read again


def as_written(number: Any) -> float:
    """Return a number as a double; ``np.float32(0.1)`` is 0.1, and not 0.10000000149."""
    return float(str(number)) if isinstance(number, np.floating) else float(number)


def epsilon_of(times: np.ndarray, dtype: Any = None) -> float:
    """Return the relative precision of times, also of singles that were since made doubles."""
    if not (times % 1).any() and np.abs(times).max() <= 2**24:  # exact even in a single
        return DOUBLE
    stored: Any = getattr(dtype, "numpy_dtype", dtype)
    if stored in (np.float16, np.float32):
        return float(np.finfo(stored).eps)
    with np.errstate(over="ignore"):
        single = times.astype(np.float32)
    # Halves and quarters are singles too, but only a rounded number needs the last bits.
    rounded = np.array_equal(single, times) and (single.view(np.uint32) & 3).any()
    return float(np.finfo(np.float32).eps) if rounded and (times % 1).any() else DOUBLE


def _last_place(times: Any, epsilon: float) -> Any:
    """Return the distance from each time to the next that its type can hold."""
    return np.where(times == 0, 0, np.ldexp(epsilon / 2, np.frexp(times)[1]))


def slack(times: Any, step: float, epsilon: float) -> Any:
    """Return how far below a boundary a time may lie that was meant to be on it.

    Storing it costs half a unit in the last place. Computing it costs a few, which are allowed
    for only while that moves no noticeable share of the times into the next step.
    """
    unit = _last_place(times, epsilon)
    return np.maximum(unit / 2, np.minimum(2 * unit, _HARMLESS * step)) + _ALWAYS * step


def whole_steps(times: np.ndarray, origin: float, step: float, epsilon: float) -> np.ndarray:
    """Count the whole steps from the origin to each time."""
    largest = np.abs(times).max()
    if (unit := _last_place(largest, epsilon)) > step:
        raise InputError(
            f"Times near {largest:g} are stored only to the nearest {unit:.2g}, which is coarser "
            f"than {option('step', step)}; lengthen it, or export the times in double precision."
        )
    return np.floor((times - origin + slack(times, step, epsilon)) / step)


def same_grid(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two grids differ only by rounding."""
    if one.shape != other.shape:
        return False
    step, epsilon = np.diff(one).min() if len(one) > 1 else 0, max(map(epsilon_of, (one, other)))
    return bool(np.all(np.abs(one - other) <= _SAME_POINT * step + slack(one, step, epsilon)))
