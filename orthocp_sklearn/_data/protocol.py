"""What the rest of the package may ask of the data, whatever kind of array it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints
from .._core.limits import BLOCK_ENTRIES, DOUBLE, cancels
from .._core.linalg import Components
from .._core.threads import cached_property
from .._core.validation import Weights


class Unfoldings(Protocol):
    """A stack of matrices M_i that is never held whole. Results are float64."""

    # (count, n, m): the number of matrices, and the shape of each.
    shape: tuple[int, int, int]
    # The precision of the products.
    dtype: np.dtype[Any]
    # Whether the Gram matrices are M'M. Otherwise they are MM'.
    transposed: bool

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


class Tensor(ABC):
    """The tensor to be fitted, (X - mean) / scale, with any missing values imputed.

    With weights, each sample is also multiplied by the root of its copies.
    """

    shape: Shape
    # The type whose rounding the products carry.
    dtype: np.dtype[Any]
    squared_norm: float
    # The mean sample, flat, or None without centring.
    mean: Array | None
    # A power of two that keeps squares within range.
    scale: float

    def in_bases(self, bases: Mapping[int, Array], order: Sequence[int]) -> "Tensor":
        """Express some feature modes of a dense tensor in orthonormal bases.

        If the result is too large to keep, its blocks are computed when needed. It is
        laid out for sweeps that visit the modes in `order`.
        """
        raise NotImplementedError

    def approximate(self, dtype: np.dtype[Any]) -> "Tensor":
        """Return the same tensor, with passes in `dtype` if that makes them faster."""
        return self

    def in_double(self) -> "Tensor":
        """Return the same tensor, with passes in float64. It is not copied."""
        return self

    @abstractmethod
    def dense(self, dtype: np.dtype[Any]) -> Array:
        """Return a dense copy of all the samples."""

    @abstractmethod
    def product(self, mode: int, factors: Mapping[int, Array]) -> Partial:
        """Make one pass, and return a product that leaves `mode` and its neighbours.

        The modes fall into two halves, so a sweep needs two products.
        """

    def project(self, factors: Sequence[Array]) -> Array:
        """Return the samples times the components that these feature factors make."""
        U = dict(enumerate(factors, 1))
        return self.product(0, U).contract_others(0, U)

    @abstractmethod
    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        """Multiply by column i of the given factors, and unfold, for each i."""

    @abstractmethod
    def pseudo_samples(self, basis: Array) -> "Tensor":
        """Return a pseudo-sample for each column, without making sparse ones dense."""

    @abstractmethod
    def power_step(
        self, directions: Array, dtype: np.dtype[Any]
    ) -> tuple[Array, Array]:
        """Return Z = X V and the pseudo-samples Z'X, in one pass.

        The rows of `directions` are the columns of V, as flat samples. Z has the
        precision of the tensor, and Z'X has `dtype`.
        """

    @abstractmethod
    def gram(self) -> Array:
        """Return X'X for the flattened samples, in double precision and one pass."""


@dataclass(frozen=True)
class Summary:
    """The observed entries of X, by the weights of the samples."""

    scale: float
    # The squared norm of X / scale, and about the means if X is to be centred.
    squared_norm: float
    # The mean of each feature, flat. None if sparse samples are too large for them.
    means: Array | None
    # How often each feature was observed, or one number if that is the same for all.
    counts: Array | float
    # The number of missing values of each sample, or 0 if it has no weight.
    n_missing: Array
    # The Gram matrix of the tensor to be fitted, along the mode that was asked for.
    # None where that takes a pass of its own, as it does with missing values.
    gram: Array | None = None
    # Whether the entries must be centred before any product.
    large_mean: bool = False


