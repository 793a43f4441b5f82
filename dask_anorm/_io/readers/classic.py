"""The length that a classic NetCDF file (CDF-1, 2 or 5) must have, by its header.

The NetCDF library reads the lost end of such a file as zeros, and trusts the header's counts.
"""

import math
import os
from typing import IO

from dask_anorm._errors import InputError
from dask_anorm._io.readers.detection import File

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_LONGEST_NAME = 256  # NC_MAX_NAME, the size of the buffers that the library copies names to
_MOST_DIMS = 1024  # NC_MAX_VAR_DIMS


def check_classic(file: File) -> None:
    """Refuse a file that is shorter than its header says, or whose header is none."""
    size = file.size()
    with file.open() as stream:
        try:
            complete = _Header(stream, size).end_of_data() <= size
        except EOFError:
            complete = False
        except (LookupError, ValueError) as error:
            raise InputError(
                f"{file} is damaged: its header is not valid NetCDF at byte {stream.tell():,}. "
                "Copy or write it again."
            ) from error
    if not complete:
        raise InputError(
            f"{file} is truncated: its {size:,} bytes are fewer than its header describes. "
            "Copy or write it again."
        )


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    def __init__(self, stream: IO[bytes], size: int) -> None:
        self.stream, self.size = stream, size
        version = stream.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self.number()
        lengths = []
        for _ in self.items():
            self.skip_name()
            lengths.append(self.number())
        self.skip_attributes()
        fixed, recorded = [], []
        for _ in self.items():
            self.skip_name()
            shape = [lengths[self.number()] for _ in range(self.number(most=_MOST_DIMS))]
            self.skip_attributes()
            itemsize = _TYPE_BYTES[self.number(4)]
            self.number()  # its size, which overflows for large variables
            begin = self.number(self.offset_bytes)
            if shape[:1] == [0]:
                recorded.append((begin, itemsize * math.prod(shape[1:])))
            else:
                fixed.append((begin, itemsize * math.prod(shape)))
        # A record holds a slice of each variable, padded unless there is only one.
        step = sum(_padded(size) if len(recorded) > 1 else size for _, size in recorded)
        last = [(begin + (records - 1) * step, size) for begin, size in recorded if records]
        return max((begin + size for begin, size in fixed + last), default=0)

    def number(self, size: int = 0, most: float = math.inf) -> int:
        size = size or self.count_bytes
        if len(content := self.stream.read(size)) < size:
            raise EOFError
        if (number := int.from_bytes(content, "big")) > most:
            raise ValueError(number)
        return number

    def items(self) -> range:
        self.number(4)  # what the list is of
        return range(self.number(most=self.size))

    def skip(self, size: int) -> None:
        if self.stream.tell() + size > self.size:
            raise EOFError
        self.stream.seek(_padded(size), os.SEEK_CUR)

    def skip_name(self) -> None:
        if not (length := self.number(most=_LONGEST_NAME)):
            raise ValueError(length)
        self.skip(length)

    def skip_attributes(self) -> None:
        for _ in self.items():
            self.skip_name()
            self.skip(_TYPE_BYTES[self.number(4)] * self.number())
