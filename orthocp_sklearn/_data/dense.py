"""Dense samples: preparing them for a fit, and measuring them against a model."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints
from .._core.limits import (
    BLOCK_ENTRIES,
    CACHE_ENTRIES,
    DOUBLE,
    cancels,
    exact_dtype,
    require_finite,
    require_memory,
    require_room_to_fit,
    working_dtype,
)
from .._core.linalg import (
    Components,
    Matricised,
    khatri_rao,
    khatri_rao_rows,
    squared_norm,
    squarest_split,
)
from .._core.threads import cached_property
from .._core.validation import Weights
from .blocks import Blocks, Kernel, as_floats, without_missing
from .dense_summary import summarize
from .dense_tensor import BlockTensor, MemoryTensor
from .protocol import (
    Basis,
    Expected,
    Inference,
    Observed,
    Statistic,
    Summary,
    Tensor,
    expect_in_batches,
    in_batches,
    weights_of,
)


class DenseSamples:
    """Samples in any kind of dense array."""

    is_dense = True

    def __init__(self, blocks: Blocks, weights: Weights | None = None) -> None:
        self.shape = blocks.shape
        self.weights = weights
        self._blocks = blocks
        self.dtype = working_dtype(blocks.dtype)
        self.n_entries = prod(blocks.shape)
        self.exact_dtype = exact_dtype(blocks.dtype)

    def reshaped(self, sample_shape: Shape) -> "DenseSamples":
        blocks = self._blocks.of(self._blocks.array, sample_shape)
        return DenseSamples(blocks, self.weights)

    def weighted(self, weights: Weights | None) -> "DenseSamples":
        return DenseSamples(self._blocks, weights)

    def summarize(
        self,
        constraints: Constraints,
        center: bool,
        gram_mode: int | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Summary:
        shape = self.shape
        split = squarest_split(self.shape, constraints.order)
        whole = self._blocks.in_memory(split)
        in_products = 3 * constraints.rank * (prod(shape[:split]) + prod(shape[split:]))
        converted = 0 if whole is not None else 4 * prod(shape[1:])
        require_room_to_fit(shape, constraints.rank, in_products + converted)
        copies = weights_of(self).copies
        return summarize(self._blocks, copies, center, gram_mode, dtype)

    def tensor(
        self,
        constraints: Constraints,
        summary: Summary,
        center: bool,
        imputed: Array | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Tensor:
        blocks = self._blocks
        total = summary.squared_norm
        scale = summary.scale
        mean = summary.means if center else None
        if imputed is not None:
            impute = partial(_with_imputed, imputed.reshape(self.shape[1:]))
            blocks = blocks.as_floats(DOUBLE).changed(impute, summary.n_missing)
            mean = imputed if center else None
            dtype = DOUBLE
            if not center:
                n_missing = weights_of(self).copies.sum() - summary.counts
                total += float(np.sum(n_missing * (imputed / scale) ** 2))

        split = squarest_split(self.shape, constraints.order)
        whole = blocks.in_memory(split)
        if self.weights or summary.large_mean:
            # The entries must be centred first.
            blocks = blocks.as_floats(dtype, mean, scale).weighted(self.weights)
            tensor = BlockTensor(blocks, dtype, split)
            tensor.mean = mean
            tensor.scale = scale
        elif whole is not None and whole.dtype == dtype and scale == 1:
            tensor = MemoryTensor(whole, split, mean)
        else:
            tensor = BlockTensor(blocks, dtype, split, mean, scale)
        tensor.squared_norm = total
        return tensor

    def imputed(self, basis: Basis, latent: Array | None) -> Tensor:
        blocks = self._blocks
        if latent is not None:
            step = max(1, CACHE_ENTRIES // 4 // basis.n_features)
            mean = 0.0 if basis.mean is None else basis.mean.reshape(basis.sample_shape)
            components = Components(basis.factors, step, DOUBLE)
            impute = partial(_with_model, mean, components, step)
            blocks = blocks.as_floats(DOUBLE).changed(impute, latent * basis.scale)
        blocks = blocks.as_floats(DOUBLE, basis.origin, basis.scale)
        blocks = blocks.weighted(self.weights).on_threads(CACHE_ENTRIES)
        return BlockTensor(blocks, DOUBLE, 1)

    def expect(
        self,
        basis: Basis,
        infer: Inference,
        mask_dtype: np.dtype[Any],
        *per_sample: Array,
    ) -> tuple[Array, Array, Tensor]:
        copies = weights_of(self).copies
        kernel = partial(_expect, _Products(basis, mask_dtype), infer)
        blocks = self._blocks.on_threads(BLOCK_ENTRIES)
        total = blocks.total(kernel, copies, *per_sample, combine=Expected.plus)
        sums = MemoryTensor(total.sums.reshape(-1, *self.shape[1:]), 1)
        return total.all_rows(copies), total.covariance, sums

    def project(self, basis: Basis, with_missing: Statistic, single: bool) -> Any:
        split = squarest_split(self.shape)
        whole = self._blocks.in_memory(split)
        scores = None if whole is None else project_whole(whole, split, basis)
        if scores is not None and np.isfinite(scores).all():
            return scores
        blocks = self._blocks
        dtype = self.dtype
        n_at_once = self.shape[0]
        if single and self.exact_dtype != dtype:
            blocks = blocks.sized(CACHE_ENTRIES)
            dtype = self.exact_dtype
            n_at_once = min(n_at_once, max(1, blocks.entries // basis.n_features))
        kernel = partial(
            project_block,
            basis,
            Components(basis.factors, n_at_once, dtype),
            _measurer(basis, with_missing),
        )
        if scores is None:
            return blocks.map(kernel, (basis.rank,), self.dtype)
        return blocks.join(kernel, scores)

    def as_output(self, scores: Array) -> Any:
        return self._blocks.wrap(scores.astype(self.dtype, copy=False))

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        kernel = _measurer(basis, statistic)
        return self._blocks.on_threads(CACHE_ENTRIES).join(kernel, *per_sample)

    def flattened(self) -> Array:
        require_memory(16 * prod(self.shape), "Reading X whole", "Pass fewer samples.")
        floats = self._blocks.as_floats(DOUBLE).join(np.asarray)
        return np.array(floats.reshape(len(floats), -1))


def _with_imputed(imputed: Array, block: Array, n_missing: Array) -> Array:
    return without_missing(block, imputed) if n_missing.any() else block


def _with_model(
    mean: Array | float, components: Components, step: int, block: Array, latent: Array
) -> Array:
    """Impute the mean plus K times `latent`, `step` samples at a time."""
    imputed = np.empty(block.shape)
    for first in range(0, len(block), step):
        rows = slice(first, first + step)
        values = components.expand(latent[rows])
        values += mean
        without_missing(block[rows], values, out=imputed[rows])
    return imputed


def project_whole(array: Array, split: int, basis: Basis) -> Array | None:
    """Project an array in place, unless its mean is too large to take off afterwards.

    Missing values and infinities show in the result, so they need no pass of their own.
    """
    factors = dict(enumerate(basis.factors, 1))
    origin = basis.origin
    with np.errstate(invalid="ignore", over="ignore"):
        if origin is not None:
            of_origin = squared_norm(origin / basis.scale)
            if cancels(of_origin, basis.total_variance):
                return None
        Z = Matricised.of(array, split).product(0, factors).contract_others(0, factors)
        Z = Z if origin is None else Z - basis.project(origin)
        return Z.astype(array.dtype, copy=False)


def project_block(
    basis: Basis,
    components: Components,
    with_missing: Kernel,
    raw: Array,
    scores: Array | None = None,
) -> Array:
    """Project a block, if need be. Rows that are not finite get `with_missing`."""
    if scores is None:
        with np.errstate(invalid="ignore", over="ignore"):
            block = _centred(raw, components.dtype, basis.origin)
            scores = components.project(block).astype(working_dtype(raw.dtype))
    rows = ~np.isfinite(scores).all(axis=1)
    if rows.any():
        scores = scores.copy()
        scores[rows] = with_missing(raw if rows.all() else raw[rows]) * basis.scale
    return scores


def _centred(raw: Array, dtype: np.dtype[Any], origin: Array | None) -> Array:
    if origin is None or raw.dtype.itemsize > 1:
        return as_floats(raw, dtype, origin)
    # For bytes, two plain loops are faster than one that converts as it subtracts.
    block = as_floats(raw, dtype)
    block -= origin.astype(dtype).reshape(raw.shape[1:])
    return block


def expand_block(
    basis: Basis, components: Components, layout: Shape, raw: Array
) -> Array:
    """Turn a block of scores into samples of shape `layout`."""
    scores = as_floats(raw, working_dtype(raw.dtype))
    if not np.isfinite(scores).all():
        raise ValueError(
            "The scores contain NaN or infinity. Pass the output of transform."
        )
    block = components.expand(scores).reshape(-1, *layout)
    if basis.origin is not None:
        block += basis.origin.reshape(layout)
    return block


def _measurer(basis: Basis, statistic: Statistic) -> Kernel:
    """Return the function from a raw block to the values of a statistic there."""
    return partial(_measure, _Products(basis), statistic)


class _Products:
    """A basis, and the forms of K that all blocks share.

    Products with the flags of the missing values are made in `mask_dtype`.
    """

    def __init__(self, basis: Basis, mask_dtype: np.dtype[Any] = DOUBLE) -> None:
        self.mask_dtype = mask_dtype
        self.basis = basis
        self.factors = [factor.astype(DOUBLE, copy=False) for factor in basis.factors]

    @cached_property
    def components(self) -> Components:
        """K, for as many samples as stay in the cache."""
        n_samples = max(1, CACHE_ENTRIES // self.basis.n_features)
        return Components(self.factors, n_samples, DOUBLE)

    @cached_property
    def matrix(self) -> Array:
        """K whole, with the components as rows."""
        return khatri_rao(self.factors, self.mask_dtype)

    @cached_property
    def pairs(self) -> Components:
        """The entrywise product of two rank-one components is of rank one too."""
        i, j = np.triu_indices(self.basis.rank)
        few = self.basis.n_features * len(i) <= CACHE_ENTRIES
        pairs = [U[:, i] * U[:, j] for U in self.factors]
        return Components(pairs, self.basis.n_features if few else 1, self.mask_dtype)


def _measure(
    shared: _Products, statistic: Statistic, raw: Array, *per_sample: Array
) -> Array:
    observe, incomplete = _observer(shared, raw)
    return in_batches(statistic, per_sample, observe, incomplete, shared.basis.rank)


def _expect(
    shared: _Products, infer: Inference, raw: Array, copies: Array, *per_sample: Array
) -> Expected:
    observe, incomplete = _observer(shared, raw)
    rank = shared.basis.rank
    return expect_in_batches(infer, per_sample, observe, incomplete, rank, copies)


def _observer(shared: _Products, raw: Array) -> tuple[Callable[[Any], Observed], Array]:
    """Return the function from some rows to their entries, and which are incomplete."""
    basis = shared.basis
    block = np.empty((len(raw), basis.n_features))
    missing = np.empty(block.shape, bool)
    step = max(1, CACHE_ENTRIES // 4 // basis.n_features)
    for first in range(0, len(raw), step):
        rows = slice(first, first + step)
        piece = as_floats(raw[rows], DOUBLE, basis.mean, basis.scale)
        piece = piece.reshape(len(piece), -1)
        np.isnan(piece, out=missing[rows])
        without_missing(piece, out=block[rows])
    incomplete: Any = missing.any(axis=1)

    def observe(rows: Any) -> Observed:
        if not isinstance(rows, slice) and len(rows) == len(block):
            # A slice makes no copy.
            rows = slice(None)
        return DenseObserved(shared, block[rows], missing[rows], incomplete[rows][0])

    return observe, incomplete


class DenseObserved(Observed):
    """Some flat samples, with zeros where `missing` is set."""

    def __init__(
        self, shared: _Products, block: Array, missing: Array, incomplete: bool
    ) -> None:
        self._shared = shared
        self._missing = missing
        self.complete = not incomplete
        self._block = block
        self.n_missing = _count(missing) if incomplete else np.zeros(len(block), int)
        with np.errstate(invalid="ignore", over="ignore"):
            self.products = shared.components.project(self._block)
            self.squared_norms = np.vecdot(self._block, self._block)
        # Infinity shows in every product.
        require_finite(np.abs(self.products).max())

    @property
    def _few_missing(self) -> bool:
        """Whether the missing values are few enough to visit one by one."""
        large = self._missing.shape[1] > 1000
        return large and 10 * self.n_missing.sum() < self._missing.size

    @cached_property
    def overlaps(self) -> Array:
        basis = self._shared.basis
        missing = self._missing
        if self.complete:
            return basis.gram()
        if self._few_missing:
            places = map(np.flatnonzero, missing)
            parts = (khatri_rao_rows(self._shared.factors, at) for at in places)
            return basis.gram() - np.array([part.T @ part for part in parts])
        overlaps = np.empty((len(missing), basis.rank, basis.rank))
        pairs = self._shared.pairs
        i, j = np.triu_indices(basis.rank)
        step = max(1, CACHE_ENTRIES // pairs.work_per_sample)
        for first in range(0, len(missing), step):
            masks = (~missing[first : first + step]).astype(self._shared.mask_dtype)
            part = overlaps[first : first + step]
            part[:, i, j] = part[:, j, i] = pairs.project(masks)
        return overlaps

    def expected_sums(self, means: Array, moments: Array) -> Array:
        sums = means.T @ self._block
        if self.complete:
            return sums
        K = self._shared.matrix
        if not self._few_missing:
            _add_at_missing(sums, K, self._missing, moments)
            return sums
        for missing, own in zip(self._missing, moments, strict=True):
            at = np.flatnonzero(missing)
            sums[:, at] += own[:, 1:] @ K[:, at]
        return sums

    def slice_counts(self, mode: int) -> Array:
        shape = self._shared.basis.sample_shape
        missing = self._missing.reshape(
            -1, prod(shape[: mode - 1]), shape[mode - 1], prod(shape[mode:])
        )
        return np.einsum("nabc->nb", missing.view(np.uint8), dtype=np.uint32) * 1.0

    @np.errstate(over="ignore")
    def summed_errors(self, scores: Array) -> Array:
        errors = self._shared.components.expand(scores).reshape(self._block.shape)
        errors -= self._block
        if not self.complete:
            errors *= ~self._missing
        return np.vecdot(errors, errors)


def _add_at_missing(sums: Array, K: Array, missing: Array, moments: Array) -> None:
    """Add E[t s'] K to each feature, for every sample that lacks it. K has R rows.

    The moments are symmetric, so only their upper triangles are added up.
    """
    i, j = np.triu_indices(len(K) + 1)
    triangles = np.ascontiguousarray(moments[:, i, j].T, K.dtype)
    places = np.empty(moments.shape[1:], int)
    places[i, j] = places[j, i] = range(len(i))
    width = max(1, CACHE_ENTRIES // 2 // places.size)
    for first in range(0, K.shape[1], width):
        strip = slice(first, first + width)
        totals = triangles @ missing[:, strip].astype(K.dtype)
        sums[:, strip] += np.einsum("trf,rf->tf", totals[places[:, 1:]], K[:, strip])


def _count(flags: Array) -> Array:
    return flags.view(np.uint8).sum(axis=1, dtype=np.uint32).astype(int)
