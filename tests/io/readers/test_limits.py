"""Small files that would expand past a limit, read by one process with capped memory and time."""

import gzip
import json
import os
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_anorm import open_array
from dask_anorm._io.tables import limits

READER = """
import json, resource, sys
import openpyxl, psutil, pyarrow.dataset
from dask_anorm import InputError, open_array

pyarrow.set_cpu_count(1), pyarrow.set_io_thread_count(1)
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for name in sys.argv[1:]:
    table = not name.endswith((".mat", ".rds"))
    try:
        found = str(open_array(name, dims=["a"] if table else None)["a"].values[0])
    except InputError as error:
        found = str(error)
    print(json.dumps([name, found]), flush=True)
"""
CAUSES = {
    "endless.csv.gz": "limit of 256 MiB or 500 times its size. If that is right, unpack it",
    "endless-16.csv.gz": "limit of 256 MiB",
    "line.csv.gz": "line 2, is past the limit of 16,777,216 characters in a line",
    "columns.csv.gz": "limit of 1,000,000 columns",
    "empty.csv.gz": "limit of 2,000,000 rows without data",
    "repeats.csv.gz": "duplicate rows",
    "label.csv": "limit of 10,000 characters in a label",
    "labels.csv": "Shorten its longest label",
    "sheet.xlsx": "limit of 32 MiB or 100 times",
    "row.xlsx": "limit of 1,000,000 columns",
    "entities.xlsx": "defines entities",
    "rows.parquet": "more cells than max_cells",
    "nested.parquet": "past a limit of Arrow's",
    "text.parquet": "characters in a label",
    "period.parquet": "2020-01-01",  # a new process knows no type of pandas'
    "zeros.rds": "limit of 1,024 MiB or 1,000 times",
    "strings.rds": "limit of 1,024 MiB",
    "sequence.rds": "limit of 1,024 MiB",
    "list.rds": "limit of 5,000,000 objects",
    "nested.rds": "limit of 5,000 levels of nesting",
    "large.rds": "half the memory",
    "zeros.mat": "limit of 1,024 MiB or 1,000 times",
    "nested.mat": "limit of 200 levels of nesting",
    "type.mat": "has no valid tag",  # SciPy's reader ends the process
}
SLOWER = {"empty.csv.gz", "columns.csv.gz", "endless-16.csv.gz"}


def repeating(start, content, times):
    """gzip's members may follow each other, so the piece is compressed only once."""
    return gzip.compress(start) + gzip.compress(content) * times