@dataclass(frozen=True)
class Basis:
    """Components K, and the mean that samples are measured from."""

    # The factors of the feature axes.
    factors: Sequence[Array]
    # The mean sample, flat and in the data's own units.
    mean: Array | None
    # Whether the mean is taken off a sample before it is projected.
    center: bool
    scale: float
    # The mean squared norm of what is projected, over scale**2.
    total_variance: float

    @property
    def rank(self) -> int:
        return self.factors[0].shape[1]

    @property
    def sample_shape(self) -> Shape:
        return tuple(len(factor) for factor in self.factors)

    @property
    def n_features(self) -> int:
        return prod(self.sample_shape)

    @property
    def origin(self) -> Array | None:
        """The sample whose scores are zero; None if it is zero itself."""
        return self.mean if self.center else None

    def as_keywords(self) -> dict[str, Any]:
        """Return the fields of a `Basis` alone, to make one of its subclasses from."""
        return {field.name: getattr(self, field.name) for field in fields(Basis)}

    def gram(self) -> Array:
        """Return K'K, which is the identity only to the rounding of the factors."""
        return np.prod([U.T.astype(np.float64) @ U for U in self.factors], axis=0)

    def coefficients(self, scores: Array) -> Array:
        """Return the least-squares coefficients on K, from rows of products with it.

        They are the same, unless axis 0 alone is orthonormal.
        """
        return scores @ self._inverse_gram

    @cached_property
    def _inverse_gram(self) -> Array:
        return np.linalg.pinv(self.gram(), hermitian=True)

    def project(self, sample: Array) -> Array:
        """Return K' times one flat sample."""
        return Components(self.factors, 1, np.float64).project(sample)[0]

    def expand(self, scores: Array) -> Array:
        """Return K times one row of scores, as a flat sample."""
        return Components(self.factors, 1, np.float64).expand(scores[None]).ravel()


class Observed(ABC):
    """The observed entries of n samples, less the mean of a basis and over its scale.

    Either all of the samples are complete, or none is.
    """

    complete: bool
    # (n, R): K' times each sample, with zeros for its missing values.
    products: Array
    # (n,): the sum of squares of each sample.
    squared_norms: Array
    # (n,): how many values each sample lacks.
    n_missing: Array

    @property
    @abstractmethod
    def overlaps(self) -> Array:
        """K'K over the observed entries: (n, R, R), or (R, R) if they are complete."""

    @abstractmethod
    def slice_counts(self, mode: int) -> Any:
        """Count the missing values in each slice along a mode: (n, length).

        The result is sparse if the samples are.
        """

    @abstractmethod
    def summed_errors(self, scores: Array) -> Array:
        """Return `errors`, found entry by entry. That needs no `overlaps`."""

    @abstractmethod
    def expected_sums(self, means: Array, moments: Array) -> Array:
        """Add up E[x t] over the samples, with K s for the missing values of x.

        Here t is (1, s), and the arguments hold each sample's E[t] and E[t t'], times
        its weight. The result has a row for each entry of t. Its columns are the
        features, or for sparse samples those that occur.
        """

    def errors(self, scores: Array) -> Array:
        """Return the squared error of K times the scores, for each sample."""
        with np.errstate(over="ignore", invalid="ignore"):
            overlapped = (scores[:, None] @ self.overlaps)[:, 0]
            removed = np.vecdot(2 * self.products - overlapped, scores)
            errors = self.squared_norms - removed
        return self.summed_errors(scores) if cancels(removed, errors) else errors


# Takes an `Observed` and its rows of any per-sample arrays. Gives a row per sample.
Statistic = Callable[..., Array]


def in_batches(
    statistic: Statistic,
    per_sample: Sequence[Array],
    observe: Callable[[Any], Observed],
    incomplete: Array,
    rank: int,
) -> Array:
    """Apply a statistic to the complete samples, and to the others a few at a time."""
    if not incomplete.any():
        return statistic(observe(slice(None)), *per_sample)
    batches = _batches(np.flatnonzero(~incomplete), rank=None)
    batches += _batches(np.flatnonzero(incomplete), rank)
    parts = [
        statistic(observe(rows), *(array[rows] for array in per_sample))
        for rows in batches
    ]
    return np.concatenate(parts)[np.argsort(np.concatenate(batches))]


