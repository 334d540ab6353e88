"""How kernels are compiled, and an exponential and logarithm that vectorise.

The C library's `exp` is called a value at a time. The versions here are plain arithmetic, so loops
around them compile to SIMD. They are accurate to about 2e-7 in float32 and 1e-14 in float64.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from gmfpca.numerics.kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: NaN marks a missing cell.
_SHARED = {"error_model": "numpy", "no_cfunc_wrapper": True}  # a wrapper takes time to compile
_OPTIONS = {**_SHARED, "nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
_INLINED = {**_SHARED, "fastmath": {"contract"}, "forceinline": True}

f32 = np.float32

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ARTANH_SERIES = tuple(2 / k for k in range(27, 0, -2))


def _cached(function: Any, **options: Any) -> Any:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = cache_for(function)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function, cached on disk, that runs without the interpreter lock."""
    return cast(Function, _cached(function))


def leaf_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to arrays."""
    return cast(Function, _cached(function, _nrt=False))


def inner_kernel(function: Function) -> Function:
    """Compile a leaf kernel that only other kernels call, without wrappers for Python."""
    options = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def inlined(function: Function) -> Function:
    """Compile a scalar function into the loops that call it."""
    return cast(Function, numba.njit(**_INLINED)(function))


@numba.njit(inline="always")
def span(low: Any, high: Any) -> Any:
    """Count with unsigned indices, which spare short loops the test for negative ones."""
    return range(np.uintp(low), np.uintp(high))


@intrinsic
def _power_of_two(_context: Any, real: Any) -> Any:
    single = real == types.float32
    whole, bias, shift = (types.int32, 127, 23) if single else (types.int64, 1023, 52)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(whole)
        biased = builder.add(builder.fptosi(arguments[0], integer), integer(bias))
        return builder.bitcast(builder.shl(biased, integer(shift)), context.get_value_type(real))

    return real(real), generate


@inlined
def _polynomial(series: tuple[float, ...], x: float) -> float:
    value = 0.0
    for k in range(len(series)):
        value = value * x + series[k]
    return value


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

    def double(x: Any) -> Any:
        x = x if x > -60.0 else -60.0
        x = x if x < 60.0 else 60.0
        twos = np.floor(x * 1.4426950408889634 + 0.5)
        r = x - twos * 0.6931471803691238 - twos * 1.9082149292705877e-10
        return _polynomial(_EXP_SERIES, r) * _power_of_two(twos)  # type: ignore

    return single if x == types.float32 else double


@overload(log1p_unit, jit_options=_INLINED, strict=False)
def _log1p_unit(x: Any) -> Any:
    def single(x: Any) -> Any:
        t = x / (f32(2) + x)  # log(1 + x) = 2 artanh(t)
        s = t * t
        series = f32(2 / 9) + s * (f32(2 / 11) + s * f32(2.2 / 13))
        return t * (f32(2) + s * (f32(2 / 3) + s * (f32(2 / 5) + s * (f32(2 / 7) + s * series))))

    def double(x: Any) -> Any:
        t = x / (2 + x)
        return t * _polynomial(_ARTANH_SERIES, t * t)

    return single if x == types.float32 else double


@inlined
def logistic(x: Any, one: Any) -> tuple[Any, Any, Any]:
    """Return log(1 + e**x) and its first two derivatives, in the precision of ``one``."""
    small = exp(-abs(x))
    upper = one / (one + small)
    lower = small * upper
    positive = x > one - one
    softplus = (x if positive else one - one) + log1p_unit(small)
    return softplus, (upper if positive else lower), upper * lower
