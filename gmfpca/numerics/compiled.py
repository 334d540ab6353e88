"""How kernels are compiled, and an exponential and logarithm that vectorise.

The C library's `exp` is called a value at a time. The float32 versions here are plain arithmetic,
accurate to about 2e-7, so loops around them compile to SIMD. In float64 they are the library's.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: NaN marks a missing cell.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_INLINED = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}

f32 = np.float32


def kernel(function: Function) -> Function:
    """Compile a function, cached on disk, that runs without the interpreter lock."""
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def leaf_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to arrays."""
    return cast(Function, numba.njit(cache=True, _nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a scalar function into the loops that call it."""
    return cast(Function, numba.njit(**_INLINED)(function))


@numba.njit(inline="always")
def span(low: Any, high: Any) -> Any:
    """Count with unsigned indices, which spare short loops the test for negative ones."""
    return range(np.uintp(low), np.uintp(high))


@intrinsic
def _power_of_two(_context: Any, _exponent: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int32)
        biased = builder.add(builder.fptosi(arguments[0], integer), integer(127))
        bits = builder.shl(biased, integer(23))
        return builder.bitcast(bits, context.get_value_type(types.float32))

    return types.float32(types.float32), generate


def exp(x: Any) -> Any:
    """Return e**x, with x clipped to [-60, 60] so that products stay finite and normal."""
    return math.exp(min(max(x, -60.0), 60.0))


def log1p_unit(x: Any) -> Any:
    """Return log(1 + x) for x in [0, 1]."""
    return math.log1p(x)


@overload(exp, jit_options=_INLINED, strict=False)
def _exp(x: Any) -> Any:
    def single(x: Any) -> Any:
        x = x if x > f32(-60) else f32(-60)
        x = x if x < f32(60) else f32(60)
        twos = np.floor(x * f32(1.4426950408889634) + f32(0.5))
        # log 2 in two parts, so that the remainder is exact.
        r = x - twos * f32(0.693145751953125) - twos * f32(1.4286068203094173e-06)
        series = f32(1 / 120) + r * (f32(1 / 720) + r * f32(1 / 5040))
        series = f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * series))
        return (f32(1) + r * (f32(1) + r * series)) * _power_of_two(twos)  # type: ignore

    return single if x == types.float32 else exp


@overload(log1p_unit, jit_options=_INLINED, strict=False)
def _log1p_unit(x: Any) -> Any:
    def single(x: Any) -> Any:
        t = x / (f32(2) + x)  # log(1 + x) = 2 artanh(t)
        s = t * t
        series = f32(2 / 9) + s * (f32(2 / 11) + s * f32(2.2 / 13))
        return t * (f32(2) + s * (f32(2 / 3) + s * (f32(2 / 5) + s * (f32(2 / 7) + s * series))))

    return single if x == types.float32 else log1p_unit


@inlined
def logistic(x: Any, one: Any) -> tuple[Any, Any, Any]:
    """Return log(1 + e**x) and its first two derivatives, in the precision of ``one``."""
    small = exp(-abs(x))
    upper = one / (one + small)
    lower = small * upper
    positive = x > one - one
    softplus = (x if positive else one - one) + log1p_unit(small)
    return softplus, (upper if positive else lower), upper * lower
