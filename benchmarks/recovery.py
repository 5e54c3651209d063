"""The paper's factor recovery: plain epsilon-ALS from each start on planted tensors."""

import warnings
from collections.abc import Iterator
from functools import partial

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from orthocp_sklearn import orthogonal_cp
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from .figures import Panel, save_panels
from .harness import Experiment, Row, timed
from .starts import STARTS

TABLE_FITS = (*STARTS, "random", "A, default solver")
FIGURE_FITS = ("A", "B", "HOSVD", "random")


def measure(
    fits: tuple[str, ...], n: int, R: int, t: int, noise: float, seed: int
) -> Iterator[Row]:
    """Fit one planted tensor in each of the named ways."""
    X, true = make_orthogonal_cp(
        (n,) * 4, R, n_orthogonal=t, noise=noise, random_state=1000 * n + seed
    )
    fit = partial(orthogonal_cp, X, R, n_orthogonal=t, random_state=seed)
    limit = 50 if n >= 100 else 2000  # a sweep at n = 100 takes up to half a second
    for name in fits:
        init = STARTS.get(name.split(",")[0], "random")
        start, start_seconds = timed(fit, init=init, max_iter=0)
        solver = "accelerated" if "default" in name else "als"
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result, seconds = timed(fit, init=start, solver=solver, max_iter=limit)
        yield {
            "fit": name,
            "start error": factor_error(true, start),
            "error": factor_error(true, result),
            "sweeps": result.n_iter,
            "start seconds": start_seconds,
            "seconds": start_seconds + seconds,
            "unconverged": not result.converged,
        }


def summary(frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Give medians beside means: a few weak components dominate the mean."""
    return frame.groupby([*keys, "fit"], sort=False).agg(
        **{
            "instances": ("error", "size"),
            "mean error": ("error", "mean"),
            "median error": ("error", "median"),
            "mean at start": ("start error", "mean"),
            "median at start": ("start error", "median"),
            "mean sweeps": ("sweeps", "mean"),
            "median sweeps": ("sweeps", "median"),
            "mean seconds": ("seconds", "mean"),
            "of which start": ("start seconds", "mean"),
            "unconverged": ("unconverged", "sum"),
        }
    )


def main() -> None:
    experiment = Experiment("recovery", __doc__)
    sizes, rank, noises = [60, 70, 80, 90], 10, [0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
    noise_n, rank_n, ranks = 50, 100, [10, 50, 100]
    if experiment.quick:
        sizes, rank, noises, noise_n, rank_n, ranks = [6], 3, [0.1, 1.0], 7, 8, [2, 4]

    def run(fits: tuple[str, ...], cases: list[Row], count: int) -> pd.DataFrame:
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)
            for case in cases
            for row in experiment.case(partial(measure, fits), **case, seed=seed)
        )

    usual = {"n": 0, "R": rank, "t": 4, "noise": 0.1}
    tables = run(
        TABLE_FITS, [usual | {"n": n, "t": t} for t in (3, 4) for n in sizes], 10
    )
    experiment.table("The paper's two tables", summary(tables, ["t", "n"]))
    experiment.table("Pooled over n", summary(tables, ["t"]))
    panels = []
    for key, n, values, count in [
        ("noise", noise_n, noises, 10),
        ("R", rank_n, ranks, 1),
    ]:
        cases = [usual | {"n": n, key: value} for value in values]
        frame = run(FIGURE_FITS, cases, count)
        experiment.table(f"Against {key}, n = {n}", summary(frame, [key]))
        for average in ("mean", "median"):
            curves = frame.pivot_table("error", key, "fit", aggfunc=average)
            panels.append(Panel(f"n = {n}, t = 4", f"{average} factor error", curves))
    save_panels(experiment.folder / "recovery.png", panels, 2)


if __name__ == "__main__":
    main()
