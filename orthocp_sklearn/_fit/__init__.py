"""The algorithms. They see the data only through `_data.protocol`. Start at `run`."""