def _batches(rows: Array, rank: int | None) -> list[Array]:
    """Split rows so that each can have a few R x R matrices, if a rank is given."""
    step = max(1, BLOCK_ENTRIES // (8 * rank**2) if rank else len(rows))
    return [rows[first : first + step] for first in range(0, len(rows), step)]


class Posterior(NamedTuple):
    """The distribution of s, where some samples are K s plus noise."""

    # (n, R): the mean of each s.
    means: Array
    # (n, R, R), or (R, R) if all the samples have the same covariance.
    covariances: Array
    # Whatever else is wanted of each sample.
    rows: Array


# Takes the same arguments as a `Statistic`.
Inference = Callable[..., Posterior]


class Expected(NamedTuple):
    """The posteriors of some samples, gathered. Sums are by weight."""

    # The `Posterior.rows` in the order of the samples, without those of no weight.
    rows: list[Array]
    # The sum of the covariances.
    covariance: Any
    # See `Observed.expected_sums`.
    sums: Any

    def plus(self, later: "Expected") -> "Expected":
        """Join the rows, and add up the rest."""
        return Expected(*(a + b for a, b in zip(self, later, strict=True)))

    def all_rows(self, copies: Array) -> Array:
        """Return a row for each sample, which is zero if it has no weight."""
        counted = np.concatenate(self.rows)
        rows = np.zeros((len(copies), counted.shape[1]))
        rows[copies > 0] = counted
        return rows


def expect_in_batches(
    infer: Inference,
    per_sample: Sequence[Array],
    observe: Callable[[Any], Observed],
    incomplete: Array,
    rank: int,
    copies: Array,
) -> Expected:
    """Find the posteriors of the samples that have weight, a few at a time."""
    batches = _batches(np.flatnonzero(~incomplete & (copies > 0)), rank)
    batches += _batches(np.flatnonzero(incomplete & (copies > 0)), rank)
    total = Expected([], 0.0, 0.0)
    if not batches:
        return total
    for rows in batches:
        observed = observe(rows)
        posterior = infer(observed, *(array[rows] for array in per_sample))
        total = total.plus(_expected(observed, posterior, copies[rows]))
    in_order = np.concatenate(total.rows)[np.argsort(np.concatenate(batches))]
    return total._replace(rows=[in_order])


def _expected(observed: Observed, posterior: Posterior, copies: Array) -> Expected:
    means = np.column_stack([np.ones(len(copies)), posterior.means])
    weighted = means * copies[:, None]
    covariances = posterior.covariances * copies[:, None, None]
    moments = weighted[:, :, None] * means[:, None]
    moments[:, 1:, 1:] += covariances
    sums = observed.expected_sums(weighted, moments)
    return Expected([posterior.rows], covariances.sum(axis=0), sums)


class Samples(Protocol):
    """The user's array, unread so far. Axis 0 holds the samples."""

    shape: Shape
    # The type of the results.
    dtype: np.dtype[Any]
    # The weights of the samples in `summarize`, `tensor`, `imputed` and `expect`.
    weights: Weights | None
    is_dense: bool
    # The cost of a pass, as a number of dense entries.
    n_entries: int
    # This is float32 if that holds every entry of a dense array.
    exact_dtype: np.dtype[Any]

    def reshaped(self, sample_shape: Shape) -> "Samples":
        """Give each sample another shape, without touching the data."""

    def weighted(self, weights: Weights | None) -> "Samples":
        """Give the samples weights, without touching the data."""

    def summarize(
        self,
        constraints: Constraints,
        center: bool,
        gram_mode: int | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Summary:
        """Check that a fit has room, and look the data over, converted to `dtype`.

        The Gram matrix of `gram_mode` is added up on the way, with float32 products.
        """

    def tensor(
        self,
        constraints: Constraints,
        summary: Summary,
        center: bool,
        imputed: Array | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Tensor:
        """Prepare the data for a fit, given an `imputed` value for each feature.

        With `center`, the imputed values are the mean too. Without `imputed`, missing
        values are zero. Complete dense data is multiplied in `dtype`, and all other in
        float64.
        """

    def imputed(self, basis: Basis, latent: Array | None) -> Tensor:
        """Return the samples less the origin of a basis, and over its scale.

        The missing values of each hold the mean plus K times its row of `latent`, which
        is in units of the scale. The result offers everything but `unfoldings`.
        """

    def expect(
        self,
        basis: Basis,
        infer: Inference,
        mask_dtype: np.dtype[Any],
        *per_sample: Array,
    ) -> tuple[Array, Array, Tensor]:
        """Make the pass of an E-step, and return what `Expected` lists.

        The sums come as pseudo-samples. Samples that have no weight are not looked at.
        Dense samples multiply their flags of missing values in `mask_dtype`.
        """

    def project(self, basis: Basis, with_missing: Statistic, single: bool) -> Any:
        """Return the scores of each sample, in the data's own units.

        `with_missing` gives those of incomplete samples, in units of the scale. With
        `single`, the products with 8-bit samples are made in float32.
        """

    def as_output(self, scores: Array) -> Any:
        """Give scores that are already known the form that `project` returns."""

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        """Return a statistic of each sample's observed entries."""

    def flattened(self) -> Any:
        """Return a new float64 matrix, dense or CSR, with NaN for missing values."""


def weights_of(samples: Samples) -> Weights:
    """Return the weights of the samples, which are ones if none were given."""
    return samples.weights or Weights(np.ones(samples.shape[0]), 1.0)
