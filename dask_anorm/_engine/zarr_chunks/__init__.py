"""The chunks of Zarr arrays: where they lie, which of them are read, and which are absent."""
