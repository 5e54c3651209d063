"""Time a converged fit beside other libraries and bare matrix products."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from ..harness import Experiment, Row, spread
from . import default_fit, peers, streaming
from .workloads import Bench


def main() -> None:
    experiment = Experiment("speed", __doc__)
    bench = Bench(experiment)

    def run(function: Callable[..., Any], cases: list[Row]) -> pd.DataFrame:
        case = partial(experiment.case, partial(function, bench))
        return pd.DataFrame(row for arguments in cases for row in case(**arguments))

    def each(*names: str) -> list[Row]:
        return [{"workload": name} for name in names]

    def draws(counts: dict[str, int]) -> list[Row]:
        return [
            {"workload": name, "seed": seed}
            for name, count in counts.items()
            for seed in experiment.instances(count)[:count]
        ]

    def over_draws(frame: pd.DataFrame) -> pd.DataFrame:
        groups = frame.drop(columns="seed").groupby("workload", sort=False)
        return groups.agg(
            lambda x: spread(x) if is_numeric_dtype(x) else ", ".join(set(x))
        )

    images = {"coil": 3, "coil-height": 3}
    experiment.table("Other layouts", run(default_fit.layouts, each(*images)))
    experiment.table("With missing values", run(default_fit.with_missing, each("coil")))
    cases = [case | {"center": c} for case in each(*images) for c in (False, True)]
    experiment.table("In batches", run(streaming.in_batches, cases))
    experiment.table("Small batches", run(streaming.large_samples, [{}]))
    experiment.table("Ten times the batches", run(streaming.longer, [{}]))

    others = {"digits": 1, "kinetic": 1, "indian-pines": 1, "noise": 10, "tall": 1}
    fits = run(default_fit.uncompressed, draws(dict.fromkeys(images, 3) | others))
    mean = fits.groupby("workload")["G below theirs"].mean()
    experiment.table("Against ordinary sweeps", over_draws(fits).assign(mean=mean))

    cases = [
        case | {"peer": peer}
        for case in each("coil", "planted", "tall", "small")
        for peer in peers.PEERS
        # On the larger tensors, tensorly's default start alone takes up to a minute.
        if peer != "tensorly" or case["workload"] == "small"
    ]
    experiment.table("Against CP libraries", run(peers.cp_libraries, cases))
    experiment.table("pymanopt's time over ours", run(peers.riemannian, each("coil")))
    cases = each("coil", "planted")
    experiment.table("Against bare products", run(peers.bare_products, cases))
    experiment.table("In pipelines", run(default_fit.in_pipelines, [{}]))


if __name__ == "__main__":
    main()
