"""Half of a sweep's work, in a form that serves several modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from . import Array, Shape
from .contractions import contract_stack, khatri_rao, mode_stack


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


@dataclass(frozen=True)
class Matricised:
    """A tensor in memory, seen without a copy as a matrix that BLAS can take.

    One product from the right serves all the row modes, and one from the left all
    the column modes.
    """

    matrix: Array
    shape: Shape
    rows: tuple[int, ...]  # modes, the slowest in memory first
    columns: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Array, split: int) -> "Matricised":
        """Make the first `split` modes the rows. This copies unless `can_view`."""
        order = memory_order(tensor)
        rows = tuple(mode for mode in order if mode < split)
        columns = tuple(mode for mode in order if mode >= split)
        matrix = tensor.transpose(rows + columns).reshape(
            prod(tensor.shape[:split]), -1
        )
        return cls(matrix, tensor.shape, rows, columns)

    @staticmethod
    def can_view(tensor: Array, split: int) -> bool:
        """Return whether the tensor is compact, with the halves apart in memory."""
        order = memory_order(tensor)
        apart = set(range(split)) in ({*order[:split]}, {*order[-split:]})
        return apart and tensor.transpose(order).flags.c_contiguous

    def product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        """Contract the half of the modes that `mode` is not in."""
        near, far, side = self.rows, self.columns, 1
        if mode in far:
            near, far, side = far, near, 0
        vectors = khatri_rao([factors[axis] for axis in far], self.matrix.dtype)
        stack = mode_stack(self.matrix, vectors, side)
        return Product(stack.reshape(-1, *(self.shape[axis] for axis in near)), near)

    def combine_rows(self, vectors: Array) -> Array:
        """Return a stack of sums of the rows, weighted by each row of `vectors`."""
        stack = mode_stack(
            self.matrix, vectors.astype(self.matrix.dtype, copy=False), 0
        )
        stack = stack.reshape(-1, *(self.shape[axis] for axis in self.columns))
        return stack.transpose(0, *(1 + np.argsort(self.columns)))


def memory_order(tensor: Array) -> tuple[int, ...]:
    """Return the modes from the slowest in memory to the fastest."""
    modes = range(tensor.ndim)
    if tensor.flags.c_contiguous:  # whatever the strides of axes of length one
        return tuple(modes)
    return tuple(sorted(modes, key=lambda mode: -tensor.strides[mode]))
