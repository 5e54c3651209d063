"""The settings of a fit, and their validation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints, unit_columns
from .._core.validation import check_generator, check_integer, check_number
from .start import STARTS

SOLVERS = ("accelerated", "als")


@dataclass(frozen=True)
class Options:
    """The validated settings of one fit."""

    init: str | list[Array]
    n_init: int
    solver: str
    epsilon: float
    # None leaves the tolerance to the solver.
    tol: float | None
    max_iter: int
    generator: Generator
    verbose: bool
    # Whether to see if other axes would have fitted better.
    compare_axes: bool = False

    @property
    def converging(self) -> bool:
        """Whether the user asked for convergence, and not for so many sweeps."""
        return self.max_iter > 0 and self.tol != 0

    def under(self, constraints: Constraints) -> "Options":
        """Make the user's factors feasible, once the orthonormal axes are chosen."""
        if isinstance(self.init, str):
            return self
        return replace(self, init=constraints.all_nearest(self.init))


def check_options(
    shape: Shape, constraints: Constraints, given: Mapping[str, Any]
) -> Options:
    """Validate the parameters that `OrthogonalCP` and `orthogonal_cp` share."""
    solver = given["solver"]
    tol = given["tol"]
    verbose = given["verbose"]
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"solver must be one of {list(SOLVERS)}; got {solver!r}.")
    if not isinstance(verbose, bool | np.bool_):
        check_integer(verbose, "verbose", 0)
    init = check_init(given["init"], shape, constraints)
    n_init = check_integer(given["n_init"], "n_init", 1)
    seed = given["random_state"]
    draws = n_init > 1 or (isinstance(init, str) and init.startswith("random"))
    if seed is None and not draws:
        # Nothing is drawn, so leave the global generator alone.
        seed = 0
    return Options(
        init=init,
        n_init=n_init,
        solver=solver,
        epsilon=check_number(given["epsilon"], "epsilon"),
        tol=None if tol is None else check_number(tol, "tol"),
        max_iter=check_integer(given["max_iter"], "max_iter", 0),
        generator=check_generator(seed),
        verbose=bool(verbose),
    )


def check_init(init: Any, shape: Shape, constraints: Constraints) -> str | list[Array]:
    """Return the name of a start, or a feasible copy of the user's factors.

    While the orthonormal axes are still to be chosen, the copy only has unit columns.
    """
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
    units = [
        unit_columns(factor / np.where(peak, peak, 1))
        for factor, peak in zip(copies, peaks, strict=True)
    ]
    return units if constraints.choices else constraints.all_nearest(units)
