"""The objects in a file of R's `save` or `saveRDS`, after "Serialization Formats" in R Internals.

The package rdata cannot be held to limits, and gives up on a whole workspace for one raw vector or
a thousand objects. Here functions, environments and the like are passed over.
"""

import codecs
import io
import struct
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, cast

import numpy as np

from dask_anorm._io.tables import limits

_SYMBOL, _PAIRS, _ENVIRONMENT, _CALL, _STRING, _BYTECODE = 1, 2, 4, 6, 9, 21
_POINTER, _WEAK_REFERENCE, _RAW, _S4, _ALTREP, _REFERENCE = 22, 23, 24, 25, 238, 255
_LINKED = (_PAIRS, 3, 5, _CALL, 17)  # also closures, promises and ...
_BUILT_IN, _NAMED_ENVIRONMENTS = (7, 8), (247, 248, 249)
_CONSTANTS = (0, 241, 242, 250, 251, 252, 253, 254)  # NULL, the global environment and the like
_WITH_ATTRIBUTES, _REPEATED, _FIRST_OF_REPEATED = (239, 240), 243, 244  # within bytecode
_NUMBERS = {
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("complex", "c16"),
}
_CHARACTER, _LIST, _EXPRESSION = 16, 19, 20
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1 = 1 << 9, 1 << 10, 1 << 14
_STRING_BYTES = 64  # what Python takes for a short one
_WAY_OUT = "Save the array on its own, with compress = FALSE."
NA_INTEGER = -(2**31)


@dataclass(slots=True)
class RObject:
    """`kind` is R's `typeof`. `content` is a function where R stores a rule, as for 1:n."""

    kind: str
    content: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    @property
    def value(self) -> Any:
        return self.content() if callable(self.content) else self.content


_OTHER = RObject("other")
# A step yields the steps for its parts and is sent their results, so that nesting takes no stack.
_Step = Generator[Any, Any, Any]


def read_objects(stream: IO[bytes], stored: int, what: object) -> RObject:
    """What a file of `stored` bytes holds: for a workspace, a pairlist of its objects."""
    stream = io.BufferedReader(cast(io.RawIOBase, stream), 2**16)  # most reads are of four bytes
    if (start := stream.readline(8)).startswith(b"RD"):
        start = stream.readline(8)
    parser = (_AsciiParser if start == b"A\n" else _Parser)(stream, stored, what)
    steps, result = [parser.file()], None
    while steps:
        try:
            steps.append(steps[-1].send(result))
            result = None
        except StopIteration as done:
            steps.pop()
            result = done.value
        limits.check_count(
            len(steps), limits.R_NESTING, "levels of nesting", what, "Save the array on its own."
        )
    if stream.read(1):  # this also verifies the checksum of the compression
        raise ValueError("there are bytes after the last object")
    assert result is not None
    return result


