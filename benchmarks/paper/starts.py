"""The paper's comparison of starts: objective and time on Gaussian tensors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from orthocp_sklearn import orthogonal_cp

from ..harness import Experiment, Row, timed
from .figures import Panel, save_panels

STARTS = {
    "A": "svd",
    "B": "max_row",
    "C": "random_row",
    "D": "random_projection",
    "HOSVD": "hosvd",
}


def measure(models: list[tuple[int, int]], n: int, seed: int) -> Iterator[Row]:
    """Run every start for each (R, t) on one tensor."""
    X = np.random.default_rng([n, seed]).standard_normal((n,) * 4)
    for rank, t in models:
        for name, init in STARTS.items():
            options = {"init": init, "max_iter": 0, "random_state": seed}
            result, seconds = timed(orthogonal_cp, X, rank, n_orthogonal=t, **options)
            G = result.objective_history[0]
            yield {"R": rank, "t": t, "start": name, "G": G, "seconds": seconds}


def main() -> None:
    experiment = Experiment("starts", __doc__)
    sizes, rank, fixed_n = range(10, 101, 10), 10, 80
    ranks = [5, 10, 20, 30, 40, 50, 60, 70, 80]
    if experiment.quick:
        sizes, rank, fixed_n, ranks = range(4, 9, 2), 3, 6, [2, 3, 6]
    rows = []
    for n in sizes:
        models = [(rank, t) for t in (2, 3, 4)]
        models += [(other, 3) for other in ranks if n == fixed_n and other != rank]
        for seed in experiment.instances(50 if n <= 60 else 20):
            rows += experiment.case(partial(measure, models), n=n, seed=seed)

    frame = pd.DataFrame(rows)
    views = [
        (f"t = {t}, R = {rank}", "n", f"t == {t} and R == {rank}") for t in (2, 3, 4)
    ]
    views.append((f"t = 3, n = {fixed_n}", "R", f"t == 3 and n == {fixed_n}"))
    panels = []
    for value in ("G", "seconds"):
        for title, index, query in views:
            means = frame.query(query).pivot_table(value, index, "start")
            experiment.table(f"Mean {value}, {title}", means)
            panels.append(Panel(title, value, means, log=False))
    save_panels(experiment.folder / "starts.png", panels, 4)


if __name__ == "__main__":
    main()
