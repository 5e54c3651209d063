"""Whether the arithmetic of a fit could resolve its weakest parts."""

from math import inf, prod, sqrt
from typing import Any

import numpy as np

from .._data.precision import safe_scale
from .._data.protocol import Tensor
from .paper.sweeps import Point

SINGLE = np.dtype(np.float32)
_SINGLE_ERROR = 1e-3  # the least share of the squared norm that float32 resolves
# Squared, a weight below this share of the norm keeps four digits of G or fewer.
_DOUBLE_WEAKEST = 100 * sqrt(np.finfo(np.float64).eps)
_FLAT = 1e-3  # a sample factor that varies by less than this is an offset
# Surplus components reach these shares of the norm from the rounding of float64 alone.
_SURPLUS_BESIDE_OFFSET = 1000 * float(np.finfo(np.float64).eps)
_SURPLUS = 1e-10


def resolves(error: float, total: float) -> bool:
    """Return whether float32 resolves a squared error, out of a sum of squares."""
    return bool(error > _SINGLE_ERROR * total)


def fits_single(tensor: Tensor) -> bool:
    """Return whether the entries of a tensor are in the range of float32."""
    typical = sqrt(tensor.squared_norm / prod(tensor.shape))
    return typical > 0 and safe_scale(typical, SINGLE) == 1


def needs_double(tensor: Tensor, point: Point) -> bool:
    """Return whether float32's rounding is too near to what the stopping rule reads."""
    norm = tensor.squared_norm
    return tensor.dtype == SINGLE and norm - point.objective < _SINGLE_ERROR * norm


def unresolved(
    tensor: Tensor, point: Point, stored: np.dtype[Any], with_gaps: bool
) -> str | None:
    """Describe components that are real, but too weak for float64 beside the strongest.

    Components at the rounding of the data, `stored`, are merely surplus.
    """
    norm, eps = sqrt(tensor.squared_norm), float(np.finfo(stored).eps)
    weights = np.abs(point.weights)
    weak = weights[weights < _DOUBLE_WEAKEST * norm]
    if not len(weak):
        return None
    strongest = point.factors[0][:, weights.argmax()]
    offset = len(strongest) > 1 and np.ptp(strongest) < _FLAT * np.abs(strongest).max()
    if offset:
        floor = max(_SURPLUS_BESIDE_OFFSET, eps / 4)
        way_out = "The data has a large offset: set center=True, or subtract it."
    else:
        floor = max(inf if with_gaps else _SURPLUS, 10 * eps)
        way_out = (
            "Bring the features or samples to like scales, lower the rank, or set "
            "center=True if the data has a large offset."
        )
    if weak.max() <= floor * norm:
        return None
    return (
        f"{len(weak)} of the {len(weights)} components have under "
        f"{_DOUBLE_WEAKEST:.1e} of the norm of the data, too little to resolve "
        f"in float64. They may be wrong. {way_out}"
    )
