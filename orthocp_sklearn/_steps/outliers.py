"""Finding the entries, slices and samples that a low-rank model cannot explain.

All arrays here are dense floats, with the samples first and NaN for missing values.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints
from .._core.limits import SMALL_BLOCK_ENTRIES, require_finite
from .._core.linalg import Components
from .._data import open_samples
from .._data.blocks import Blocks, as_floats, without_missing
from .._data.inputs import recognise
from .._model.imputation import transform
from .._model.model import Model
from .._solver.fit import decompose, projection_of
from .._solver.options import Options
from .places import means_by_place
from .robust import (
    feature_medians,
    mean_within,
    ordinary_extreme,
    quantile,
    relative_means,
    split_missing,
    usual_sizes,
)

# One entry varies more than the mean of a slice does. So it must be so many times the
# threshold to be marked.
_ENTRY_FACTOR = 3
# A marked slice's mean residual must also exceed the ordinary extreme, by this fraction
# of the threshold. At 0.4 a person's rare species are masked, and at 1 covered tiles
# are missed.
_SLICE_FACTOR = 0.6
# The first model is fitted to data that the medians have cleaned, and the second to
# data that the first has.
_N_MODELS = 2
# A sample is projected without its outliers, and judged again, at most so many times.
_MOST_ROUNDS = 3
# With fewer samples than this for each component, the model would learn the outliers.
_SAMPLES_PER_COMPONENT = 5


@dataclass(frozen=True)
class Limits:
    """How large residuals may be."""

    threshold: float
    # (1, *sample_shape): the usual size at each place.
    sizes: Array
    # (1, *sample_shape): the residual that an entry must exceed.
    of_entries: Array
    # By axis, the mean residual below which a slice is never marked.
    of_slices: dict[int, float]

    @classmethod
    def of(cls, residuals: Array, least_sizes: Array, threshold: float) -> "Limits":
        """Set them from the absolute residuals of the training samples."""
        sizes = np.maximum(usual_sizes(residuals), least_sizes)
        extreme = ordinary_extreme(residuals, sizes)
        of_entries = threshold * np.maximum(_ENTRY_FACTOR * sizes, extreme)
        of_slices = {}
        values, observed = split_missing(residuals)
        for axis in _axes_with_slices(residuals.shape):
            usual = mean_within(*split_missing(sizes), axis)
            extreme = ordinary_extreme(mean_within(values, observed, axis), usual)
            # If every training image is partly covered, that must not become ordinary.
            extreme = min(extreme, np.fmax.reduce(usual, None))
            of_slices[axis] = float(_SLICE_FACTOR * threshold * extreme)
        return cls(threshold, sizes, of_entries, of_slices)

    def judge(self, block: Array, expected: Array) -> tuple[Array, Array]:
        """Return the flags of entries and slices, and those of whole samples."""
        residuals = np.abs(block - expected)
        if (unjudged := np.isnan(self.sizes)).any():
            residuals = np.where(unjudged, np.nan, residuals)
        flags = residuals > self.of_entries
        residuals, observed = split_missing(residuals)
        for axis, least in self.of_slices.items():
            capped = np.fmin(residuals, self._cap(observed, axis))
            means, ratios = relative_means(capped, observed, self.sizes, axis)
            # A slice must stand out from its own sample, or one patch would take all.
            others = np.fmax(quantile(ratios, 0.5, axis), 1)
            flags |= (means > least) & (ratios > self.threshold * others)
        capped = np.fmin(residuals, self._cap(observed, 0))
        _, ratios = relative_means(capped, observed, self.sizes, 0)
        return flags, ratios.ravel() > self.threshold

    def _cap(self, observed: Array | None, axis: int) -> Array:
        """Return the most that an entry counts for in its slice, or for 0 its sample.

        That is its own limit, or more in a long slice. But it never takes a slice more
        than half way to the threshold.
        """
        n_entries = self.sizes.size // self.sizes.shape[axis]
        sizes = without_missing(self.sizes) * (True if observed is None else observed)
        usual_sum = n_entries * mean_within(sizes, None, axis)
        cap = np.fmax(self.of_entries, usual_sum / self.threshold if axis else 0)
        return np.fmin(cap, usual_sum * self.threshold / 2)


@dataclass(frozen=True)
class Detector:
    """What is usual at each place, by the medians and by a model."""

    # (1, *sample_shape): the median of each feature, or NaN where too few samples can
    # tell.
    medians: Array
    about_medians: Limits
    # The model, or None if no component has room.
    model: Model | None
    about_model: Limits
    # For samples at other places than the training samples had: by axis, the nearest
    # training place to each.
    nearest: Mapping[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Array, n_components: int, threshold: float) -> "Detector":
        """Learn from samples that may have outliers themselves."""
        medians = feature_medians(X)
        residuals = np.abs(X - medians)
        least_sizes = _least_sizes(residuals)
        limits = about_medians = Limits.of(residuals, least_sizes, threshold)
        model = None
        expected = np.broadcast_to(np.nan_to_num(medians), X.shape)
        constraints = _constraints(X, n_components)
        for _ in range(_N_MODELS if constraints else 0):
            assert constraints
            cleaned = _by_blocks(partial(_cleaned, limits), X, expected)
            model, expected = _fitted(cleaned, constraints)
            del cleaned
            residuals = _by_blocks(partial(_capped_residuals, limits), X, expected)
            limits = Limits.of(residuals, least_sizes, threshold)
        return cls(medians, about_medians, model, limits)

    def masked(self, dtype: np.dtype[Any], raw: Array) -> Array:
        """Return a copy of a block, with NaN for its outliers."""
        block = as_floats(raw, dtype)
        require_finite(float(np.fmax.reduce(np.abs(block), axis=None, initial=0)))
        flags, whole = self._judge(self.about_medians, block, self.medians)
        # A sample whose flags stay the same is done, whatever the others do.
        rows = np.arange(len(block))
        for _ in range(_MOST_ROUNDS if self.model else 0):
            samples = block[rows]
            expected = self._reconstructed(np.where(flags[rows], np.nan, samples))
            new, whole[rows] = self._judge(self.about_model, samples, expected)
            changed = (new != flags[rows]).reshape(len(rows), -1).any(axis=1)
            flags[rows] = new
            if not len(rows := rows[changed]):
                break
        flags[whole] = True
        return np.where(flags, np.nan, block)

    def _judge(
        self, limits: Limits, block: Array, expected: Array
    ) -> tuple[Array, Array]:
        """Both the limits and the expected values are at the training places."""
        own = replace(
            limits,
            sizes=self._at_own_places(limits.sizes),
            of_entries=self._at_own_places(limits.of_entries),
        )
        return own.judge(block, self._at_own_places(expected))

    def _reconstructed(self, block: Array) -> Array:
        """Return the model's version of some samples, at the training places."""
        assert self.model
        for axis, nearest in self.nearest.items():
            block = means_by_place(block, axis, nearest, self.medians.shape[axis])
        # The model knows nothing of the features that have no median.
        block = np.where(np.isnan(self.medians), 0, block)
        scores = transform(open_samples(recognise(block)), self.model)
        return _expanded(self.model, scores, block.dtype)

    def _at_own_places(self, array: Array) -> Array:
        for axis, nearest in self.nearest.items():
            array = array.take(nearest, axis)
        return array


