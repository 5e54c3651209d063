"""Validation of everything that a user passes besides the data."""

from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.random import Generator, RandomState

from ._algebra import Array, Shape
from ._constraints import Constraints, unit_columns
from ._solvers import DEFAULT_TOL, SOLVERS
from ._starts import STARTS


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


def check_axes(value: Any, name: str, ndim: int) -> tuple[int, ...]:
    """Accept distinct axis numbers, and return them non-negative, in their order."""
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
    """Turn `random_state` into a generator. None never means NumPy's global one."""
    if isinstance(random_state, RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    seed = _is_integer(random_state) and random_state >= 0
    if seed or random_state is None or isinstance(random_state, Generator):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, an integer >= 0, or a NumPy RandomState or "
        f"Generator; got {random_state!r}."
    )


def check_constraints(
    shape: Shape,
    rank: Any,
    n_orthogonal: Any,
    orthogonal_modes: Any,
    *,
    has_samples: bool = False,
) -> Constraints:
    """Settle the rank and the orthonormal modes for a tensor of this shape."""
    name = "n_components" if has_samples else "rank"
    rank, ndim = check_integer(rank, name, 1), len(shape)
    if n_orthogonal is not None and orthogonal_modes is not None:
        raise ValueError("Give n_orthogonal or orthogonal_modes, not both.")
    if orthogonal_modes is not None:
        modes = sorted(check_axes(orthogonal_modes, "orthogonal_modes", ndim))
    elif n_orthogonal is not None:
        if check_integer(n_orthogonal, "n_orthogonal", 1) > ndim:
            raise ValueError(
                f"n_orthogonal must be between 1 and {ndim}, the number of axes of "
                f"the data; got {n_orthogonal}."
            )
        modes = list(range(ndim - n_orthogonal, ndim))
    else:
        candidates = range(int(has_samples), ndim)
        modes = [mode for mode in candidates if shape[mode] >= rank]
        modes = modes or [max(candidates, key=lambda mode: shape[mode])]

    if has_samples and modes == [0]:
        raise ValueError(
            "orthogonal_modes must include a feature axis (1 or above), or transform "
            "would not be a projection. To constrain axis 0 alone, use orthogonal_cp."
        )
    for mode in modes:
        if shape[mode] < rank:
            raise ValueError(
                f"Data of shape {shape} cannot have rank {rank} with axis {mode} "
                f"orthonormal: axis {mode} has length {shape[mode]}. Lower {name} to "
                f"{shape[mode]} or less, name only longer axes in orthogonal_modes, "
                "or join short axes with MergeAxes."
            )
    return Constraints(rank, ndim, tuple(modes))


def check_init(init: Any, shape: Shape, constraints: Constraints) -> str | list[Array]:
    """Return the name of a start, or a feasible copy of the user's factors."""
    if isinstance(init, str) and init in STARTS:
        return init
    try:
        pair = (init.weights, init.factors) if hasattr(init, "factors") else init
        weights, factors = pair
        weights = np.ones(constraints.rank) if weights is None else weights
        arrays = [np.asarray(array) for array in (weights, *factors)]
    except (TypeError, ValueError):
        arrays = []
    if isinstance(init, str) or not arrays:
        raise ValueError(
            f"init must be one of {list(STARTS)} or a (weights, factors) pair; "
            f"got {init!r:.80}."
        )
    found = [array.shape for array in arrays]
    expected = [(constraints.rank,)] + [(n, constraints.rank) for n in shape]
    if found != expected:
        raise ValueError(
            f"init must have weights of shape {expected[0]} and factors of shapes "
            f"{expected[1:]}, one per axis; got {found[0]} and {found[1:]}."
        )
    if not all(a.dtype.kind in "biuf" and np.isfinite(a).all() for a in arrays):
        raise ValueError("init must hold finite real numbers only.")
    copies = [factor.astype(np.float64) for factor in arrays[1:]]
    peaks = [np.abs(factor).max(axis=0) for factor in copies]
    return constraints.project_all(
        [
            unit_columns(factor / np.where(peak, peak, 1))
            for factor, peak in zip(copies, peaks, strict=True)
        ]
    )


@dataclass(frozen=True)
class Options:
    """The validated settings of one fit."""

    init: str | list[Array]
    n_init: int
    solver: str
    epsilon: float
    tol: float
    max_iter: int
    generator: Generator
    verbose: bool


def check_options(
    shape: Shape,
    constraints: Constraints,
    *,
    init: Any,
    n_init: Any,
    solver: Any,
    epsilon: Any,
    tol: Any,
    max_iter: Any,
    random_state: Any,
    verbose: Any,
) -> Options:
    """Validate the parameters that `OrthogonalCP` and `orthogonal_cp` share."""
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"solver must be one of {list(SOLVERS)}; got {solver!r}.")
    if not isinstance(verbose, bool | np.bool_):
        check_integer(verbose, "verbose", 0)
    return Options(
        init=check_init(init, shape, constraints),
        n_init=check_integer(n_init, "n_init", 1),
        solver=solver,
        epsilon=check_non_negative(epsilon, "epsilon"),
        tol=DEFAULT_TOL if tol is None else check_non_negative(tol, "tol"),
        max_iter=check_integer(max_iter, "max_iter", 0),
        generator=check_generator(random_state),
        verbose=bool(verbose),
    )
