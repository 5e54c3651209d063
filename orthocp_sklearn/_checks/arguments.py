"""Validation of single arguments: numbers, flags, shapes, axes and seeds."""

from collections.abc import Sequence
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.random import Generator, RandomState
from sklearn.utils import check_random_state

from .._algebra import Shape


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(value: Any, name: str, minimum: int) -> int:
    """Accept Python and NumPy integers, but not booleans or whole floats."""
    if not _is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}; got {value!r}.")
    return int(value)


def check_non_negative(value: Any, name: str) -> float:
    """Accept a finite real number that is not below zero."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and isfinite(value) and value >= 0):
        raise ValueError(f"{name} must be a finite number >= 0; got {value!r}.")
    return float(value)


def check_flag(value: Any, name: str) -> bool:
    """Accept True and False only."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_power(value: Any, name: str) -> float:
    """Accept True or False, or a number from 0 to 1."""
    if not (isinstance(value, Real | np.bool_) and 0 <= float(value) <= 1):
        raise ValueError(
            f"{name} must be True, False or a power from 0 to 1; got {value!r}."
        )
    return float(value)


def check_integers(value: Any, name: str) -> tuple[int, ...]:
    """Accept a non-empty sequence of integers."""
    items = tuple(value) if np.iterable(value) else ()
    if not items or not all(map(_is_integer, items)):
        raise ValueError(
            f"{name} must be a non-empty sequence of integers, such as (1,) or "
            f"(1, 2); got {value!r}."
        )
    return tuple(map(int, items))


def check_shape(value: Any, name: str, min_axes: int) -> Shape:
    """Accept at least `min_axes` positive lengths."""
    shape = check_integers(value, name)
    if len(shape) < min_axes or min(shape) < 1:
        raise ValueError(
            f"{name} must hold {min_axes} or more positive lengths; got {value!r}."
        )
    return shape


def check_axes(
    value: Any, name: str, ndim: int, dims: Sequence[str] | None = None
) -> tuple[int, ...]:
    """Accept distinct axis numbers or `dims`, and return them as numbers from 0."""
    if np.iterable(value) and not isinstance(value, str):
        value = tuple(value)
        if unknown := [
            v for v in value if isinstance(v, str) and v not in (dims or ())
        ]:
            known = (
                f"the dims are {list(dims)}" if dims else "only a DataArray has dims"
            )
            raise ValueError(
                f"{name} names {unknown}, but {known}. Axis numbers always work."
            )
        value = tuple(dims.index(v) if dims and v in dims else v for v in value)
    axes = check_integers(value, name)
    if not all(-ndim <= axis < ndim for axis in axes):
        raise ValueError(
            f"{name}={value!r} is out of range: the data has {ndim} axes, numbered "
            f"0 to {ndim - 1} (or {-ndim} to -1)."
        )
    axes = tuple(axis % ndim for axis in axes)
    if len(set(axes)) < len(axes):
        raise ValueError(f"{name}={value!r} repeats an axis; name each one once.")
    return axes


def check_generator(random_state: Any) -> Generator:
    """Turn `random_state` into a generator. None draws on NumPy's global one."""
    if random_state is None:
        random_state = check_random_state(None)
    if isinstance(random_state, RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    seed = _is_integer(random_state) and random_state >= 0
    if seed or isinstance(random_state, Generator):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, an integer >= 0, or a NumPy RandomState or "
        f"Generator; got {random_state!r}."
    )
