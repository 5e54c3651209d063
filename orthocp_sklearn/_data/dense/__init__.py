"""Dense arrays, in memory, on disk or in Dask, visited a block at a time."""
