"""The drawing behind `dask_anorm.plot` and the report. Each function fills a given figure."""
