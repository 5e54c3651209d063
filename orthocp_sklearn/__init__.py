"""Orthogonal low-rank CP tensor approximation as a scikit-learn transformer."""

from . import _saved, bounds, datasets, inspection, metrics, plotting
from ._core.warnings import DefaultAxesWarning
from ._decomposition import OrthogonalCPResult, orthogonal_cp
from ._estimator import OrthogonalCP
from ._graph.estimator import GraphClustering
from ._steps.color_histograms import ColorHistograms
from ._steps.mask_outliers import MaskOutliers
from ._steps.merge_axes import MergeAxes
from ._steps.scale_axis import ScaleAxis
from ._steps.smooth_axes import SmoothAxes
from ._steps.tile_axes import TileAxes

__version__ = "0.7.0"

__all__ = [
    "ColorHistograms",
    "DefaultAxesWarning",
    "GraphClustering",
    "MaskOutliers",
    "MergeAxes",
    "OrthogonalCP",
    "OrthogonalCPResult",
    "ScaleAxis",
    "SmoothAxes",
    "TileAxes",
    "bounds",
    "datasets",
    "inspection",
    "metrics",
    "orthogonal_cp",
    "plotting",
]

_saved.register_old_modules()
