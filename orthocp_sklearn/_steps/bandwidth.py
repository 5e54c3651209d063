"""The bandwidth with the least leave-one-out error.

Each observed entry is predicted from its own sample's other entries, about a smoothed
mean. It is left out of that mean too, or the narrowest bandwidth would always win.
"""

from collections.abc import Sequence
from functools import partial
from math import sqrt

import numpy as np
from scipy.fft import dctn

from .._core.aliases import Array
from .._core.limits import SINGLE, SMALL_BLOCK_ENTRIES, exact_dtype
from .._core.linalg import squared_norm
from .._data.blocks import Blocks, without_missing, without_unweighted
from .kernel import GUESS, Kernel, Places, Pooled

# A kernel loops along its axis once for each block, so a block has at least so many
# series. Otherwise the time for long ones would grow with the square of their length.
_FEWEST_SERIES = 64
# The steps of a regular grid may differ by this fraction of a step.
_EVEN = 1e-3


def block_entries(places: Places) -> int:
    """Return the size of the blocks in which to smooth samples at these places."""
    return max(SMALL_BLOCK_ENTRIES, _FEWEST_SERIES * max(map(len, places.values())))


def candidates(places: Places) -> Array:
    """Return bandwidths from half a step to half the range, two for each doubling."""
    steps = [np.median(np.diff(np.sort(at))) for at in places.values() if len(at) > 1]
    step = min(steps, default=1)
    span = max(map(np.ptp, places.values()))
    return step / 2 * 2 ** np.arange(0, np.log2(max(span / step, 1)) + 0.25, 0.5)


def is_regular(places: Places) -> bool:
    """Return whether the places along every axis are evenly spaced."""
    steps = (np.diff(np.sort(at)) for at in places.values() if len(at) > 1)
    return all(np.ptp(step) <= _EVEN * step[0] for step in steps)


def best_bandwidth(blocks: Blocks, copies: Array, pooled: Pooled, unit: float) -> float:
    """Search the candidates. `unit` is the size of a typical entry less its mean.

    A cheap search proposes one. The search then moves on until both of its neighbours
    have a higher error.
    """
    widths = candidates(pooled.places)
    errors = dict[int, float]()
    dtype = exact_dtype(blocks.dtype)
    centred = blocks.as_floats(dtype, pooled.means.astype(dtype), unit)
    centred = centred.changed(without_unweighted, copies).as_floats(SINGLE)
    centred = centred.on_threads(block_entries(pooled.places))

    def best_with(numbers: Sequence[int]) -> int:
        """Try those candidates that are new, and return the best of all so far."""
        new = [n for n in numbers if 0 <= n < len(widths) and n not in errors]
        if new:
            trials = [_Trial(pooled, widths[n], unit) for n in new]
            found = centred.total(partial(_errors, trials), copies)
            errors.update(zip(new, found, strict=True))
        return min(sorted(errors), key=errors.__getitem__)

    complete = np.allclose(pooled.counts, copies.sum(), 1e-12, 0)
    if complete and is_regular(pooled.places):
        estimates = _errors_by_spectrum(centred, copies, pooled, unit, widths)
        best = int(np.argmin(estimates))
    else:
        best = best_with(range(0, len(widths), 2))
    while (better := best_with([best - 1, best, best + 1])) != best:
        best = better
    return float(widths[best])


class _Trial:
    """What the leave-one-out error needs for one bandwidth."""

    def __init__(self, pooled: Pooled, bandwidth: float, unit: float) -> None:
        self._kernel = Kernel(pooled.places, pooled.places, bandwidth, SINGLE)
        smoothed, self._weights = pooled.smoothed(pooled.places, bandwidth)
        self._offsets = ((pooled.means - smoothed) / unit).astype(SINGLE)
        self._for_one_copy = self._growth(1.0)
        self._complete = self._kernel.of_ones(pooled.means.shape[1:], SINGLE)

    def _growth(self, own: Array | float) -> Array:
        """Return by what factor a deviation grows when `own` weight leaves the mean."""
        return (self._weights / np.maximum(self._weights - own, GUESS)).astype(SINGLE)

    def error(self, block: Array, observed: Array | None, copies: Array) -> float:
        """`block` is centred, and has zeros where it is not `observed`."""
        deviations = block + self._offsets
        if np.all((copies >= 1) | (copies == 0)):
            deviations *= self._for_one_copy
        else:
            deviations *= self._growth(np.minimum(copies, 1))
        if observed is None:
            others = self._complete - 1 + GUESS
        else:
            deviations *= observed
            others = np.maximum(self._kernel(observed) - 1, 0) + GUESS
        errors = self._kernel(deviations)
        errors -= deviations
        errors /= others
        errors -= deviations
        if observed is not None:
            errors *= observed
        if np.any(copies != 1):
            errors *= np.sqrt(copies, dtype=SINGLE)
        return squared_norm(errors)


def _errors(trials: Sequence[_Trial], block: Array, copies: Array) -> Array:
    observed = None
    copies = copies.reshape(-1, *[1] * (block.ndim - 1))
    if (missing := np.isnan(block)).any():
        block = without_missing(block)
        observed = (~missing).astype(SINGLE)
    return np.array([trial.error(block, observed, copies) for trial in trials])


def _errors_by_spectrum(
    centred: Blocks, copies: Array, pooled: Pooled, unit: float, widths: Array
) -> list[float]:
    """Estimate every error from one power spectrum, for a complete regular grid.

    If each axis is mirrored at its ends, smoothing only scales each coefficient of the
    cosine transform. So these errors differ from the true ones only by the ends.
    """
    places = pooled.places
    n = copies.sum()
    of_deviations = centred.total(partial(_power, places), copies)
    of_mean = _power(places, (pooled.means - pooled.means.mean()) / unit, np.array([n]))
    errors = []
    for width in widths:
        passed = np.ones(())
        weight = 1.0
        for axis in sorted(places):
            at = np.sort(places[axis])
            side = np.exp(-0.5 * ((at[1:] - at[0]) / width) ** 2)
            # This transform sums a weight times a cosine for each distance, either way.
            sums = dctn(np.r_[1, side, 0], type=1)[:-1]
            passed = np.multiply.outer(passed, sums / sums[0])
            weight = weight * sums[0]
        left = (1 - passed) ** 2
        growth = n * weight / (n * weight - 1 + GUESS) * weight / (weight - 1 + GUESS)
        errors.append(growth * sqrt(np.sum((of_deviations + of_mean * left) * left)))
    return errors


def _power(places: Places, block: Array, copies: Array) -> Array:
    """Return the squared cosine transform, summed over all but the smoothed axes."""
    for axis, at in places.items():
        if np.any(np.diff(at) < 0):
            block = block.take(np.argsort(at), axis)
    squares = dctn(block, axes=tuple(places), norm="ortho")
    squares *= squares
    total = np.tensordot(copies.astype(squares.dtype), squares, 1)[None]
    others = tuple(axis for axis in range(block.ndim) if axis not in places)
    return total.sum(others, np.float64)
