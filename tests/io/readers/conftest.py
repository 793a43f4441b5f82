import struct
import zipfile
import zlib

import numpy as np
import pytest


class Mat:
    """The parts of a MATLAB file of version 5 that SciPy does not write."""

    HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"

    @staticmethod
    def part(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def head(self, kind, shape, name):
        flags = self.part(6, struct.pack("<II", kind, 0))
        return flags + self.part(5, np.int32(shape).tobytes()) + self.part(1, name)

    def array(self, name, kind, stored_as, values):
        numbers = self.part(stored_as, values.tobytes("F"))
        return self.part(14, self.head(kind, values.shape, name) + numbers)

    def opaque(self, name, kind):
        names = b"".join(self.part(1, each) for each in (name, b"MCOS", kind))
        handle = self.array(b"", 13, 6, np.ones((6, 1), "u4"))
        return self.part(14, self.part(6, struct.pack("<II", 17, 0)) + names + handle)

    def struct(self, name, **fields):
        names = b"".join(field.encode().ljust(8, b"\0") for field in fields)
        names = self.part(5, struct.pack("<i", 8)) + self.part(1, names)
        return self.part(14, self.head(2, (1, 1), name) + names + b"".join(fields.values()))

    @staticmethod
    def compressed(content):
        return struct.pack("<II", 15, len(packed := zlib.compress(content))) + packed


class R:
    """The parts of an R file that rdata does not write."""

    RDS = b"X\n" + struct.pack(">3i", 2, 0x40300, 0x20300)
    NULL = struct.pack(">i", 254)

    @staticmethod
    def words(*integers):
        return struct.pack(f">{len(integers)}i", *integers)

    def symbol(self, name):
        return self.words(1, 9, len(name)) + name.encode()

    def doubles(self, *values):
        return self.words(14, len(values)) + np.array(values, ">f8").tobytes()

    def pairs(self, **items):
        links = (self.words(0x402) + self.symbol(name) + item for name, item in items.items())
        return b"".join(links) + self.NULL

    def workspace(self, **items):
        return b"RDX2\n" + self.RDS + self.pairs(**items)

    def altrep(self, name, state):
        return self.words(238, 2) + self.symbol(name) + self.NULL + state + self.NULL


@pytest.fixture(scope="session")
def mat():
    return Mat()


@pytest.fixture(scope="session")
def r():
    return R()


@pytest.fixture(scope="session")
def workbook():
    """Writes rows as a workbook, with each part passed through `change(name, content)`."""
    openpyxl = pytest.importorskip("openpyxl")

    def write(path, rows, change):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        with zipfile.ZipFile(path) as old:
            parts = {name: old.read(name) for name in old.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name, content in parts.items():
                new.writestr(name, change(name, content))
        return path

    return write
