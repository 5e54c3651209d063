"""The paper's real against theoretical approximation ratios, on Gaussian tensors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from orthocp_sklearn import orthogonal_cp
from orthocp_sklearn.bounds import guaranteed_ratio

from ..harness import Experiment, Row
from .figures import Panel, save_panels

MODES = (0, 1, 2, 3)


def measure(ranks: list[int], n: int, seed: int) -> Iterator[Row]:
    """Run Procedure A with t = 4, and retrace its steps from the factors it returns.

    The v and M of the paper's two lemmas are not public, so they are rebuilt here.
    """
    X = np.random.default_rng([n, seed]).standard_normal((n,) * 4)
    matrix = X.reshape(-1, n)
    energies = np.cumsum(np.linalg.eigvalsh(matrix.T @ matrix)[::-1])
    for rank in ranks:
        result = orthogonal_cp(X, rank, orthogonal_modes=MODES, max_iter=0)
        row = {"R": rank, "whole": result.objective_history[0] / energies[rank - 1]}
        B = result.factors[3].T @ matrix.T
        for j in (3, 2):  # the paper's mode numbers, from 1
            U, transposed = result.factors[j - 1].T, B.reshape(rank, -1, n)
            squares, vectors = np.linalg.eigh(transposed.mT @ transposed)
            kept, cosines = squares[:, -1], np.vecdot(U, vectors[:, :, -1])
            row[f"split, j={j}"] = np.mean(kept / squares.sum(axis=1))
            row[f"gather, j={j}"] = kept @ cosines**2 / kept.sum()
            B = transposed @ U[:, :, None]
        row["gather, j=1"] = result.objective_history[0] / np.sum(B**2)
        yield row | {"theory": guaranteed_ratio(X.shape, rank, MODES)}


def main() -> None:
    experiment = Experiment("ratios", __doc__)
    step = 2 if experiment.quick else 10
    sizes = list(range(step, (4 if experiment.quick else 10) * step + 1, step))
    rows = [
        row
        for n in sizes
        for seed in experiment.instances(50)
        for row in experiment.case(
            partial(measure, sizes if n == sizes[-1] else [step]), n=n, seed=seed
        )
    ]
    frame = pd.DataFrame(rows).drop(columns="seed")
    by_n = frame[step == frame.R].drop(columns="R").groupby("n").mean()
    by_rank = frame[frame.n == sizes[-1]].drop(columns="n").groupby("R").mean()
    fixed_rank, fixed_n = f"R = {step}", f"n = {sizes[-1]}"
    experiment.table(f"Mean ratios, {fixed_rank}", by_n)
    experiment.table(f"Mean ratios, {fixed_n}", by_rank)

    split = by_n.filter(like="split").assign(**{"theory: 1/n": 1 / by_n.index})
    gather = by_rank.filter(like="gather").assign(**{"theory: 1/R": 1 / by_rank.index})
    whole = by_rank[["whole", "theory"]].assign(**{"theory without R": sizes[-1] ** -2})
    panels = [
        Panel(f"Splitting step, {fixed_rank}", "‖v‖² / ‖M‖²", split),
        Panel(f"Gathering step, {fixed_n}", "Σ (u·v)² / ‖V‖²", gather),
        Panel(f"Whole start, {fixed_rank}", "G / Σ λ²", by_n[["whole", "theory"]]),
        Panel(f"Whole start, {fixed_n}", "G / Σ λ²", whole),
    ]
    save_panels(experiment.folder / "ratios.png", panels, 2)


if __name__ == "__main__":
    main()