class _Parser:
    def __init__(self, stream: IO[bytes], stored: int, what: object) -> None:
        self.stream, self.stored, self.what = stream, stored, what
        self.references: list[RObject] = []
        self.size = self.objects = 0
        self.encoding = "cp1252"

    def reserve(self, size: int) -> None:
        self.size += size
        limits.check_loaded(self.size, self.stored, self.what, _WAY_OUT)

    def count(self, objects: int) -> None:
        self.objects += objects
        limits.check_count(
            self.objects, limits.OBJECTS, "objects", self.what, "Save the array on its own."
        )

    def take(self, size: int) -> bytes:
        if len(found := self.stream.read(size)) < size:
            raise EOFError("the file ends inside an object")
        return found

    def integer(self) -> int:
        return struct.unpack(">i", self.take(4))[0]

    def string(self, size: int) -> bytes:
        return self.take(size)

    def numbers(self, count: int, code: str) -> np.ndarray:
        values = np.empty(count, code)
        for start in range(0, count, 2**17):
            part = values[start : start + 2**17]
            part[:] = np.frombuffer(self.take(part.nbytes), f">{code}")
        return values

    def length(self) -> int:
        if (count := self.integer()) == -1:
            count = (self.integer() << 32) + self.integer() % 2**32
        if count < 0:
            raise ValueError("a length is negative")
        return count

    def text(self, flags: int) -> str | None:
        if (size := self.integer()) < 0:
            return None
        if size > _STRING_BYTES:
            self.reserve(size)
        content = self.string(size)
        try:
            return content.decode("cp1252" if flags & _LATIN1 else "utf-8")
        except UnicodeDecodeError:  # unmarked, from R before 4.2 on Windows
            return content.decode(self.encoding, "backslashreplace")

    def texts(self) -> list[str | None]:
        self.reserve(_STRING_BYTES * (count := self.length()))
        return [self.text(self.integer()) for _ in range(count)]

    def file(self) -> _Step:
        version, _, _ = self.integer(), self.integer(), self.integer()
        if version == 3 and (native := self.text(0) or "").startswith("CP125"):
            self.encoding = native
        return (yield self.item())

    def item(self, flags: int | None = None) -> _Step:
        flags = self.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return _OTHER
        if kind == _REFERENCE:
            return self.references[((flags >> 8) or self.integer()) - 1]
        if kind in _LINKED:
            return (yield from self.pairs(flags))
        if kind == _ALTREP:
            info, state, attributes = (yield self.item()), (yield self.item()), (yield self.item())
            found = self.compact(info.content[0][1].content, state)
            return RObject(found.kind, found.content, named(attributes))
        found = yield from self.body(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = named((yield self.item()))
        return found

    def body(self, kind: int, flags: int) -> _Step:
        found = RObject("other")
        if kind in _NUMBERS or kind == _RAW:
            name, code = _NUMBERS.get(kind, ("raw", "u1"))
            self.reserve(int(code[1:]) * (count := self.length()))
            found = RObject(name, self.numbers(count, code))
        elif kind == _CHARACTER:
            found = RObject("character", self.texts())
        elif kind in (_LIST, _EXPRESSION):
            self.count(count := self.length())
            found = RObject("list" if kind == _LIST else "other", [])
            for _ in range(count):
                found.content.append((yield self.item()))
        elif kind == _SYMBOL:
            self.references.append(found := RObject("symbol", self.text(self.integer())))
        elif kind == _STRING or kind in _BUILT_IN:
            self.text(flags)
        elif kind in _NAMED_ENVIRONMENTS:
            self.integer()
            self.texts()
            self.references.append(found)
        elif kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE):
            self.references.append(found)
            if kind == _ENVIRONMENT:
                self.integer()  # whether it is locked
            self.count(parts := {_ENVIRONMENT: 4, _POINTER: 2, _WEAK_REFERENCE: 0}[kind])
            for _ in range(parts):
                yield self.item()
        elif kind == _BYTECODE:
            self.integer()
            yield self.bytecode()
        elif kind != _S4:
            raise ValueError(f"{kind} is no type of R object")
        return found

    def pairs(self, flags: int) -> _Step:
        """A linked list, as its tags and values."""
        found = RObject("pairlist" if flags & 0xFF == _PAIRS else "other", [])
        while flags & 0xFF in _LINKED:
            self.count(1)
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else _OTHER
            found.content.append(
                (tag.content if tag.kind == "symbol" else None, (yield self.item()))
            )
            flags = self.integer()
        if (last := (yield self.item(flags))) is not _OTHER:
            found.content.append((None, last))
        return found

    def bytecode(self) -> _Step:
        yield self.item()
        self.count(count := self.length())
        for _ in range(count):
            kind = self.integer()
            yield self.bytecode() if kind == _BYTECODE else self.compiled_call(kind)

    def compiled_call(self, kind: int) -> _Step:
        while kind in (_PAIRS, _CALL, _FIRST_OF_REPEATED, *_WITH_ATTRIBUTES):
            self.count(1)
            if kind == _FIRST_OF_REPEATED:
                _, kind = self.integer(), self.integer()
            if kind in _WITH_ATTRIBUTES:
                yield self.item()
            yield self.item()
            yield self.compiled_call(self.integer())
            kind = self.integer()
        if kind == _REPEATED:
            self.integer()
        else:
            yield self.item()

    def compact(self, name: str, state: RObject) -> RObject:
        """A vector in one of the forms of base R, which is expanded only if it is used."""
        if name in ("compact_intseq", "compact_realseq"):
            kind = "integer" if name == "compact_intseq" else "double"
            return RObject(kind, partial(self.sequence, kind, *state.content))
        if name == "deferred_string":
            return RObject(
                "character", partial(self.spelled, state.content[0][1], state.content[-1][1])
            )
        if name.startswith("wrap_"):
            first = state.content[0]
            return first[1] if state.kind == "pairlist" else first
        return RObject(name)  # only the package that wrote it can expand it

    def sequence(self, kind: str, count: float, start: float, step: float) -> np.ndarray:
        self.reserve(8 * int(count))
        return np.arange(
            start, start + count * step, step, dtype=np.int32 if kind == "integer" else float
        )

    def spelled(self, numbers: RObject, penalty: RObject) -> list[str | None]:
        self.reserve(_STRING_BYTES * len(values := numbers.value))
        if numbers.kind == "integer":
            return [None if x == NA_INTEGER else str(x) for x in values.tolist()]
        scipen = int(penalty.value[0])
        return [None if x != x else _as_character(x, scipen) for x in values.tolist()]


class _AsciiParser(_Parser):
    """For `ascii = TRUE`, which writes each number and each string on a line."""

    def line(self) -> bytes:
        line = self.stream.readline(limits.LINE_CHARACTERS + 1)
        limits.check_count(
            len(line), limits.LINE_CHARACTERS, "characters in a line", self.what, _WAY_OUT
        )
        if not line.endswith(b"\n"):
            raise EOFError("the file ends inside an object")
        return line.rstrip(b"\r\n")

    def integer(self) -> int:
        return NA_INTEGER if (line := self.line()) == b"NA" else int(line)

    def double(self) -> float:
        line = self.line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def string(self, size: int) -> bytes:
        return codecs.decode(self.line().replace(b"\\?", b"?"), "unicode_escape").encode("latin1")

    def numbers(self, count: int, code: str) -> np.ndarray:
        read: dict[str, Callable[[], Any]] = {
            "i4": self.integer,
            "f8": self.double,
            "c16": lambda: complex(self.double(), self.double()),
            "u1": lambda: int(self.line(), 16),
        }
        return np.fromiter((read[code]() for _ in range(count)), code, count)


def _as_character(number: float, scipen: int) -> str:
    """R writes 15 digits, in the scientific form if that is shorter by more than `scipen`."""
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) - len(scientific) > scipen else fixed


def named(pairs: RObject) -> dict[str, RObject]:
    """The tagged elements of a pairlist."""
    return {tag: each for tag, each in pairs.content if tag} if pairs.kind == "pairlist" else {}
