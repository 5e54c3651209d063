"""Dense samples with gaps: filling them as they are read, and conditioning on them."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..._algebra.contractions import khatri_rao_rows
from ..._algebra.posterior import Posterior
from ..._algebra.types import Array, Shape
from ..gaps import condition
from ..memory import CACHE_ENTRIES
from ..precision import DOUBLE
from ..protocol import Basis
from .components import Components
from .reader import Reader, without_gaps


@dataclass(frozen=True)
class Filler:
    """Turns a raw block into one whose gaps hold `levels + gains * K s`."""

    levels: Array | None  # flat
    components: Components | None = None
    gains: Array | None = None  # flat

    def __call__(self, raw: Array, incomplete: Array, latent: Array) -> Array:
        read, step = Reader(DOUBLE), samples_in_cache(raw.shape[1:])
        if not incomplete.any():
            return read(raw)
        block = np.empty(raw.shape)
        for first in range(0, len(raw), step):
            rows = slice(first, first + step)
            if incomplete[rows].any():
                expected = self._expected(latent[rows]).reshape(-1, *raw.shape[1:])
                without_gaps(read(raw[rows]), expected, out=block[rows])
            else:
                block[rows] = raw[rows]
        return block

    def _expected(self, latent: Array) -> Array:
        if self.components is None:
            return np.asarray(self.levels)
        expected = self.components.expand(latent).reshape(len(latent), -1)
        if self.gains is not None:
            expected *= self.gains
        if self.levels is not None:
            expected += self.levels
        return expected


def samples_in_cache(sample_shape: Shape) -> int:
    """Return how many samples to take through a chain of elementwise steps at once."""
    return max(1, CACHE_ENTRIES // 4 // prod(sample_shape))


class Conditioner:
    """Finds K'K over the observed entries of samples, and with it their posterior."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._factors = [factor.astype(np.float64) for factor in basis.factors]

    def __call__(self, products: Array, missing: Array) -> Posterior:
        rank, n_features = self._basis.rank, missing.shape[1]
        # The smaller side of each sample is both the cheaper and the more accurate.
        of_gaps = 2 * np.count_nonzero(missing, axis=1) < n_features
        chosen = missing == of_gaps[:, None]
        if n_features > 1000 and np.count_nonzero(chosen) < chosen.size / 10:
            places = map(np.flatnonzero, chosen)
            parts = (khatri_rao_rows(self._factors, at) for at in places)
            grams = np.array([part.T @ part for part in parts])
        else:
            grams, (i, j) = np.empty((len(chosen), rank, rank)), np.triu_indices(rank)
            step = max(1, CACHE_ENTRIES // self._pairs.work_per_sample)
            for first in range(0, len(chosen), step):
                masks = chosen[first : first + step].astype(np.float64)
                part = grams[first : first + step]
                part[:, i, j] = part[:, j, i] = self._pairs.project(masks)
        return condition(self._basis, products, grams, of_gaps)

    @cached_property
    def _pairs(self) -> Components:
        """The product of two rank-one components is of rank one too."""
        i, j = np.triu_indices(self._basis.rank)
        few = self._basis.n_features * len(i) <= CACHE_ENTRIES
        pairs = [U[:, i] * U[:, j] for U in self._factors]
        return Components(pairs, self._basis.n_features if few else 1, DOUBLE)
