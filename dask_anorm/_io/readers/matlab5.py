"""The layout of MATLAB files of versions 5 to 7, after MathWorks' "MAT-File Format".

SciPy's reader is compiled code that trusts the file: a wrong type code or deep nesting ends the
process, and it loads a whole struct to name its fields. Here all but numeric arrays is passed over.
"""

import math
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from dask_anorm._io.tables import limits

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_STRUCT, _OBJECT, _OPAQUE = 2, 3, 17
_OTHERS = {1: "cell", _STRUCT: "struct array", 4: "char", 5: "sparse", 16: "function_handle"}
_COMPLEX = 0x800
_BLOCK = 2**20
_WAY_OUT = "Save it with save(..., '-v7.3'), which stays on disk."


@dataclass(frozen=True)
class Variable:
    """A variable or a field. Its numbers are at `offset` in the top-level element at `start`."""

    path: str
    kind: str  # "numeric", or else MATLAB's name for it
    shape: tuple[int, ...] = ()
    flags: int = 0
    start: int = 0
    offset: int = 0


class _Element:
    """A top-level element, which is read forwards and inflated on the way."""

    def __init__(self, stream: IO[bytes], start: int) -> None:
        stream.seek(126)
        self.order = {b"IM": "<", b"MI": ">"}[stream.read(2)]
        stream.seek(start)
        self.stream, self.start, self.position, self.inflater = stream, start, 0, None
        kind, self.stored = self.pair()
        self.unread = self.size = self.stored
        if kind == _COMPRESSED:
            self.inflater = zlib.decompressobj()
            kind, self.size = self.pair()
        if kind != _MATRIX:
            raise ValueError(f"there is no variable at byte {start}")

    def _some(self, size: int) -> bytes:
        if self.inflater is None:
            return self.stream.read(size)
        while not self.inflater.eof:
            if not (packed := self.inflater.unconsumed_tail):
                packed = self.stream.read(min(self.unread, 2**16))
                self.unread -= len(packed)
            if found := self.inflater.decompress(packed, size):
                return found
            if not packed:
                raise EOFError("the file ends inside a variable")
        return b""

    def blocks(self, size: int) -> Iterator[bytes]:
        self.position += size
        while size > 0:
            if not (block := self._some(min(size, _BLOCK))):
                raise EOFError("the file ends inside a variable")
            size -= len(block)
            yield block

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a field is longer than it states")
        if self.inflater is None and position > self.position:
            self.stream.seek(position - self.position - 1, 1)
            self.position = position - 1  # the last byte is read, to see that it is there
        for _ in self.blocks(position - self.position):
            pass

    def verify(self) -> None:
        """Read on to zlib's checksum."""
        while self.inflater is not None and self._some(_BLOCK):
            pass

    def pair(self) -> tuple[int, int]:
        return struct.unpack(f"{self.order}II", b"".join(self.blocks(8)))

    def numbers(self, most: int) -> np.ndarray:
        """The next part, of at most so many numbers. Up to four bytes lie within its tag."""
        self.skip_to(self.position + -self.position % 8)
        (tag,) = struct.unpack(f"{self.order}I", b"".join(self.blocks(4)))
        kind, size = tag & 0xFFFF, tag >> 16
        if not size:
            (size,) = struct.unpack(f"{self.order}I", b"".join(self.blocks(4)))
        code = "u1" if kind == 16 else _TYPES.get(kind)  # names may be marked as UTF-8
        if code is None or size > most * int(code[1]):
            raise ValueError(f"a part of the variable at byte {self.start} has no valid tag")
        content = bytearray()
        for block in self.blocks(size):
            content += block
        return np.frombuffer(content, self.order + code)

    def text(self) -> str:
        return self.numbers(limits.LABEL_CHARACTERS).tobytes().decode("latin1")


def variables(stream: IO[bytes], size: int, what: object) -> Iterator[Variable]:
    """The variables of a file of `size` bytes, with the fields of a struct in its place."""
    start, count = 128, 0
    while start < size:
        element = _Element(stream, start)
        for variable in _walk(element, None):
            count += 1
            limits.check_count(count, limits.OBJECTS, "objects", what, "Save the array on its own.")
            yield variable
        start += 8 + element.stored


def _walk(element: _Element, path: str | None) -> Iterator[Variable]:
    flags = int(element.numbers(2)[0])
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(element.numbers(64).tolist())
    name = element.text()
    top, path = path is None, path or name
    if not path:  # where MATLAB keeps the contents of its objects
        return
    if kind in _NUMERIC:
        yield Variable(path, "numeric", shape, flags, element.start, element.position)
    elif kind == _OPAQUE:
        element.text()  # the system of classes, before the class
        yield Variable(path, element.text())
    elif math.prod(shape) != 1 or not (kind == _STRUCT or (kind == _OBJECT and not top)):
        yield Variable(path, _OTHERS.get(kind, "object"))
    elif path.count("/") >= limits.MATLAB_NESTING:
        yield Variable(path, "nested")
    else:
        if kind == _OBJECT:
            element.text()
        for field in _field_names(element):
            element.skip_to(element.position + -element.position % 8)
            size = element.pair()[1]
            end = element.position + size
            if size:
                yield from _walk(element, f"{path}/{field}")
            else:
                yield Variable(f"{path}/{field}", "empty array")
            element.skip_to(end)


def _field_names(element: _Element) -> Iterator[str]:
    width = int(element.numbers(1)[0])
    names = element.numbers(limits.LINE_CHARACTERS).tobytes()
    seen: Counter[str] = Counter()
    for start in range(0, len(names), max(width, 1)):
        name = names[start : start + width].partition(b"\0")[0].decode("latin1")
        yield f"_{seen[name]}_{name}" if seen[name] else name  # as SciPy tells them apart
        seen[name] += 1


def read_numbers(stream: IO[bytes], variable: Variable, what: str) -> np.ndarray:
    """The array in the type of its class. MATLAB stores whole numbers in the least that fits."""
    element = _Element(stream, variable.start)
    dtype, count = np.dtype(_NUMERIC[variable.flags & 0xFF]), math.prod(variable.shape)
    parts = 2 if variable.flags & _COMPLEX else 1
    if not 0 <= count <= element.size:
        raise ValueError(f"{variable.path!r} has too few numbers for its shape")
    limits.ARRAYS.check(min(element.size, 8 * count * parts), element.stored, what, _WAY_OUT)
    limits.check_memory(count * dtype.itemsize * parts, what)
    element.skip_to(variable.offset)
    values = element.numbers(count).astype(dtype, copy=False)
    if parts == 2:
        values = values + 1j * element.numbers(count)
    element.verify()
    return values.reshape(variable.shape, order="F")
