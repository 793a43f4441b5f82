"""Loops over vectors, written in Python and compiled by LLVM.

Running a kernel's Python function writes its instructions: `for i in code.range(...)` makes one
loop in the machine code, and an ordinary `for` repeats its body. That takes hundredths of a second,
where Numba takes half a second to load even cached code. Nothing checks any bounds.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import binding, ir

_INT, _LANE = ir.IntType(64), ir.IntType(32)

_lock = threading.Lock()
_kernels: dict[Any, Callable[..., None]] = {}


@functools.cache
def register_bytes() -> int:
    """The size of this processor's vector registers; 0 unless it has AVX2 or AVX-512."""
    try:
        binding.check_jit_execution()
        features = binding.get_host_cpu_features()
    except (OSError, RuntimeError):  # memory may not be executed, or the processor is unknown
        return 0
    if features.get("avx512f"):
        return 64
    return 32 if features.get("avx2") and features.get("fma") else 0


def _operation(name: str) -> Callable[["Index", Any], "Index"]:
    return lambda a, b: Index(a.builder, getattr(a.builder, name)(a.value, _value(b)))


def _comparison(sign: str) -> Callable[["Index", Any], Any]:
    return lambda a, b: a.builder.icmp_signed(sign, a.value, _value(b))


@dataclass(frozen=True)
class Index:
    """An integer that is known only when the kernel runs."""

    builder: Any
    value: Any

    __add__, __sub__ = _operation("add"), _operation("sub")
    __mul__, __floordiv__ = _operation("mul"), _operation("sdiv")
    __lt__, __ge__ = _comparison("<"), _comparison(">=")

    def at_most(self, bound: "Index | int") -> "Index":
        """The smaller of the two."""
        return Index(self.builder, self.builder.select(self < bound, self.value, _value(bound)))

    def at_least(self, bound: "Index | int") -> "Index":
        """The greater of the two."""
        return Index(self.builder, self.builder.select(self < bound, _value(bound), self.value))


def _value(number: Index | int) -> Any:
    return number.value if isinstance(number, Index) else _INT(number)


@dataclass(frozen=True)
class Cells:
    """An array from some cell on. Adding a number moves that cell."""

    builder: Any
    pointer: Any
    kind: Any

    def __add__(self, cells: Index | int) -> "Cells":
        return Cells(self.builder, self.builder.gep(self.pointer, [_value(cells)]), self.kind)

    def load(self, lanes: int) -> Any:
        """A vector of the first cells."""
        return self.builder.load(self._as(ir.VectorType(self.kind, lanes)), align=1)

    def store(self, vector: Any) -> None:
        """Overwrite the first cells."""
        self.builder.store(vector, self._as(vector.type), align=1)

    def _as(self, kind: Any) -> Any:
        return self.builder.bitcast(self.pointer, kind.as_pointer())


class Code:
    """A kernel that is being written. It takes flat arrays of some dtypes, and then integers."""

    def __init__(self, dtypes: Sequence[Any], integers: int) -> None:
        kinds = [ir.FloatType() if each == np.float32 else ir.DoubleType() for each in dtypes]
        types = [kind.as_pointer() for kind in kinds] + [_INT] * integers
        self._module = ir.Module()
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), types), "kernel")
        function.attributes.add("nounwind")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.arrays = [Cells(builder, *each) for each in zip(function.args, kinds, strict=False)]
        self.integers = [Index(builder, each) for each in function.args[len(kinds) :]]

    def range(
        self, start: Index | int, stop: Index | int, step: Index | int = 1, sums: Any = ()
    ) -> Iterator[Index]:
        """A loop that counts upwards. Its body may replace the items of the list `sums`."""
        builder, before = self.builder, self.builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        variables = [builder.phi(each.type) for each in (_INT(0), *sums)]
        for variable, first in zip(variables, (_value(start), *sums), strict=True):
            variable.add_incoming(first, before)
        index = Index(builder, variables[0])
        builder.cbranch(index < stop, body, after)
        builder.position_at_end(body)
        if sums:
            sums[:] = variables[1:]
        yield index
        for variable, then in zip(variables, ((index + step).value, *sums), strict=True):
            variable.add_incoming(then, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
        if sums:
            sums[:] = variables[1:]

    def vectors(self, cells: Index, lanes: int) -> Iterator[Index]:
        """A loop over at least `lanes` cells, whose last vector overlaps the one before it."""
        return (at.at_most(cells - lanes) for at in self.range(0, cells, lanes))

    def either(self, condition: Any) -> Any:
        """A context that gives two more: for when the condition holds, and for otherwise."""
        return self.builder.if_else(condition)

    def zeros(self, like: Cells, lanes: int) -> Any:
        """A vector for the cells of an array."""
        return ir.VectorType(like.kind, lanes)(None)

    def shuffle(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        """Some lanes of the two vectors, which are numbered as if end to end."""
        return self.builder.shuffle_vector(
            first, second, ir.VectorType(_LANE, len(lanes))([*lanes])
        )

    def everywhere(self, cells: Cells, lanes: int) -> Any:
        """A vector that repeats the first cell."""
        return self.shuffle(one := cells.load(1), one, [0] * lanes)

    def converted(self, vector: Any, like: Cells) -> Any:
        """A vector in the precision of an array."""
        widens = isinstance(like.kind, ir.DoubleType)
        convert = self.builder.fpext if widens else self.builder.fptrunc
        return convert(vector, ir.VectorType(like.kind, vector.type.count))

    def add(self, a: Any, b: Any) -> Any:
        """a + b."""
        return self.builder.fadd(a, b)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        """a b + c."""
        flags = ("contract",)
        return self.builder.fadd(self.builder.fmul(a, b, flags=flags), c, flags=flags)

    def compiled(self) -> Callable[..., None]:
        """The finished kernel, which runs without the GIL."""
        self.builder.ret_void()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        owner = binding.create_mcjit_compiler(binding.parse_assembly(str(self._module)), machine)
        owner.finalize_object()
        types = [ctypes.c_void_p] * len(self.arrays) + [ctypes.c_int64] * len(self.integers)
        function: Any = ctypes.CFUNCTYPE(None, *types)(owner.get_function_address("kernel"))
        function.owner = owner  # of the machine code
        return lambda *given: function(*map(_argument, given))


def _argument(given: np.ndarray | int) -> int:
    if not isinstance(given, np.ndarray):
        return given
    if not takes(given):
        raise ValueError("The kernels check no bounds, and take only floats in C order.")
    return given.ctypes.data


def takes(array: np.ndarray) -> bool:
    """Whether a kernel can take an array."""
    floats = array.dtype in (np.float32, np.float64)
    return floats and array.flags.c_contiguous and array.flags.aligned


def kernel(write: Callable[..., Code], *options: Any) -> Callable[..., None]:
    """What `write(*options)` gives, compiled once in a process."""
    with _lock:
        if (write, options) not in _kernels:
            _kernels[write, options] = write(*options).compiled()
        return _kernels[write, options]
