"""Orthogonal low-rank CP tensor approximation as a scikit-learn transformer."""

from . import bounds, datasets, metrics, plotting
from ._decomposition import OrthogonalCPResult, orthogonal_cp
from ._estimator import OrthogonalCP
from ._merge_axes import MergeAxes
from ._tile_axes import TileAxes

__version__ = "0.1.0"

__all__ = [
    "MergeAxes",
    "OrthogonalCP",
    "OrthogonalCPResult",
    "TileAxes",
    "bounds",
    "datasets",
    "metrics",
    "orthogonal_cp",
    "plotting",
]
