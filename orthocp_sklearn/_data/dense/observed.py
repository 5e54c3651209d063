"""Sums over the observed entries of dense samples."""

from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array
from ..._algebra.components import Components
from ..._algebra.contractions import khatri_rao_rows
from ..._checks.limits import CACHE_ENTRIES
from ..precision import DOUBLE, require_finite
from ..protocol import Basis, Observed, Statistic, in_batches
from .blocks import Kernel
from .reader import Reader, without_gaps


def measurer(basis: Basis, statistic: Statistic) -> Kernel:
    """Return the function from a raw block to the values of a statistic there."""
    return partial(_measure, _Products(basis), statistic)


class _Products:
    """A basis, and the forms of K that all blocks share."""

    def __init__(self, basis: Basis) -> None:
        self.basis, n_samples = basis, max(1, CACHE_ENTRIES // basis.n_features)
        self.factors = [factor.astype(np.float64) for factor in basis.factors]
        self.components = Components(self.factors, n_samples, DOUBLE)

    @cached_property
    def pairs(self) -> Components:
        """The entrywise product of two rank-one components is of rank one too."""
        i, j = np.triu_indices(self.basis.rank)
        few = self.basis.n_features * len(i) <= CACHE_ENTRIES
        pairs = [U[:, i] * U[:, j] for U in self.factors]
        return Components(pairs, self.basis.n_features if few else 1, DOUBLE)


def _measure(
    shared: _Products, statistic: Statistic, raw: Array, *per_sample: Array
) -> Array:
    basis = shared.basis
    block = Reader(DOUBLE, basis.mean, basis.scale)(raw).reshape(len(raw), -1)
    missing = np.isnan(block)
    incomplete: Any = missing.any(axis=1)

    def observe(rows: Any) -> Observed:
        if not isinstance(rows, slice) and len(rows) == len(block):
            rows = slice(None)  # which makes no copy
        return DenseObserved(shared, block[rows], missing[rows], incomplete[rows][0])

    return in_batches(statistic, per_sample, observe, incomplete, basis.rank)


class DenseObserved(Observed):
    """Some flat samples, with NaN where `missing` is set."""

    def __init__(
        self, shared: _Products, block: Array, missing: Array, incomplete: bool
    ) -> None:
        self._shared, self._missing, self.complete = shared, missing, not incomplete
        self._block = without_gaps(block) if incomplete else block
        self.n_gaps = _count(missing) if incomplete else np.zeros(len(block), int)
        with np.errstate(invalid="ignore", over="ignore"):
            self.products = shared.components.project(self._block)
            self.squared_norms = np.vecdot(self._block, self._block)
        require_finite(np.abs(self.products).max())  # infinity shows in every product

    @cached_property
    def overlaps(self) -> Array:
        basis, missing = self._shared.basis, self._missing
        if self.complete:
            return basis.gram()
        if 10 * self.n_gaps.sum() < missing.size and basis.n_features > 1000:
            # A few gaps in large samples are cheaper to visit one by one.
            places = map(np.flatnonzero, missing)
            parts = (khatri_rao_rows(self._shared.factors, at) for at in places)
            return basis.gram() - np.array([part.T @ part for part in parts])
        overlaps = np.empty((len(missing), basis.rank, basis.rank))
        pairs, (i, j) = self._shared.pairs, np.triu_indices(basis.rank)
        step = max(1, CACHE_ENTRIES // pairs.work_per_sample)
        for first in range(0, len(missing), step):
            masks = (~missing[first : first + step]).astype(np.float64)
            part = overlaps[first : first + step]
            part[:, i, j] = part[:, j, i] = pairs.project(masks)
        return overlaps

    def squared_slice_gaps(self, mode: int) -> Array:
        shape = self._shared.basis.sample_shape
        missing = self._missing.reshape(
            -1, prod(shape[: mode - 1]), shape[mode - 1], prod(shape[mode:])
        )
        counts = np.einsum("nabc->nb", missing.view(np.uint8), dtype=np.uint32) * 1.0
        return np.vecdot(counts, counts)

    @np.errstate(over="ignore")
    def summed_errors(self, coordinates: Array) -> Array:
        errors = self._shared.components.expand(coordinates).reshape(self._block.shape)
        errors -= self._block
        if not self.complete:
            errors *= ~self._missing
        return np.vecdot(errors, errors)


def _count(flags: Array) -> Array:
    return flags.view(np.uint8).sum(axis=1, dtype=np.uint32).astype(int)
