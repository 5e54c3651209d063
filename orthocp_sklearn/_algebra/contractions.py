"""Multilinear algebra on arrays in memory. Every call to tensorly is made here.

A *stack* holds one tensor per component, and has the component axis first.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
import tensorly
from numpy.typing import DTypeLike
from tensorly.tenalg import core_tenalg, einsum_tenalg

from . import Array, Shape

# A matrix below this size is multiplied in less time than tensorly takes to unfold it.
_TINY = 2**15
_LARGE = 2**22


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
    count, spare = len(vectors), -len(vectors) % 8
    if tensor.size >= _LARGE and 0 < 8 * spare <= count:  # BLAS does 32 faster than 30
        vectors = np.concatenate([vectors, np.zeros_like(vectors[:spare])])
    if tensor.ndim == 2 and mode and tensor.dtype == np.float32:
        return (tensor @ vectors.T).T[:count]  # a third faster in this order
    product = _on_numpy(core_tenalg.mode_dot, tensor, vectors, mode)
    return product.transpose(mode, *range(mode), *range(mode + 1, tensor.ndim))[:count]


def change_bases(tensor: Array, bases: Mapping[int, Array]) -> Array:
    """Express some modes in orthonormal bases, whose vectors are columns."""
    # Each mode in turn is the last in memory and becomes the first: that needs no copy.
    last = tensor.ndim - 1
    for mode in range(last, min(bases, default=tensor.ndim) - 1, -1):
        if mode in bases:
            tensor = mode_stack(tensor, bases[mode].T.astype(tensor.dtype), last)
        else:
            tensor = np.moveaxis(tensor, last, 0)
    turns = tensor.ndim - min(bases, default=tensor.ndim)
    return tensor.transpose(np.roll(range(tensor.ndim), -turns))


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
            stack = vectors[:, None, None] @ stack.reshape(
                count, -1, length, prod(after)
            )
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


def column_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of columns."""
    return np.vecdot(left.T, right.T)


def squared_norm(array: Array) -> float:
    """Return the sum of squares, without a copy of a contiguous array."""
    flat = array.ravel(order="K")
    if flat.dtype == np.float64:
        return float(flat @ flat)
    # A long single-precision sum drifts, so short sums are added up in double.
    width = 4096
    cut = flat.size - flat.size % width
    rows, tail = flat[:cut].reshape(-1, width), flat[cut:]
    return float(np.vecdot(rows, rows).sum(dtype=np.float64)) + float(tail @ tail)