def write_tables(folder, workbook):
    header, piece = b"a,v\n", 2**22
    files = {
        "endless.csv.gz": repeating(header, b"\n" * piece, 100),
        "endless-16.csv.gz": repeating("a,v\n".encode("utf-16"), bytes(piece), 100),
        "line.csv.gz": repeating(header, b"1" * piece, 50),
        "columns.csv.gz": repeating(b"a,v", b"," * piece, 1),
        "empty.csv.gz": repeating(header, b"\n" * piece, 50),
        "repeats.csv.gz": repeating(header, b"1,1\n" * (piece // 4), 50),
        "label.csv": header + b"x" * 200_000 + b",1\n",
        "labels.csv": header
        + b"x" * 9_999
        + b",1\n"
        + b"".join(b"x%d,1\n" % i for i in range(9999)),
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    changes = {
        "sheet.xlsx": (b"<sheetData>", b"<sheetData>" + b"<row/>" * 6_000_000),
        "row.xlsx": (b"</row>", b"<c/>" * 2_000_000 + b"</row>"),
        "entities.xlsx": (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "aa">]><worksheet'),
    }
    for name, pair in changes.items():
        workbook(folder / name, [("a", "v")], lambda _, content, pair=pair: content.replace(*pair))


def write_parquet(folder):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    (folder / "rows.parquet").mkdir()
    nothing = arrow.nulls(10**6)
    parquet.write_table(arrow.table({"a": nothing, "v": nothing}), first := folder / "part")
    for i in range(101):
        (folder / f"rows.parquet/{i}.parquet").write_bytes(first.read_bytes())
    text = arrow.DictionaryArray.from_arrays(np.zeros(10**5, "i4"), ["x" * 10**5])
    table = arrow.table({"a": text, "v": np.ones(10**5)})
    parquet.write_table(table, folder / "text.parquet", store_schema=False)
    # Arrow writes no such file. In Thrift's compact form: a root, 9,998 groups, and one column.
    schema = b"\x48\1s\x15\2\0" + b"\x35\0\x18\1g\x15\2\0" * 9998 + b"\x15\n\x25\0\x18\1v\0"
    footer = b"\x15\2\x19\xfc\x90\x4e" + schema + b"\x16\0\x19\x0c\0"
    size = struct.pack("<I", len(footer))
    (folder / "nested.parquet").write_bytes(b"PAR1" + footer + size + b"PAR1")
    months = pd.period_range("2020-01", periods=2, freq="M")
    pd.DataFrame({"a": months, "v": 1.0}).to_parquet(folder / "period.parquet")


def write_arrays(folder, mat, r):
    files = {
        "zeros.rds": repeating(r.RDS + r.words(14, 2**28), bytes(2**23), 2**8),
        "strings.rds": repeating(r.RDS + r.words(16, 2**26), r.words(9, 0) * 2**20, 2**6),
        "sequence.rds": r.RDS + r.altrep("compact_realseq", r.doubles(1e12, 1, 1)),
        "list.rds": repeating(r.RDS + r.words(19, 2**27), r.NULL * 2**20, 2**7),
        "nested.rds": gzip.compress(r.RDS + r.words(19, 1) * 10**5 + r.NULL),
        "large.rds": repeating(
            r.RDS + r.words(14, 2**30), np.random.default_rng(0).bytes(2**16), 150
        ),
        "type.mat": mat.HEADER + mat.array(b"y", 6, 10_000, np.ones((2, 2))),
    }
    # After a full flush a block of zlib's stands alone, so it can be repeated.
    size, packer = 2**31, zlib.compressobj(9)
    head = mat.head(6, (2**14, 2**14), b"y") + struct.pack("<II", 9, size)
    start = packer.compress(struct.pack("<II", 14, len(head) + size) + head)
    start += packer.flush(zlib.Z_FULL_FLUSH)
    zeros = start + (packer.compress(bytes(2**23)) + packer.flush(zlib.Z_FULL_FLUSH)) * 2**8
    files["zeros.mat"] = mat.HEADER + struct.pack("<II", 15, len(zeros)) + zeros
    nested = mat.array(b"", 6, 9, np.ones((2, 2)))
    for _ in range(2000):
        nested = mat.struct(b"", s=nested)
    files["nested.mat"] = mat.HEADER + mat.compressed(mat.struct(b"s", s=nested))
    for name, content in files.items():
        (folder / name).write_bytes(content)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
@pytest.mark.parametrize(
    "names", [sorted(CAUSES.keys() - SLOWER), pytest.param(sorted(SLOWER), marks=pytest.mark.slow)]
)
def test_what_would_expand_too_far_is_refused(tmp_path, workbook, mat, r, names):
    write_tables(tmp_path, workbook)
    write_parquet(tmp_path)
    write_arrays(tmp_path, mat, r)
    done = subprocess.run(
        [sys.executable, "-c", READER, *(str(tmp_path / name) for name in names)],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"},
        cwd=Path(__file__).parents[3],
    )
    assert done.returncode == 0, done.stdout + done.stderr
    found = {Path(path).name: text for path, text in map(json.loads, done.stdout.splitlines())}
    assert {name: found[name] for name in names if CAUSES[name] not in found[name]} == {}


def test_what_users_bring_is_within_the_limits(tmp_path):
    outline = "POLYGON((" + "10.5 59.9, " * 50_000 + "))"
    rows = f'a,v,geometry\n1,2,"{outline}"\n' + ",,\n" * 50_000
    (tmp_path / "y.csv.gz").write_bytes(gzip.compress(rows.encode()))
    assert open_array(tmp_path / "y.csv.gz", "v", dims=["a"]).values.tolist() == [2]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[3] / "docs/limits.md").read_text(encoding="utf-8")
    for name, limit in vars(limits).items():
        if isinstance(limit, limits.Expansion):
            assert f"{limit.floor // 2**20:,} MiB, or {limit.ratio:,} times" in page, name
        elif name.isupper():
            assert f" {limit:,} " in page, name
