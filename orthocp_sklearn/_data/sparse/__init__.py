"""SciPy sparse arrays. Time and memory follow the stored entries and the factors."""
