"""What the rest of the package may ask of the data, whatever kind of array it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from .._algebra.constraints import Constraints
from .._algebra.posterior import Posterior
from .._algebra.types import Array, Shape
from .._checks.weights import Weights
from .levels import Anchors


class Unfoldings(Protocol):
    """A stack of matrices M_i that is never held whole. Results are float64."""

    shape: tuple[int, int, int]  # (count, n, m)
    dtype: np.dtype[Any]  # the precision of the products
    transposed: bool  # whether the Gram matrices are M'M; otherwise they are MM'

    def gram(self) -> Array:
        """Return the Gram matrices."""

    def gram_dot(self, vectors: Array) -> Array:
        """Multiply by the Gram matrices without forming them."""

    def outer_dot(self, vectors: Array) -> Array:
        """Return M M' V, for V of shape (count, n, k)."""

    def dot(self, vectors: Array) -> Array:
        """Return M Y, for Y of shape (count, m, k)."""

    def squared_row_norms(self) -> Array:
        """Return an array of shape (count, n)."""


def unfoldings_shape(
    shape: Shape, mode: int, factors: Mapping[int, Array]
) -> tuple[int, int, int]:
    """Return (count, n, m) for `Tensor.unfoldings(mode, factors)`."""
    count = max((factor.shape[1] for factor in factors.values()), default=1)
    rest = (n for axis, n in enumerate(shape) if axis != mode and axis not in factors)
    return count, shape[mode], prod(rest)


class Partial(Protocol):
    """A tensor times the factors of all but `modes`, as in `Product`."""

    @property
    def modes(self) -> tuple[int, ...]: ...

    def contract_others(self, mode: int, factors: Mapping[int, Array]) -> Array:
        """Return the unfolding times the Khatri-Rao product of all other factors."""


class Operand(ABC):
    """All that a sweep needs of a tensor."""

    dtype: np.dtype[Any]  # whose rounding the products carry
    squared_norm: float

    @abstractmethod
    def product(self, mode: int, factors: Mapping[int, Array]) -> Partial:
        """Make one pass, and return a product that leaves `mode` and its neighbours.

        The modes fall into two halves, so a sweep needs two products.
        """


class Tensor(Operand):
    """The tensor to be fitted, (X - mean) / scale, with something in any gaps.

    With weights, each sample is also multiplied by the root of its copies.
    """

    shape: Shape
    work: int  # the cost of a pass, as a number of dense entries
    mean: Array | None  # flat
    small_mean: bool  # see `Basis`
    scale: float  # a power of two that keeps squares within range
    anchors: Anchors | None  # None if X has no gaps to fill

    @property
    def complete(self) -> bool:
        return self.anchors is None

    def rough(self) -> "Tensor":
        """Return the same tensor, with faster passes fit only to find directions."""
        return self

    def whole(self) -> Array:
        """Return all the samples. They may be the user's: do not write to them."""
        return self.combine_samples(np.eye(self.shape[0]))

    @abstractmethod
    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        """Multiply by column i of the given factors, and unfold, for each i."""

    @abstractmethod
    def combine_samples(self, columns: Array) -> Array:
        """Return a dense pseudo-sample for each column of weights, in one pass."""

    @abstractmethod
    def gram(self) -> Array:
        """Return X'X for the flattened samples, in double precision and one pass."""


@dataclass(frozen=True)
class Basis:
    """A fitted model: an affine subspace, and the Gaussian variances about it."""

    factors: Sequence[Array]  # of the feature axes
    mean: Array | None
    small_mean: bool  # whether subtracting it after a product loses under a digit
    scale: float
    explained: Array  # along each component, in units of the scale squared
    noise: float  # in every other direction

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def sample_shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors)

    @property
    def n_features(self) -> int:
        return prod(self.sample_shape)

    def gram(self) -> Array:
        """Return K'K, which is the identity only to the rounding of the factors."""
        return np.prod([U.T.astype(np.float64) @ U for U in self.factors], axis=0)


@dataclass(frozen=True)
class SampleFit:
    """Some samples against a basis K, in units of its scale."""

    coordinates: Array  # (n, R): the projection, or with gaps its expectation
    n_observed: Array  # (n,)
    posterior: Posterior | None  # None if the samples are complete
    # Computes the squared error, on the observed entries, of K times the coordinates;
    # or with gaps, of K times the posterior's latent.
    error: Callable[[], Array]


# Takes a `SampleFit` and its rows of any per-sample arrays. Gives a row per sample.
Statistic = Callable[..., Array]


@dataclass(frozen=True)
class Fills:
    """A gap gets the mean plus K s, or at an anchor the mean plus gain K s + shift."""

    latent: Array  # s: (N, R), in the data's own units
    incomplete: Array  # a flag per sample
    anchors: Anchors
    gains: Array  # one per anchor
    shifts: Array

    @property
    def bounded(self) -> bool:
        """Whether any anchor changes anything."""
        return bool(self.shifts.any() or np.any(self.gains != 1))


class Samples(Protocol):
    """The user's array, unread so far. Axis 0 holds the samples."""

    shape: Shape
    dtype: np.dtype[Any]  # of the results
    weights: Weights | None  # of the samples in `tensor` and `filled`

    def reshaped(self, sample_shape: Shape) -> "Samples":
        """Give each sample another shape, without touching the data."""

    def weighted(self, weights: Weights | None) -> "Samples":
        """Give the samples weights, without touching the data."""

    def tensor(
        self, constraints: Constraints, center: bool, double: bool = False
    ) -> Tensor:
        """Check that a fit has room, look the data over, and prepare it.

        Gaps get their feature's level. With `double`, float32 is read as float64.
        """

    def filled(self, constraints: Constraints, basis: Basis, fills: Fills) -> Tensor:
        """Fill the gaps from a model.

        The tensor is in the scale of the basis. If that has a mean, it has its own.
        """

    def project(self, basis: Basis) -> Any:
        """Return the coordinates of each sample, in the data's own units."""

    def present(self, coordinates: Array) -> Any:
        """Give coordinates that are already known the form that `project` returns."""

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        """Fit each sample to the basis, and return a statistic of each fit."""

    def flattened(self) -> Any:
        """Return a new float64 matrix, dense or CSR, with NaN in the gaps."""
