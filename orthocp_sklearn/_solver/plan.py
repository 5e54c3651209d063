"""The route of a fit. It is chosen once, before any value of X is read."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Shape
from .._core.constraints import Constraints
from .._core.limits import DOUBLE, KEPT_BYTES, SINGLE
from .._core.linalg import is_matrix
from .._core.threads import blas_threads_as_workers
from .._data.protocol import Samples
from .options import Options
from .shrinking import axes_that_can_shrink, has_cheap_gram
from .sketch import FEWEST_ENTRIES, n_rows, step_width
from .stopping import COARSE_TOL, DEFAULT_TOL, PAPER_TOL

# With more entries than this, a pass is dear.
LARGE = 2**20
# Above this rank, the sweeps of a core gain from the threads of BLAS.
_HIGH_RANK = 64
# The entries that a sketch may hold while it is made: 512 MiB in float32.
_MOST_DENSE = 2**27
# Up to so many features for each direction of a step, X'X takes fewer operations.
_FEW_FEATURES = 10


@dataclass(frozen=True)
class Plan:
    """What a fit will do. `plan_of` makes it."""

    # Whether the sweeps are the default solver's, or the paper's.
    accelerated: bool
    # The user's tol, or else the default.
    tol: float
    default_tol: float
    # Whether a square root of X'X stands for X.
    gram_root: bool
    compress: bool
    # The feature axis that is cut before the sketch is made.
    shrunk_mode: int | None
    # Whether BLAS's threads stay traded for workers between the passes too. They spin
    # for a while after any call, which would slow the next pass down.
    hold_blas: bool
    # The entries that a sketch may hold.
    most_sketch_entries: int
    # The type of the products with X.
    dtype: np.dtype[Any]
    # The type of all that the compression holds.
    sketch_dtype: np.dtype[Any]

    def in_double(self) -> "Plan":
        return replace(self, dtype=DOUBLE, sketch_dtype=DOUBLE)

    def threads(self) -> AbstractContextManager[Any]:
        """Return the context for making a compression, and for one round with it."""
        return blas_threads_as_workers() if self.hold_blas else nullcontext()

    def can_sketch(self, shape: Shape, rank: int) -> bool:
        """Return whether dense pseudo-samples of this shape have room."""
        return _sketch_entries(shape, rank) <= self.most_sketch_entries


def plan_of(samples: Samples, constraints: Constraints, options: Options) -> Plan:
    """Choose the route from the shape, the kind of array and the settings."""
    shape = samples.shape
    rank = constraints.rank
    large = samples.n_entries > LARGE
    default = _default_tol(options.solver, large)
    tol = default if options.tol is None else options.tol
    accelerated = options.solver != "als" and options.max_iter > 0
    most_entries = _MOST_DENSE
    if not samples.is_dense:
        most_entries = max(KEPT_BYTES // SINGLE.itemsize, samples.n_entries // 2)

    # Axes are compared on a compression too. A matrix's start is its best model.
    wanted = accelerated or bool(constraints.choices)
    compress = wanted and samples.n_entries >= FEWEST_ENTRIES and not is_matrix(shape)
    most_features = min(_FEW_FEATURES * step_width(rank), shape[0] / 4)
    gram_root = compress and rank <= prod(shape[1:]) <= most_features
    modes = []
    can_shrink = compress and samples.is_dense and not gram_root
    if can_shrink:
        modes = axes_that_can_shrink(shape, constraints)
        # If the sketch has no room, an axis is shrunk whatever that costs.
        if _sketch_entries(shape, rank) <= most_entries:
            modes = [mode for mode in modes if large and has_cheap_gram(shape, mode)]

    coarse = accelerated and tol >= COARSE_TOL
    return Plan(
        accelerated,
        tol,
        default,
        gram_root,
        compress,
        shrunk_mode=next(iter(modes), None),
        hold_blas=accelerated and large and can_shrink and rank <= _HIGH_RANK,
        most_sketch_entries=most_entries,
        dtype=samples.exact_dtype if coarse else samples.dtype,
        sketch_dtype=SINGLE if compress and tol >= DEFAULT_TOL else DOUBLE,
    )


def _default_tol(solver: str, large: bool) -> float:
    if solver == "als":
        return PAPER_TOL
    return COARSE_TOL if large else DEFAULT_TOL


def _sketch_entries(shape: Shape, rank: int) -> int:
    """A step of the iteration holds the old rows and about as many new ones."""
    return min(shape[0], 2 * n_rows(shape, rank)) * prod(shape[1:])
