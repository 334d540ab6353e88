"""Arithmetic on sixteen numbers at once, for kernels that do the same small algebra to each curve.

One curve's loops are too short for the compiler to vectorise, so a kernel takes a *tile* of curves
side by side instead. Their entries stand along the last axis of an array, and `load` reads them as
one value that adds, subtracts and multiplies like a number. All of this works in kernels only.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # four AVX2 registers, which keep the processor busy through a chain of sums
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_TILE = types.Array(types.float64, 3, "C")


class _LanesType(types.Type):
    pass


_lanes = _LanesType("gmfpca.Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typed(_context: Any) -> Any:
        return lambda left, right: _lanes if left == right == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def _address(context: Any, builder: Any, tile: Any, row: Any, column: Any) -> Any:
    array = context.make_array(_TILE)(context, builder, tile)
    first = cgutils.get_item_pointer(context, builder, _TILE, array, [row, column, row.type(0)])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    single = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def load(_context: Any, tile: Any, row: Any, column: Any) -> Any:
    """Return ``tile[row, column]``, of a contiguous float64 array that is `LANES` deep."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=8)

    return _lanes(_TILE, types.intp, types.intp), generate


@intrinsic
def store(_context: Any, tile: Any, row: Any, column: Any, value: Any) -> Any:
    """Set ``tile[row, column]``."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, *arguments[:3]), align=8)

    return types.none(_TILE, types.intp, types.intp, _lanes), generate


@intrinsic
def repeated(_context: Any, number: Any) -> Any:
    """Return a number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0])

    return _lanes(types.float64), generate


@intrinsic
def inverse_sqrt(_context: Any, value: Any, least: Any) -> Any:
    """Return ``1 / sqrt(max(value, least))``; NaN stays NaN."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, least = arguments
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        raised = builder.select(builder.fcmp_ordered("<", value, least), least, value)
        return builder.fdiv(_VECTOR([1.0] * LANES), builder.call(sqrt, [raised]))

    return _lanes(_lanes, _lanes), generate
