"""The Pipelines that cluster images. They hold only ordinary steps.

A recipe's first two steps reduce each image to R scores. `later_steps` follow.
"""

from collections.abc import Sequence
from math import isqrt, prod

import numpy as np
from sklearn.cluster import KMeans
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, add_dummy_feature

from .._core.aliases import Array, Shape
from .._estimator import OrthogonalCP
from .._graph.estimator import GraphClustering
from .._steps.color_histograms import ColorHistograms, palette
from .._steps.merge_axes import MergeAxes
from .._steps.tile_axes import TileAxes

# These were chosen on COIL-100's odd-numbered objects and on half of the digits.
_RANK = 30
# Up to this rank, two components for each cluster do better than one.
_COLOUR_RANK = 100
_WHITEN = 0.5
_KMEANS_STARTS = 10


def tiles(
    shape: Shape, rank: int | None = None, tile: Sequence[int] | None = None
) -> Pipeline:
    """Cut each channel into tiles, and make the axis of the tiles orthonormal."""
    step = TileAxes(None if tile is None else (*tile, 1)[: len(shape) - 1])
    n_tiles = step._new_shape(shape[1:])[0]
    rank = rank or max(min(_RANK, n_tiles // 2, shape[0] - 1), 1)
    _check_rank(rank, shape[0], n_tiles, "tiles")
    model = OrthogonalCP(rank, orthogonal_modes=(1,), center=True, whiten=_WHITEN)
    return make_pipeline(step, model)


def colors(
    shape: Shape, rank: int | None = None, n_clusters: int | None = None
) -> Pipeline:
    """Count the colours in each quarter, and make the colours' axis orthonormal."""
    if len(shape) < 4:
        raise ValueError("These images are grey, so leave out --recipe colors.")
    step = ColorHistograms(tuple(min(2, length) for length in shape[1:3]))
    n_colours = len(palette(step))
    # With no number given, a set of N images is taken to have the root of N clusters.
    suited = max(
        _RANK, min(2 * (n_clusters or isqrt(shape[0])), _COLOUR_RANK), n_clusters or 0
    )
    rank = rank or max(min(suited, shape[0] // 2, n_colours), 1)
    _check_rank(rank, shape[0], n_colours, "colours")
    model = OrthogonalCP(rank, orthogonal_modes=(2,), center=True, whiten=_WHITEN)
    return make_pipeline(step, model)


def turntable(shape: Shape, rank: int | None = None) -> Pipeline:
    """Make the height orthonormal, with any colours merged into it, and only start."""
    merge = MergeAxes((1, 3) if len(shape) == 4 else (1,))
    n_rows = shape[1] * prod(shape[3:])
    rank = rank or max(min(_RANK, n_rows, shape[0] - 1), 1)
    _check_rank(rank, shape[0], n_rows, "rows in all channels")
    model = OrthogonalCP(rank, n_orthogonal=1, center=True, whiten=_WHITEN, max_iter=0)
    return make_pipeline(merge, model)


def _check_rank(rank: int, n_images: int, length: int, unit: str) -> None:
    if rank > (most := min(length, n_images)):
        raise ValueError(
            f"--rank can be at most {most}, for {n_images} images of {length} {unit}. "
            f"Pass --rank {most}, or leave it out."
        )


def later_steps(
    scores: Array,
    method: str,
    n_clusters: int | None,
    seed: int = 0,
    pixels: bool = True,
) -> Pipeline:
    """Give each image's scores unit length, and cluster them.

    Unit length alone would discard brightness, which is all that some images differ
    in. So for the graph, a constant score of the typical length is added first, if the
    scores are those of `pixels`. Histograms show brightness in any case.
    """
    if method == "kmeans":
        kmeans = KMeans(n_clusters, n_init=_KMEANS_STARTS, random_state=seed)
        return make_pipeline(Normalizer(), kmeans)
    if not pixels:
        return make_pipeline(Normalizer(), GraphClustering(n_clusters))
    length = float(np.linalg.norm(scores) / np.sqrt(len(scores)))
    constant = FunctionTransformer(add_dummy_feature, kw_args={"value": length})
    return make_pipeline(constant, Normalizer(), GraphClustering(n_clusters))
