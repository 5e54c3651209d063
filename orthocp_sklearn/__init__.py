"""Orthogonal low-rank CP tensor approximation as a scikit-learn transformer."""

from . import bounds, datasets, inspection, metrics, plotting
from ._decomposition import OrthogonalCPResult, orthogonal_cp
from ._estimator import OrthogonalCP
from ._graph_clustering import GraphClustering
from ._merge_axes import MergeAxes
from ._scale_axis import ScaleAxis
from ._tile_axes import TileAxes
from ._warnings import DefaultAxesWarning

__version__ = "0.5.0"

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
