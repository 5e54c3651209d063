"""Multilinear algebra on arrays in memory. Every call to tensorly is made here.

A *stack* holds one tensor per component, and has the component axis first.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import tensorly
from numpy.typing import DTypeLike
from scipy.optimize import linear_sum_assignment
from tensorly.tenalg import core_tenalg, einsum_tenalg

from .aliases import Array, Shape

# A matrix below this size is multiplied in less time than tensorly takes to unfold it.
_TINY = 2**15


def _on_numpy(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call tensorly on NumPy, whatever backend the user chose."""
    if tensorly.get_backend() == "numpy":
        return function(*arguments)
    # A thread that has once set its own backend never follows the global one again.
    use_numpy = partial(tensorly.set_backend, "numpy", local_threadsafe=True)
    with ThreadPoolExecutor(1, initializer=use_numpy) as thread:
        return thread.submit(copy_context().run, function, *arguments).result()


def khatri_rao(factors: Sequence[Array], dtype: DTypeLike) -> Array:
    """Return the column-wise Kronecker product, with the components as rows."""
    # Column-major operands give a column-major product, whose inner loop is long.
    operands = [np.asfortranarray(factor, dtype=dtype) for factor in factors]
    # Pairing them from the right keeps that loop long even with a short last axis.
    # tensorly's `core_tenalg` copies its result once more, which shows in a sweep.
    product = operands.pop()
    while operands:
        product = _on_numpy(einsum_tenalg.khatri_rao, [operands.pop(), product])
    return product.T


def khatri_rao_rows(factors: Sequence[Array], indices: Array) -> Array:
    """Return only the given flat entries of each component: (entries, components)."""
    places = np.unravel_index(indices, [len(factor) for factor in factors])
    return reduce(np.multiply, (U[at] for U, at in zip(factors, places, strict=True)))


def mode_stack(tensor: Array, vectors: Array, mode: int) -> Array:
    """Multiply one mode by each row of `vectors`, and return the stack of results.

    On a C-ordered tensor the first and last modes need no copy.
    """
    if tensor.ndim == 2 and tensor.size < _TINY:
        return vectors @ (tensor.T if mode else tensor)
    if tensor.ndim == 2 and mode and tensor.dtype == np.float32:
        # The product is a third faster in this order.
        return (tensor @ vectors.T).T
    product = _on_numpy(core_tenalg.mode_dot, tensor, vectors, mode)
    return product.transpose(mode, *range(mode), *range(mode + 1, tensor.ndim))


def change_bases(tensor: Array, bases: Mapping[int, Array]) -> Array:
    """Express some feature modes in orthonormal bases, whose vectors are columns."""
    for mode, basis in bases.items():
        shape = tensor.shape
        basis = basis.astype(tensor.dtype, copy=False)
        # Both forms take a C-ordered tensor as it lies, and give another.
        if mode == tensor.ndim - 1:
            rows = tensor.reshape(-1, shape[mode])
            product = _on_numpy(core_tenalg.mode_dot, basis, rows, 0)
        else:
            product = basis.T @ unfold_stack(tensor.reshape(-1, *shape[mode:]), 0)
        tensor = product.reshape(*shape[:mode], -1, *shape[mode + 1 :])
    return tensor


def mode_gram(tensor: Array, mode: int) -> Array:
    """Return the unfolding along `mode` times its transpose, in float64."""
    matrix = _on_numpy(tensorly.unfold, tensor, mode)
    return (matrix @ matrix.T).astype(np.float64, copy=False)


def unfold_stack(stack: Array, mode: int) -> Array:
    """Unfold every tensor of a stack along `mode`: (count, length, the rest)."""
    return _on_numpy(tensorly.partial_unfold, stack, mode)


def contract_stack(stack: Array, factors: Mapping[int, Array]) -> Array:
    """Multiply tensor i of a stack by column i of each factor, keyed by mode."""
    for mode in sorted(factors, reverse=True):
        before, after = stack.shape[: mode + 1], stack.shape[mode + 2 :]
        vectors = np.ascontiguousarray(factors[mode].T, dtype=stack.dtype)
        count, length = vectors.shape
        if after:
            matrices = stack.reshape(count, -1, length, prod(after))
            stack = vectors[:, None, None] @ matrices
        else:
            stack = stack.reshape(count, -1, length) @ vectors[:, :, None]
        stack = stack.reshape(before + after)
    return stack


def contract(tensor: Array, factors: Mapping[int, Array]) -> Array:
    """Multiply a tensor by column i of each factor, and stack the results over i.

    With no factors the stack holds the tensor alone.
    """
    if not factors:
        return tensor[None]
    # One matrix product removes a run of adjacent modes; take the one at the longest.
    first = last = max(factors, key=lambda mode: tensor.shape[mode])
    while first - 1 in factors:
        first -= 1
    while last + 1 in factors:
        last += 1
    run = range(first, last + 1)
    before, after = tensor.shape[:first], tensor.shape[last + 1 :]
    vectors = khatri_rao([factors[mode] for mode in run], tensor.dtype)
    stack = mode_stack(tensor.reshape(*before, -1, *after), vectors, first)
    rest = {
        mode if mode < first else mode - len(run): factor
        for mode, factor in factors.items()
        if mode not in run
    }
    return contract_stack(stack, rest)


