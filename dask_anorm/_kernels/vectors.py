"""A vector type for Numba, whose own vectoriser does not keep a tile of sums in registers.

A vector is two registers of float64. Positions count the cells of a flat array, and nothing checks
them.

Numba's cache watches only the file of a compiled function: after a change here, touch `tiles.py`.
"""

from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

from dask_anorm._kernels.tiling import register_bytes

LANES = 16 if register_bytes() == 64 else 8

intrinsic: Any = extending.intrinsic  # its annotations do not describe the calls
_INT32 = ir.IntType(32)
_IN_LLVM = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(types.Type):
    pass


_VECTOR = _Vector(f"v{LANES}f64")  # as LLVM's functions name it


@register_model(_Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _IN_LLVM)


def _integers(values: list[int]) -> Any:
    return ir.Constant(ir.VectorType(_INT32, len(values)), values)


def _repeated(builder: Any, short: Any) -> Any:
    order = _integers([lane % short.type.count for lane in range(LANES)])
    return builder.shuffle_vector(short, short, order)


def _first_lanes(builder: Any, count: Any) -> Any:
    bound = builder.insert_element(_integers([0]), builder.trunc(count, _INT32), _INT32(0))
    return builder.icmp_signed("<", _integers([*range(LANES)]), _repeated(builder, bound))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    """Of the cell that the first two arguments name: an array and a position."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), pointee.as_pointer())


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _loader(cells: int) -> Any:
    """`load(array, at)`, which fills a vector by repeating so many cells."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        short = ir.VectorType(ir.DoubleType(), cells)
        address = _address(context, builder, signature, arguments, short)
        return _repeated(builder, builder.load(address, align=1))

    return intrinsic(lambda _, array, at: (_VECTOR(array, types.intp), emit))


load, load_half_twice, load_one_everywhere = map(_loader, (LANES, LANES // 2, 1))


def _load_first(_: Any, array: Any, at: Any, count: Any) -> Any:
    """At most `count` cells, then zeros. No memory beyond them is touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _IN_LLVM)
        mask, name = _first_lanes(builder, arguments[2]), f"llvm.masked.load.{_VECTOR}.p0"
        return _call(builder, name, _IN_LLVM, address, _INT32(1), mask, _IN_LLVM(None))

    return _VECTOR(array, types.intp, types.intp), emit


def _store_first(_: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    """Write at most `count` lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _IN_LLVM)
        count, values = arguments[2:]
        # AMD's masked stores are ten times as slow as plain ones.
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, part):
            with whole:
                builder.store(values, address, align=1)
            with part:
                mask, name = _first_lanes(builder, count), f"llvm.masked.store.{_VECTOR}.p0"
                _call(builder, name, ir.VoidType(), values, address, _INT32(1), mask)

    return types.void(array, types.intp, types.intp, _VECTOR), emit


def _zeros(_: Any) -> Any:
    return _VECTOR(), lambda *_: _IN_LLVM(None)


def _add(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), lambda context, builder, signature, values: builder.fadd(*values)


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_VECTOR}", _IN_LLVM, *values)

    return _VECTOR(a, b, c), emit


load_first, store_first, zeros, add, multiply_add = map(
    intrinsic, (_load_first, _store_first, _zeros, _add, _multiply_add)
)
