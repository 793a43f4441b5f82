"""The rows of a Parquet file, or of a folder of them."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.arrays.validation import repeated
from dask_anorm._io.readers.detection import File
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import (
    Column,
    Request,
    Table,
    check_rows,
    from_frame,
    in_common_order,
    matches,
    narrowed,
    select,
)
from dask_anorm._io.tables.matrix import Grid, frame_rows, from_cells
from dask_anorm._io.tables.matrix_header import Layout

_UNNAMED_INDEX = "__index_level_"
_TEXT = re.compile("(large_)?(string|binary)")


def parquet_table(file: File, request: Request) -> Table:
    """The table's columns that are asked for; the others are not read."""
    with _true_causes(file):
        dataset, plain_text = _dataset(file)
        ranges = _range_indexes(dataset)
        asked = [*(request.dims or ()), *(request.variables or ())]
        names = [name for name in ranges if not asked or any(matches([name], a) for a in asked)]
        names += [name for name in dataset.schema.names if not name.startswith(_UNNAMED_INDEX)]
        request = narrowed(names, request)
        chosen = [names[position] for _, position in select(names, request, str(file))]
        frame, parts = _load(dataset, chosen, ranges, request, file)
        table = from_frame(frame, request, str(file))

    def settled(column: Column, name: str) -> Column:
        if name in plain_text:
            return replace(column, categorical=False)
        # Arrow puts the categories that a later part adds at the end.
        if len(own := parts.get(name, [])) > 1 and not all(map(own[0].equals, own)):
            return in_common_order(column, [each.to_pylist() for each in own])
        return column

    columns = list(map(settled, table.labels + table.values, chosen))
    return Table(columns[: len(table.labels)], columns[len(table.labels) :])


def parquet_grid(file: File, request: Request, layout: Layout) -> Grid:
    """The matrix in a data frame, whose index has the labels."""
    with _true_causes(file):
        dataset, _ = _dataset(file)
        ranges, stored = _range_indexes(dataset), dataset.schema.names
        listed = (dataset.schema.pandas_metadata or {}).get("index_columns", ())
        index = [*ranges, *(name for name in listed if name in stored)]
        frame, _ = _load(dataset, list(dict.fromkeys(index + stored)), ranges, request, file)
    if len(index) == 1:
        frame = frame.rename(columns={index[0]: "" if _UNNAMED_INDEX in index[0] else layout.dim})
    return from_cells(frame_rows(frame), request, layout, str(file))


@contextlib.contextmanager
def _true_causes(file: File) -> Iterator[None]:
    arrow = require("pyarrow", "formats", "Reading a Parquet file")
    arrow.array(pd.PeriodIndex([], freq="D"))  # pandas then tells Arrow of periods and intervals
    try:
        with limits.loading(file):
            yield
    except (arrow.ArrowNotImplementedError, arrow.ArrowTypeError) as error:
        raise InputError(
            f"Arrow cannot make one table of {file}: {error}. Write each column with one plain "
            "type in every file."
        ) from error
    except OSError as error:
        if not (found := re.search(r"schema too deeply nested|Exceeded size limit", str(error))):
            raise
        raise InputError(
            f"The list of columns of {file} is past a limit of Arrow's ({found[0]}). "
            "Save only the plain columns that you need."
        ) from error