def squarest_split(shape: Shape, order: Sequence[int] | None = None) -> int:
    """Choose how many leading axes form the rows when a tensor is seen as a matrix.

    With `order`, keep to splits whose row modes are visited in one stretch by
    repeated sweeps in that order. The first axis alone always qualifies.
    """
    cycle = list(order or range(len(shape)))

    def crossings(split: int) -> int:
        steps = zip(cycle, cycle[1:] + cycle[:1], strict=True)
        return sum((a < split) != (b < split) for a, b in steps)

    splits = [split for split in range(1, len(shape)) if crossings(split) == 2]
    return min(splits, key=lambda split: prod(shape[:split]) + prod(shape[split:]))


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a Gram matrix's eigenvalues, descending, and its eigenvectors, in float64.

    Each vector's largest entry is positive, so that rounding cannot choose its sign.
    """
    values, vectors = np.linalg.eigh(matrix.astype(np.float64, copy=False))
    if len(values):
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(values))])
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def nearest_to_identity(axes: Array) -> tuple[Array, Array]:
    """Order and sign an orthogonal matrix's columns so that it turns least.

    Return the order, and the matrix.
    """
    order = linear_sum_assignment(np.abs(axes), maximize=True)[1]
    turn = axes[:, order]
    return order, turn * np.copysign(1, np.diag(turn))


def column_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of columns."""
    return np.vecdot(left.T, right.T)


def safe_divide(dividends: Any, divisors: Any) -> Array:
    """Divide, but leave a dividend as it is where its divisor is not positive."""
    divisors = np.asarray(divisors)
    return np.asarray(dividends) / np.where(divisors > 0, divisors, 1)


def squared_norm(array: Array) -> float:
    """Return the sum of squares, without a copy of a contiguous array."""
    flat = array.ravel(order="K")
    if flat.dtype == np.float64:
        # Unlike `@`, `dot` lets other threads run.
        return float(np.dot(flat, flat))
    # A long single-precision sum drifts, so short sums are added up in double.
    width = 4096
    cut = flat.size - flat.size % width
    rows = flat[:cut].reshape(-1, width)
    tail = flat[cut:]
    return float(np.vecdot(rows, rows).sum(dtype=np.float64)) + float(tail @ tail)


@dataclass(frozen=True)
class Product:
    """A tensor contracted, component by component, with the factors of some modes.

    It holds for as long as those factors do, whatever happens to the others.
    """

    stack: Array
    # The modes that are left, in the order that the stack has them.
    modes: tuple[int, ...]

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
    # The modes of the rows and of the columns, the slowest in memory first.
    rows: tuple[int, ...]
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
        near, far = self.rows, self.columns
        side = 1
        if mode in far:
            near, far = far, near
            side = 0
        vectors = khatri_rao([factors[axis] for axis in far], self.matrix.dtype)
        stack = mode_stack(self.matrix, vectors, side)
        return Product(stack.reshape(-1, *(self.shape[axis] for axis in near)), near)

    def combine_rows(self, vectors: Array) -> Array:
        """Return a stack of sums of the rows, weighted by each row of `vectors`."""
        vectors = vectors.astype(self.matrix.dtype, copy=False)
        stack = mode_stack(self.matrix, vectors, 0)
        stack = stack.reshape(-1, *(self.shape[axis] for axis in self.columns))
        return stack.transpose(0, *(1 + np.argsort(self.columns)))


def memory_order(tensor: Array) -> tuple[int, ...]:
    """Return the modes from the slowest in memory to the fastest."""
    modes = range(tensor.ndim)
    if tensor.flags.c_contiguous:
        # The strides of axes of length one do not count.
        return tuple(modes)
    return tuple(sorted(modes, key=lambda mode: -tensor.strides[mode]))


class Components:
    """K in factored form. It is formed whole only if there are many samples."""

    def __init__(
        self, factors: Sequence[Array], n_samples: int, dtype: DTypeLike
    ) -> None:
        self.sample_shape = tuple(len(factor) for factor in factors)
        inner = squarest_split((n_samples, *self.sample_shape)) - 1
        self._row_factors = list(factors[:inner])
        self._columns = khatri_rao(factors[inner:], dtype)
        self.dtype = self._columns.dtype
        # The entries of the product that `project` makes for one sample.
        self.work_per_sample = len(self._columns) * prod(self.sample_shape[:inner])

    def project(self, block: Array) -> Array:
        """Return X K, of shape (n, R), for a block of n samples."""
        rank, width = self._columns.shape
        product = mode_stack(block.reshape(-1, width), self._columns, 1)
        stack = product.reshape(rank, -1, *map(len, self._row_factors))
        return contract_stack(stack, dict(enumerate(self._row_factors, 1))).T

    def expand(self, scores: Array) -> Array:
        """Return Z K' as a new block of samples."""
        rows = khatri_rao([scores, *self._row_factors], self._columns.dtype)
        return (rows.T @ self._columns).reshape(-1, *self.sample_shape)


def is_matrix(shape: Shape) -> bool:
    """Return whether at most two axes are longer than one."""
    return sum(length > 1 for length in shape) <= 2
