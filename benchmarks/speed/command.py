"""The time and memory of `orthocp cluster`, and of `GraphClustering` on many samples.

Each run has a process of its own, so the peak is all that it held. This needs Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import pandas as pd

from ..harness import Experiment, Row, spread

GRAPH = """
from sklearn.datasets import make_blobs
from orthocp_sklearn import GraphClustering
X, _ = make_blobs({n}, 30, centers={centres}, random_state=0)
GraphClustering().fit(X)
"""


def measured(*arguments: str) -> Row:
    """Run Python with these arguments."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed.")
    return {"seconds": time.perf_counter() - start, "peak MiB": usage.ru_maxrss / 1024}


def command(arguments: list[str], method: str, recipe: str, seed: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as out:
        flags = "--method", method, "--recipe", recipe, "--out", out
        yield measured("-m", "orthocp_sklearn", "cluster", *arguments, *flags)


def graph(n: int, centres: int, seed: int) -> Iterator[Row]:
    yield measured("-c", GRAPH.format(n=n, centres=centres))


def main() -> None:
    experiment = Experiment("command", __doc__)
    if not (experiment.quick or experiment.coil):
        raise SystemExit("Give COIL-100's path with --coil or COIL100_DIR.")
    arguments = [] if experiment.quick else [experiment.coil, "--clusters", "100"]
    methods = [
        {"method": m, "recipe": r}
        for m in ("graph", "kmeans")
        for r in ("tiles", "colors")
    ]
    sizes = [{"n": n, "centres": k} for n in (7_200, 72_000) for k in (1, 1000)]
    if experiment.quick:
        methods, sizes = methods[:1], [{"n": 100, "centres": 2}]
    for title, function, cases in [
        ("The command", partial(command, arguments), methods),
        ("GraphClustering on Gaussian blobs in 30 dimensions", graph, sizes),
    ]:
        runs = pd.DataFrame(
            row
            for seed in range(1 if experiment.quick else 3)
            for case in cases
            for row in experiment.case(function, **case, seed=seed)
        )
        table = runs.drop(columns="seed").groupby(list(cases[0])).agg(spread)
        experiment.table(title, table)


if __name__ == "__main__":
    main()
