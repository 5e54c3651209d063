"""Time `transform` of new images through a whole Pipeline, beside PCA's."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import gmean
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, TileAxes

from ..harness import Experiment, Row
from ..images import resized, to_grey
from .workloads import Bench

SIZES = (32, False), (64, True), (128, False), (128, True)  # the side, and if in colour
BATCHES = 1, 10, 100, 1000


def as_rows(X: NDArray, single: bool) -> NDArray:
    flat = X.reshape(len(X), -1)
    return flat.astype(np.float32, copy=False) if single else flat


def batches(bench: Bench, side: int, colour: bool, dtype: str, R: int) -> Iterator[Row]:
    """Each contender is a Pipeline that was fitted to 1,000 images of that dtype.

    The tuned PCA gets its rows in float32, unless they are float64.
    """
    X = bench.images.pick(1000)[0]
    X = X if bench.quick else resized(X, side)
    X = X.astype(dtype) if colour else to_grey(X, dtype)
    rank, single = min(R, 2) if bench.quick else R, dtype != "float64"
    model = OrthogonalCP(rank, center=True, orthogonal_modes="auto")
    ours = make_pipeline(TileAxes(), model).fit(X)
    pca = partial(PCA, rank, iterated_power=0, random_state=0)
    plain = make_pipeline(pca()).fit(as_rows(X, False))
    tuned = make_pipeline(pca()).fit(as_rows(X, single))

    def race(batch: NDArray) -> pd.Series:
        calls = {
            "ours": lambda: ours.transform(batch),
            "plain": lambda: plain.transform(as_rows(batch, False)),
            "tuned": lambda: tuned.transform(as_rows(batch, single)),
        }
        if len(batch) < 100:
            return bench.race(calls, 101).median()
        # The pause between few rounds lets the other's idle threads stop spinning.
        return bench.race(calls, 5).median()

    for size in BATCHES:
        seconds = race(X[:size])
        yield {
            "batch": size,
            "our ms": 1000 * seconds.ours,
            "PCA": seconds.plain / seconds.ours,
            "tuned PCA": seconds.tuned / seconds.ours,
        }


def main() -> None:
    experiment = Experiment("transform", __doc__)
    case = partial(experiment.case, partial(batches, Bench(experiment)))
    cells = [(*size, "uint8", R) for size in SIZES for R in (10, 30)]
    cells += [(*size, dtype, 30) for size in SIZES[1:3] for dtype in ("f4", "float64")]
    table = pd.DataFrame(
        row
        for side, colour, dtype, R in cells[: 1 if experiment.quick else None]
        for row in case(side=side, colour=colour, dtype=dtype, R=R)
    )
    experiment.table("PCA's time over ours", table)
    kinds = table.assign(images=np.where(table.batch == 1, "one", "10 to 1,000"))
    summary = kinds.groupby(["dtype", "images"], sort=False)[["PCA", "tuned PCA"]]
    summary = summary.agg([gmean, "median", "min"])
    experiment.table("In all", summary.set_axis(map(" ".join, summary), axis=1))


if __name__ == "__main__":
    main()