def _dataset(file: File) -> tuple[Any, set[str]]:
    """The dataset, and its columns of plain text, which hold each spelling only once."""
    import pyarrow as arrow
    import pyarrow.dataset as datasets

    files, path = file.locate()
    folder = files.isdir(path)
    source = _parts(files, path) if folder else path
    options = {"filesystem": None if file.local else files, "partition_base_dir": path}

    def opened(schema: Any = None, form: Any = "parquet", **more: Any) -> Any:
        return datasets.dataset(source, schema, format=form, **options, **more)

    schemas = [part.physical_schema for part in opened().get_fragments()]
    for schema in schemas:
        limits.check_columns(len(schema), file)
        if twice := repeated(schema.names):
            raise InputError(f"{file} has more than one column {twice[0]!r}. Rename one.")
    texts = {field.name for schema in schemas for field in schema if _TEXT.match(str(field.type))}
    form = datasets.ParquetFileFormat(dictionary_columns=texts)
    # Arrow would give every file the columns and the types of the first.
    schemas = [part.physical_schema for part in opened(form=form).get_fragments()]
    stored = arrow.unify_schemas(schemas, promote_options="permissive")
    if not folder:
        return opened(stored, form), texts
    # Folder names such as code=007 are read as text, or they would lose their zeros.
    found = [key for name in source for key in re.findall(r"([^/=]+)=[^/]*/", name[len(path) :])]
    added = [key for key in dict.fromkeys(map(unquote, found)) if key not in stored.names]
    keys = arrow.schema([(key, arrow.string()) for key in added])
    schema = arrow.schema([*stored, *keys], stored.metadata)
    return opened(schema, form, partitioning=datasets.partitioning(keys, flavor="hive")), texts


def _parts(files: Any, path: str) -> list[str]:
    """The Parquet files of a folder, without a README or a writer's own _SUCCESS and .crc."""
    return [
        name
        for name in sorted(files.find(path))
        if not re.search(r"(^|/)[._]", name[len(path) :])
        and (name.endswith((".parquet", ".pq")) or files.cat_file(name, 0, 4) == b"PAR1")
    ]


def _range_indexes(dataset: Any) -> dict[str, list[range]]:
    """By name, the range of each part. pandas keeps an evenly spaced index only as metadata."""
    found: dict[str, list[range]] = {}
    parts = list(dataset.get_fragments())
    for part in parts:
        for index in (part.physical_schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index.get("name") is not None:
                numbers = range(index["start"], index["stop"], index["step"])
                if len(numbers) == part.metadata.num_rows:  # not so once the rows are parted
                    found.setdefault(str(index["name"]), []).append(numbers)
    for name in found.keys() & set(dataset.schema.names):
        del found[name]
    return {name: ranges for name, ranges in found.items() if len(ranges) == len(parts)}


def _load(
    dataset: Any, names: list[str], ranges: dict[str, list[range]], request: Request, file: File
) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """These columns, and the categories of each part of those that have any."""
    import pyarrow as arrow

    stored = [name for name in names if name not in ranges]
    for name in stored:
        if arrow.types.is_nested(kind := dataset.schema.field(name).type):
            raise InputError(
                f"The column {name!r} of {file} holds {kind}, not one value in each row. Give each "
                "value a row or a column of its own."
            )
    _check_size(dataset, stored, request, file)
    table = dataset.to_table(columns=stored)
    parts = {
        name: [chunk.dictionary for chunk in table[name].chunks]
        for name in stored
        if arrow.types.is_dictionary(table[name].type)
    }
    frame = table.to_pandas(ignore_metadata=True)
    for name in ranges.keys() & set(names):
        frame[name] = np.concatenate([np.arange(r.start, r.stop, r.step) for r in ranges[name]])
    return frame[names], parts


def _check_size(dataset: Any, names: list[str], request: Request, file: File) -> None:
    """From the footers, before any value is read. A run of one value takes next to no room."""
    rows = stored = size = 0
    for part in dataset.get_fragments():
        footer = part.metadata
        stored += footer.serialized_size
        wanted = [i for i in range(footer.num_columns) if footer.schema.column(i).path in names]
        for group in map(footer.row_group, range(footer.num_row_groups)):
            rows += group.num_rows
            stored += sum(group.column(i).total_compressed_size for i in wanted)
            size += sum(group.column(i).total_uncompressed_size for i in wanted)
    check_rows(rows, request, str(file))
    way_out = "If that is right, write it with no compression and no dictionaries."
    limits.check_loaded(max(size, 8 * rows * len(names)), stored, file, way_out)
