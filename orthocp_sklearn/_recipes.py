"""The Pipelines that cluster pictures. They hold only ordinary steps."""

from collections.abc import Sequence
from math import ceil, prod
from typing import Any

from sklearn.cluster import KMeans
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import Normalizer

from ._estimator import OrthogonalCP
from ._linalg import Shape
from ._merge_axes import MergeAxes
from ._tile_axes import TileAxes

# These were chosen in `benchmarks.recipes`, on half of its data.
_RANK = 30
_TILES_A_SIDE = 16
_WHITEN = 0.5
_KMEANS_STARTS = 10


def tiles(
    shape: Shape,
    n_clusters: int,
    seed: int = 0,
    tile: Sequence[int] | None = None,
    rank: int | None = None,
) -> Pipeline:
    """Cut each channel into tiles, and make the axis of the tiles orthonormal."""
    if tile is None:
        tile = [ceil(side / _TILES_A_SIDE) for side in shape[1:3]]
        tile = [1, 2] if prod(tile) == 1 else tile  # one pixel a tile would be PCA
    tile = (*tile, 1)[: len(shape) - 1]
    n_tiles = prod(ceil(n / side) for n, side in zip(shape[1:], tile, strict=True))
    rank = rank or max(min(_RANK, n_tiles // 2, shape[0] - 1), 1)
    if rank > (most := min(n_tiles, shape[0])):
        raise ValueError(
            f"--rank can be at most {most}, for {shape[0]} images of {n_tiles} tiles."
        )
    model = OrthogonalCP(rank, orthogonal_modes=(1,), center=True, whiten=_WHITEN)
    return make_pipeline(TileAxes(tile), model, *later_steps(n_clusters, seed))


def turntable(shape: Shape, n_clusters: int, seed: int = 0) -> Pipeline:
    """Make the height orthonormal, with any colours merged into it, and only start."""
    merge = MergeAxes((1, 3) if len(shape) == 4 else (1,))
    rank = max(min(_RANK, shape[1] * prod(shape[3:]), shape[0] - 1), 1)
    model = OrthogonalCP(rank, n_orthogonal=1, center=True, whiten=_WHITEN, max_iter=0)
    return make_pipeline(merge, model, *later_steps(n_clusters, seed))


def later_steps(n_clusters: int, seed: int) -> list[Any]:
    """Give each picture's coordinates unit length, and cluster them."""
    return [Normalizer(), KMeans(n_clusters, n_init=_KMEANS_STARTS, random_state=seed)]
