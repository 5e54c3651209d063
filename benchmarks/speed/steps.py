"""The time and the memory of `SmoothAxes` and `ColorHistograms`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from orthocp_sklearn import ColorHistograms, OrthogonalCP, SmoothAxes, TileAxes
from orthocp_sklearn.datasets import load_coil100

from ..harness import Experiment, Row, timed, traced
from ..images import to_grey
from .workloads import Bench


def smoothing(bench: Bench, dtype: str, noise: float, missing: float) -> Iterator[Row]:
    """`fit_transform` of 1,000 grey images, beside the model's fit of them in tiles."""
    generator = np.random.default_rng(0)
    X = to_grey(bench.images.pick(1000)[0])
    X += noise * generator.standard_normal(X.shape)
    X[generator.random(X.shape) < missing] = np.nan
    X = X.clip(0, 255).astype(dtype) if dtype == "uint8" else X.astype(dtype)
    step, tiles = SmoothAxes((1, 2)), TileAxes().transform(X)
    model = OrthogonalCP(bench.images.rank, center=True, orthogonal_modes="auto")
    calls = {
        "step": partial(step.fit_transform, X),
        "tenth": partial(step.fit_transform, X[::10].copy()),
        "model": partial(model.fit, tiles),
    }
    seconds, (result, peak) = (
        bench.race(calls, 2 if missing else 5),
        traced(calls["step"]),
    )
    yield {
        "bandwidth": step.bandwidth_,
        "time over the model's": (seconds.step / seconds.model).median(),
        "time over a tenth's": (seconds.step / seconds.tenth).median(),
        "memory over the output's": peak / result.nbytes,
    }


def long_series(bench: Bench, length: int) -> Iterator[Row]:
    """20 samples of 3 channels with 30% missing, and the same ten times as long."""

    def smooth(n: int) -> partial:
        generator = np.random.default_rng(0)
        X = generator.standard_normal((20, 3, n))
        X += generator.standard_normal(X.shape).cumsum(axis=2) / 10
        X[generator.random(X.shape) < 0.3] = np.nan
        return partial(SmoothAxes((2,)).fit_transform, X)

    calls = {"short": smooth(length), "long": smooth(10 * length)}
    seconds = bench.race(calls, 3)
    yield {
        "seconds": seconds.long.median(),
        "time over a tenth's": (seconds.long / seconds.short).median(),
        "memory over a tenth's": traced(calls["long"])[1] / traced(calls["short"])[1],
    }


def histograms(bench: Bench, path: str | None) -> Iterator[Row]:
    """All of COIL-100, beside the time of decoding it."""
    X, step = bench.images.library()[0], ColorHistograms()
    decoding = (
        np.nan if bench.quick or not path else timed(load_coil100, path, color=True)[1]
    )
    seconds, (result, peak) = (
        timed(step.transform, X)[1],
        traced(partial(step.transform, X)),
    )
    yield {
        "time over decoding's": seconds / decoding,
        "MiB beyond the output": (peak - result.nbytes) / 2**20,
    }


def main() -> None:
    experiment = Experiment("steps", __doc__)
    bench = Bench(experiment)
    cells = [
        ("uint8", 0, 0),
        ("uint8", 60, 0),
        ("float32", 255, 0),
        ("float64", 255, 0),
        ("float32", 0, 0.5),
    ]
    rows = [
        row
        for dtype, noise, missing in cells[-1 if experiment.quick else 0 :]
        for row in experiment.case(
            partial(smoothing, bench), dtype=dtype, noise=noise, missing=missing
        )
    ]
    experiment.table("SmoothAxes", pd.DataFrame(rows))
    case = partial(experiment.case, partial(long_series, bench))
    lengths = (20,) if experiment.quick else (800, 8000)
    rows = [row for length in lengths for row in case(length=length)]
    experiment.table("A series ten times as long", pd.DataFrame(rows))
    rows = experiment.case(partial(histograms, bench, experiment.coil))
    experiment.table("ColorHistograms", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
