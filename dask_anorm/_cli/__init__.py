"""The dask-anorm command."""
