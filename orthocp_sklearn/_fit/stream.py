"""All that is kept of the samples of a stream: their mean, norm and a small sketch."""

from dataclasses import dataclass, replace
from math import hypot, prod, sqrt
from typing import Any

import numpy as np
from scipy import linalg

from .._algebra.contractions import khatri_rao
from .._algebra.types import Array
from .._checks.limits import require_memory
from .._data.precision import safe_scale
from .._data.protocol import Basis, Tensor
from .sketch import strongest_directions

_SKETCH_RANKS = 3
_FEW_SAMPLES = 256  # a batch up to this size is stacked on the sketch as it is


@dataclass(frozen=True)
class Stream:
    """Sums over samples by weight. Squares are held as roots, in the data's units."""

    sketch: Array  # pseudo-samples with nearly the second moments about the mean
    mean: Array | None  # flat
    mass: float
    norm: float  # about the mean
    left_over: float  # the observed dimensions outside the components
    doubt: Array  # of the fills: along each component, then outside them

    @classmethod
    def of_batch(cls, tensor: Tensor, rank: int, mass: float, unit: float) -> "Stream":
        """Summarise a tensor whose samples have weights of `mass * unit` in all."""
        scale, left_over = tensor.scale * sqrt(unit), prod(tensor.shape[1:]) - rank
        return cls(
            _pseudo_samples(tensor, _SKETCH_RANKS * rank) * scale,
            tensor.mean,
            mass * unit,
            sqrt(max(tensor.squared_norm, 0)) * scale,
            mass * unit * left_over,
            np.zeros(rank + 1),
        )

    @classmethod
    def of_model(cls, basis: Basis, coordinates: Array, mass: float) -> "Stream":
        """Stand in for the samples of a fit, of which only the projections are left."""
        _require_room(_SKETCH_RANKS * basis.rank, basis.n_features)
        root: Any = np.linalg.qr(coordinates.astype(np.float64), mode="r")
        sketch = root @ khatri_rao(basis.factors, np.float64)
        squares = np.sum((root / basis.scale) ** 2, axis=0)
        doubt = np.maximum(mass * basis.explained - squares, 0)
        left_over = mass * (basis.n_features - basis.rank)
        return cls(
            sketch.reshape(-1, *basis.sample_shape),
            basis.mean,
            mass,
            sqrt(squares.sum() + basis.noise * left_over) * basis.scale,
            left_over,
            np.sqrt([*doubt, 0]) * basis.scale,
        )

    def joined(self, other: "Stream") -> "Stream":
        """Return the summary of the samples of both."""
        mass, mean = self.mass + other.mass, None
        parts, norms = [self.sketch, other.sketch], [self.norm, other.norm]
        if self.mean is not None and other.mean is not None:
            step, share = other.mean - self.mean, other.mass / mass
            mean, between = self.mean + share * step, sqrt(self.mass * share) * step
            parts.append(between.reshape(1, *self.sketch.shape[1:]))
            norms.append(linalg.norm(between))
        doubt, left_over = (
            np.hypot(self.doubt, other.doubt),
            self.left_over + other.left_over,
        )
        return Stream(
            np.concatenate(parts), mean, mass, hypot(*norms), left_over, doubt
        )

    def trimmed(self, rank: int) -> "Stream":
        """Keep only the strongest directions of the sketch."""
        count, flat = _SKETCH_RANKS * rank, self.sketch.reshape(len(self.sketch), -1)
        if len(flat) <= count:
            return self
        scale = safe_scale(self.norm, flat.dtype)
        rotation = strongest_directions(flat if scale == 1 else flat / scale, count)
        return replace(
            self, sketch=(rotation.T @ flat).reshape(-1, *self.sketch.shape[1:])
        )


def _pseudo_samples(tensor: Tensor, count: int) -> Array:
    """Return the samples if they are few, and otherwise their strongest directions."""
    n_samples, n_features = tensor.shape[0], prod(tensor.shape[1:])
    count += 10
    if n_samples <= count or n_samples * n_features <= _FEW_SAMPLES * min(
        n_features, 2**16
    ):
        _require_room(n_samples + count, n_features)
        return tensor.whole()
    _require_room(2 * count, n_features)
    rows = np.random.default_rng(0).standard_normal(
        (min(count, n_features), n_features)
    )
    matrix = tensor.unfoldings(0, {})
    for _ in range(3):  # rounds of subspace iteration
        basis = np.linalg.qr(matrix.dot(rows.reshape(1, len(rows), -1).mT)[0]).Q
        rows = tensor.combine_samples(basis)
    return rows


def _require_room(n_rows: int, n_features: int) -> None:
    require_memory(
        32 * n_rows * n_features,
        f"partial_fit's dense sketch of samples with {n_features:,} features",
        "Lower the rank, or use fit, which keeps no sketch.",
    )
