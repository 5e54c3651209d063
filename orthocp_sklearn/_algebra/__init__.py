"""Mathematics on small arrays in memory. It imports nothing else of the package."""
