"""The paper's factor recovery: plain epsilon-ALS from each start on planted tensors."""

import warnings
from collections.abc import Iterator
from functools import partial

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from orthocp_sklearn import orthogonal_cp
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from ..harness import Experiment, Row, timed
from .figures import Panel, save_panels
from .starts import STARTS

TABLE_FITS = (*STARTS, "random", "A, default solver")
FIGURE_FITS = ("A", "B", "HOSVD", "random")
LOST = 0.1  # one unrelated column in ten adds 0.3 to 0.45 per mode to the error

# Mean errors in Tables 1 and 2 of arXiv:2012.14594, which calls HOSVD "Yang2020".
PUBLISHED = pd.DataFrame(
    {
        "A": [0.0140, 0.0125, 0.0186, 0.0030, 0.0214, 0.0129, 0.0276, 0.0029],
        "B": [0.0137, 0.0190, 0.0189, 0.0030, 0.0133, 0.0126, 0.0279, 0.0029],
        "C": [0.0218, 0.0197, 0.0114, 0.0030, 0.0209, 0.0132, 0.0280, 0.0029],
        "HOSVD": [0.0139, 0.0125, 0.0191, 0.0030, 0.0211, 0.0129, 0.0279, 0.0029],
        "random": [0.0291, 0.0285, 0.0193, 0.0108, 0.0706, 0.0369, 0.0361, 0.0194],
    },
    index=pd.MultiIndex.from_product([[3, 4], [60, 70, 80, 90]], names=["t", "n"]),
)


def measure(
    fits: tuple[str, ...], n: int, R: int, t: int, noise: float, limit: int, seed: int
) -> Iterator[Row]:
    """Fit one planted tensor in each of the named ways, in at most `limit` sweeps."""
    X, true = make_orthogonal_cp(
        (n,) * 4, R, n_orthogonal=t, noise=noise, random_state=1000 * n + seed
    )
    fit = partial(orthogonal_cp, X, R, n_orthogonal=t, random_state=seed)
    for name in fits:
        init = STARTS.get(name.split(",")[0], "random")
        start, start_seconds = timed(fit, init=init, max_iter=0)
        solver = "accelerated" if "default" in name else "als"
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result, seconds = timed(fit, init=start, solver=solver, max_iter=limit)
        yield {
            "fit": name,
            "weakest weight": true[0][-1],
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
            f"errors over {LOST}": ("error", lambda errors: (errors > LOST).sum()),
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
    noise_n, rank_n, ranks = 50, 100, [10, 40, 70, 100]
    if experiment.quick:
        sizes, rank, noises, noise_n, rank_n, ranks = [6], 3, [0.1, 1.0], 7, 8, [2, 4]

    def run(fits: tuple[str, ...], cases: list[Row], count: int) -> pd.DataFrame:
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)
            for case in cases
            for row in experiment.case(partial(measure, fits), **case, seed=seed)
        )

    usual = {"n": 0, "R": rank, "t": 4, "noise": 0.1, "limit": 2000}
    tables = run(
        TABLE_FITS, [usual | {"n": n, "t": t} for t in (3, 4) for n in sizes], 20
    )
    experiment.table("Published mean errors", PUBLISHED)
    experiment.table("The paper's two tables", summary(tables, ["t", "n"]))
    experiment.table("Pooled", summary(tables, []))
    weak = tables["weakest weight"] < 0.001
    tables["weakest weight"] = weak.map({True: "under 0.001", False: "0.001 or more"})
    experiment.table("By the weakest component", summary(tables, ["weakest weight"]))

    panels = []
    for key, values, fixed, count in [
        ("noise", noises, {"n": noise_n}, 50),
        # A sweep at n = 100 takes up to half a second.
        ("R", ranks, {"n": rank_n, "limit": 100}, 10),
    ]:
        cases = [usual | fixed | {key: value} for value in values]
        frame, title = run(FIGURE_FITS, cases, count), f"n = {fixed['n']}, t = 4"
        experiment.table(f"Against {key}, {title}", summary(frame, [key]))
        for average in ("mean", "median"):
            curves = frame.pivot_table("error", key, "fit", aggfunc=average)
            panels.append(Panel(title, f"{average} factor error", curves))
    save_panels(experiment.folder / "recovery.png", panels, 2)


if __name__ == "__main__":
    main()
