"""How much memory the work on the data may take."""

from .._algebra.constraints import Constraints
from .._algebra.types import Shape
from .._checks.limits import require_memory

BLOCK_ENTRIES = 2**21  # how much of X is converted at a time: 16 MiB in float64
CACHE_ENTRIES = 2**19  # or, where small parts cost nothing, what stays in the cache


def require_room_to_fit(shape: Shape, constraints: Constraints, entries: int) -> None:
    """Raise unless the solver's copies of the factors and `entries` more will fit."""
    require_memory(
        8 * (8 * sum(shape) * constraints.rank + entries),
        f"A fit of rank {constraints.rank} to data of shape {shape}",
        "Lower the rank, or fit fewer or smaller samples.",
    )
