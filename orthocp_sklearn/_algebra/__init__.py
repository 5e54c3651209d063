"""Mathematics on small arrays in memory. It imports nothing else of the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