def _cleaned(limits: Limits, block: Array, expected: Array) -> Array:
    """Replace all that is marked, missing or unjudged by what is expected."""
    flags, whole = limits.judge(block, expected)
    flags[whole] = True
    return np.where(flags | np.isnan(block + limits.sizes), expected, block)


def _capped_residuals(limits: Limits, block: Array, expected: Array) -> Array:
    """The cap keeps wild entries from inflating the next usual sizes."""
    return np.minimum(np.abs(block - expected), limits.of_entries)


def _least_sizes(residuals: Array) -> Array:
    """Return a floor for each place's usual size, given the residuals from the medians.

    A feature that is mostly one value, such as a rare count, has residuals of zero. Any
    other value would be an outlier there, so it takes the size of those that are not.
    A feature without a median gets NaN, and is never judged.
    """
    counts = np.count_nonzero(~np.isnan(residuals), axis=0, keepdims=True)
    n_ties = np.count_nonzero(residuals == 0, axis=0, keepdims=True)
    least = np.full(counts.shape, np.finfo(residuals.dtype).tiny, residuals.dtype)
    if (tied := 2 * n_ties > counts).any() and (n_ties < counts).any():
        least[tied] = np.median(residuals[residuals > 0], overwrite_input=True)
    # What a model leaves of exact data is only rounding, and no outlier either.
    typical = np.median(usual_sizes(residuals))
    least = np.maximum(least, np.sqrt(np.finfo(residuals.dtype).eps) * typical)
    return np.where(counts, least, np.nan)


def _axes_with_slices(shape: Shape) -> list[int]:
    """In a table each slice is one entry, so there are none."""
    long = [axis for axis in range(1, len(shape)) if shape[axis] > 1]
    return long if len(long) > 1 else []


def _constraints(X: Array, n_components: int) -> Constraints | None:
    """Make the longest axis orthonormal, at a rank that leaves residuals to judge."""
    longest = 1 + int(np.argmax(X.shape[1:]))
    n_observed = int(np.count_nonzero(~np.isnan(X))) // len(X)
    rank = min(
        n_components,
        X.shape[longest],
        len(X) // _SAMPLES_PER_COMPONENT,
        n_observed // _SAMPLES_PER_COMPONENT,
    )
    return Constraints(rank, X.ndim, (longest,)) if rank else None


def _fitted(X: Array, constraints: Constraints) -> tuple[Model, Array]:
    """Return a default centred fit of complete samples, and its version of them."""
    options = Options(
        init="svd",
        n_init=1,
        solver="accelerated",
        epsilon=1e-8,
        tol=None,
        max_iter=2000,
        generator=np.random.default_rng(0),
        verbose=False,
    )
    fit = decompose(open_samples(recognise(X)), constraints, True, options)
    model, Z, _ = projection_of(fit, fit.run.point.factors[1:])
    return model, _expanded(model, Z * model.scale, X.dtype)


def _expanded(model: Model, scores: Array, dtype: np.dtype[Any]) -> Array:
    assert model.mean is not None
    samples = Components(model.factors, len(scores), dtype).expand(scores)
    samples += model.mean.reshape(model.sample_shape).astype(dtype)
    return samples


def _by_blocks(kernel: Any, X: Array, expected: Array) -> Array:
    result = np.empty_like(X)

    def write(block: Array, own: Array, rows: Array) -> None:
        rows[...] = kernel(block, own)

    blocks = Blocks.of(X).on_threads(SMALL_BLOCK_ENTRIES)
    blocks.total(write, expected, result, combine=lambda *_: None)
    return result
