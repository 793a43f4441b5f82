"""A vector type for Numba, whose own vectoriser does not keep a tile of sums in registers.

A vector is two registers. Positions count the cells of a flat array, and nothing checks them.

Numba's cache watches only the file of a compiled function: after a change here, touch `tiles.py`.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

from dask_anorm._kernels.tiling import register_bytes

VECTOR_BYTES = 128 if register_bytes() == 64 else 64
intrinsic: Any = extending.intrinsic  # its annotations do not describe the calls
_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"v{self.lanes}f{dtype.bitwidth}")  # as LLVM's functions name it


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        cell = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(cell, vector.lanes))


def _integers(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(values)), values)


def _repeated(builder: Any, short: Any, lanes: int) -> Any:
    order = _integers([lane % short.type.count for lane in range(lanes)])
    return builder.shuffle_vector(short, short, order)


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    bound = builder.insert_element(_integers([0]), builder.trunc(count, _INT32), _INT32(0))
    return builder.icmp_signed("<", _integers([*range(lanes)]), _repeated(builder, bound, lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """Of the cell that the first two arguments name: an array and a position."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _loader(cells: Callable[[int], int]) -> Any:
    """`load(array, at)`, which fills a vector by repeating `cells(lanes)` cells."""

    def load(_: Any, array: Any, at: Any) -> Any:
        vector = _Vector(array.dtype)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            short = ir.VectorType(context.get_value_type(array.dtype), cells(vector.lanes))
            address = _address(context, builder, signature, arguments, short)
            return _repeated(builder, builder.load(address, align=1), vector.lanes)

        return vector(array, types.intp), emit

    return intrinsic(load)


load = _loader(lambda lanes: lanes)
load_half_twice = _loader(lambda lanes: lanes // 2)
load_one_everywhere = _loader(lambda lanes: 1)


def _load_first(_: Any, array: Any, at: Any, count: Any) -> Any:
    """At most `count` cells, then zeros. No memory beyond them is touched."""
    vector = _Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(vector)
        address = _address(context, builder, signature, arguments, kind)
        mask, name = _first_lanes(builder, arguments[2], vector.lanes), "llvm.masked.load"
        return _call(builder, f"{name}.{vector}.p0", kind, address, _INT32(1), mask, kind(None))

    return vector(array, types.intp, types.intp), emit


def _store_first(_: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    """Write at most `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        count, values = arguments[2:]
        address = _address(context, builder, signature, arguments, values.type)
        fills = builder.icmp_signed(">=", count, count.type(vector.lanes))
        with builder.if_else(fills) as (whole, part):  # masked stores are slow on AMD
            with whole:
                builder.store(values, address, align=1)
            with part:
                mask = _first_lanes(builder, count, vector.lanes)
                name = f"llvm.masked.store.{vector}.p0"
                _call(builder, name, ir.VoidType(), values, address, _INT32(1), mask)

    return types.void(array, types.intp, types.intp, _Vector(array.dtype)), emit


def _zeros(_: Any, array: Any) -> Any:
    """A vector for the cells of `array`."""
    vector = _Vector(array.dtype)
    return vector(array), lambda context, *_: context.get_value_type(vector)(None)


def _lanes_of(_: Any, array: Any) -> Any:
    """As a constant, which `array.itemsize` is not, so that masks can be compiled away."""
    lanes = _Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


def _add(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, values: builder.fadd(*values)


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{a}", values[0].type, *values)

    return a(a, a, a), emit


load_first, store_first, zeros, lanes_of, add, multiply_add = map(
    intrinsic, (_load_first, _store_first, _zeros, _lanes_of, _add, _multiply_add)
)
