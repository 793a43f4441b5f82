"""The rows of a Parquet file, or of a folder of them."""

from dask_anorm._extras import require
from dask_anorm._io.readers.detection import File
from dask_anorm._io.tables.columns import Request, Table, from_frame, select


def parquet_table(file: File, request: Request) -> Table:
    """The table's columns that are asked for; the others are not read."""
    arrow = require("pyarrow", "formats", "Reading a Parquet file")
    datasets = require("pyarrow.dataset", "formats", "Reading a Parquet file")
    files, path = file.locate()
    options = {"format": "parquet", "filesystem": None if file.local else files}
    dataset = datasets.dataset(path, **options)
    if files.isdir(path):
        # Arrow would give every file the columns and the types of the first.
        schemas = [part.physical_schema for part in dataset.get_fragments()]
        stored = arrow.unify_schemas(schemas, promote_options="permissive")
        # Folder names such as code=007 are read as text, or they would lose their zeros.
        found = datasets.dataset(path, partitioning="hive", **options).schema.names
        keys = arrow.schema([(name, arrow.string()) for name in found if name not in stored.names])
        folders = datasets.partitioning(keys, flavor="hive")
        schema = arrow.schema([*stored, *keys])
        dataset = datasets.dataset(path, schema, partitioning=folders, **options)
    names = [name for name in dataset.schema.names if not name.startswith("__index_level_")]
    chosen = [names[position] for _, position in select(names, request, str(file))]
    frame = dataset.to_table(columns=chosen).to_pandas(ignore_metadata=True)
    return from_frame(frame, request, str(file))
