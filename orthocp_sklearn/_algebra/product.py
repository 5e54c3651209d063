"""Half of a sweep's work, in a form that serves several modes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .contractions import contract_stack
from .types import Array


@dataclass(frozen=True)
class Product:
    """A tensor contracted, component by component, with the factors of some modes.

    It holds for as long as those factors do, whatever happens to the others.
    """

    stack: Array
    modes: tuple[int, ...]  # those that are left, as the stack has them

    def contract_others(self, mode: int, factors: Mapping[int, Array]) -> Array:
        """Return the unfolding times the Khatri-Rao product of all other factors."""
        others = {
            place: factors[axis]
            for place, axis in enumerate(self.modes)
            if axis != mode
        }
        return contract_stack(self.stack, others).T.astype(np.float64, copy=False)
