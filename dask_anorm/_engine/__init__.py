"""Passes over arrays of any size. Knows Dask and Zarr, and no statistics."""
