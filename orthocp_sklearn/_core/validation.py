"""Validation of arguments: numbers, shapes, axes and weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite, prod
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.random import Generator, RandomState
from sklearn.utils import check_random_state

from .aliases import Array, Shape

_MOST_COPIES = 2.0**40


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_integer(value: Any, name: str, minimum: int) -> int:
    """Accept Python and NumPy integers, but not booleans or whole floats."""
    if not _is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}; got {value!r}.")
    return int(value)


def check_number(value: Any, name: str, minimum: int = 0) -> float:
    """Accept a finite real number that is not below the minimum."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and isfinite(value) and value >= minimum):
        raise ValueError(f"{name} must be a finite number >= {minimum}; got {value!r}.")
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
        unknown = [v for v in value if isinstance(v, str) and v not in (dims or ())]
        if unknown:
            known = "only a DataArray has dims"
            if dims:
                known = f"the dims are {list(dims)}"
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


def check_sample_shape(sample_shape: Any, shape: Shape) -> Shape:
    """Return the shape in which to see each sample of an X of shape `shape`."""
    if sample_shape is None:
        return shape[1:]
    checked = check_shape(sample_shape, "sample_shape", 1)
    if shape[1:] not in (checked, (prod(checked),)):
        raise ValueError(
            f"sample_shape={checked} needs X of shape (n_samples, "
            f"{prod(checked)}); got {shape}. Correct it, or leave it out."
        )
    return checked


def check_like_training(
    shape: Shape, sample_shape: Shape, layout: Shape, estimator: str, one_sample: str
) -> None:
    """Raise unless samples are shaped as the model has them, or as fit was given.

    `one_sample` is the code that would add a sample axis to X.
    """
    found = shape[1:]
    if found in (sample_shape, layout):
        return
    if shape == sample_shape:
        raise ValueError(
            f"X of shape {shape} is missing the sample axis. For a single "
            f"sample pass {one_sample}, of shape {(1, *sample_shape)}."
        )
    shapes = (
        f"X has samples of shape {found}, but fit saw samples of shape "
        f"{layout}. Reshape or transpose X to match."
    )
    if len(found) < len(layout):
        shapes += " To select one label and keep its axis, put it in a list."
    if prod(found) != prod(layout):
        raise ValueError(
            f"X has {prod(found)} features, but {estimator} is expecting "
            f"{prod(layout)} features as input. {shapes}"
        )
    raise ValueError(shapes)


def check_unchanged(name: str, before: Any, now: Any) -> None:
    """Refuse a setting that differs from that of the earlier batches."""
    if now != before:
        raise ValueError(
            f"The parameters gave {name} {before} for the earlier samples, and now "
            f"give {now}. Set them back, or start again from a clone."
        )


@dataclass(frozen=True)
class Weights:
    """Each sample counts as `copies * unit` copies of itself.

    The positive `copies` average at least one, so that weights which sum to one do not
    pass for a single sample's worth of evidence. For whole numbers `unit` is 1.
    """

    copies: Array
    unit: float

    def total(self, values: Array) -> Array:
        """Sum a row per sample by `copies`. A sample with none may hold anything."""
        counted = self.copies > 0
        return self.copies[counted] @ values[counted]


def check_weights(
    sample_weight: Any, n_samples: int, allow_zero: bool = False
) -> Weights | None:
    """Accept None, one number, or a number per sample; all zero only if allowed."""
    if sample_weight is None:
        return None
    try:
        given = np.asanyarray(sample_weight)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"it has dtype {given.dtype}")
        values = np.array(np.ma.filled(given.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sample_weight must hold real numbers, but {error}."
        ) from error
    if values.shape not in ((), (n_samples,)):
        raise ValueError(
            f"sample_weight must have shape ({n_samples},), one weight per sample; "
            f"got {values.shape}."
        )
    values = np.broadcast_to(values, n_samples)
    for bad, cause in (~np.isfinite(values), "finite"), (values < 0, "non-negative"):
        if bad.any():
            raise ValueError(
                f"sample_weight must be {cause}, but is {values[bad][0]} for sample "
                f"{bad.argmax()}. To leave a sample out, give it a weight of 0."
            )
    if not values.any():
        if allow_zero:
            return Weights(np.array(values), 1.0)
        raise ValueError(
            "sample_weight is zero throughout. Give some sample a positive one."
        )
    mean = float(np.mean(values[values > 0] / values.max()) * values.max())
    unit = mean / min(max(mean, 1), _MOST_COPIES)
    return Weights(values / unit, unit)
