"""Orthogonal low-rank CP tensor approximation as a scikit-learn transformer."""

from . import _saved, bounds, datasets, inspection, metrics, plotting
from ._core.warnings import DefaultAxesWarning
from ._decomposition import OrthogonalCPResult, orthogonal_cp
from ._estimator import OrthogonalCP
from ._graph.estimator import GraphClustering
from ._steps.merge_axes import MergeAxes
from ._steps.scale_axis import ScaleAxis
from ._steps.tile_axes import TileAxes

__version__ = "0.6.0"

__all__ = [
    "DefaultAxesWarning",
    "GraphClustering",
    "MergeAxes",
    "OrthogonalCP",
    "OrthogonalCPResult",
    "ScaleAxis",
    "TileAxes",
    "bounds",
    "datasets",
    "inspection",
    "metrics",
    "orthogonal_cp",
    "plotting",
]

_saved.register_old_modules()
