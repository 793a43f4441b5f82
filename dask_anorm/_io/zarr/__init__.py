"""Our own Zarr stores: results, and converted data."""
