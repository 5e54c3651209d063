"""The default fit beside other tensor libraries, and beside bare matrix products."""

from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pyttb
from numpy.typing import NDArray
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from ..harness import Row, spread, timed
from . import manifold
from .workloads import Bench

# Takes an array, a rank and a cap on the iterations, and returns a call that fits it.
Peer = Callable[[NDArray, int, int], Callable[[], Any]]


def _pyttb(X: NDArray, rank: int, iterations: int) -> Callable[[], Any]:
    tensor = pyttb.tensor(X)  # pyttb is not charged for its Fortran-ordered copy
    generator = np.random.default_rng(0)

    def fit() -> Any:
        # Its default start, but from a generator of our own.
        start = pyttb.ktensor([generator.random((n, rank)) for n in X.shape])
        model, *_ = pyttb.cp_als(
            tensor, rank, maxiters=iterations, init=start, printitn=0
        )
        return model.weights, model.factor_matrices

    return fit


def _tensorly(init: str, X: NDArray, rank: int, iterations: int) -> Callable[[], Any]:
    X, state = np.ascontiguousarray(X), np.random.RandomState(0)
    return partial(parafac, X, rank, iterations, init, random_state=state)


# Each with its default cap on the iterations.
PEERS: dict[str, tuple[Peer, int]] = {
    "pyttb": (_pyttb, 1000),
    "tensorly, random start": (partial(_tensorly, "random"), 100),
    "tensorly": (partial(_tensorly, "svd"), 100),
}


def cp_libraries(bench: Bench, workload: str, peer: str) -> Iterator[Row]:
    """`fit` with each side's defaults. The peer gets X or X.T, as it is faster on."""
    work, (prepare, cap) = bench.load(workload), PEERS[peer]
    tiny, model = work.X.size < 10**5, work.model()
    layouts = {"X": work.X, "X.T": work.X.T}
    trials = {name: prepare(A, work.rank, 2) for name, A in layouts.items()}
    X = layouts[bench.race(trials, 50 if tiny else 1).median().idxmin()]
    fit, fits = prepare(X, work.rank, cap), []
    calls = {"ours": partial(model.fit, work.X), "peer": lambda: fits.append(fit())}
    seconds = bench.race(calls, 100 if tiny else 5 if peer == "pyttb" else 1)
    norm = np.linalg.norm(X)
    yield {
        "our seconds": seconds.ours.median(),
        "its time over ours": spread(seconds.peer / seconds.ours),
        "our error": model.reconstruction_err_ / norm,
        "its error": np.median([np.linalg.norm(X - cp_to_tensor(f)) for f in fits])
        / norm,
    }


def riemannian(bench: Bench, workload: str) -> Iterator[Row]:
    """pymanopt's time, from our start to within 1e-3 of our G, over our whole fit's."""
    work = bench.load(workload)
    model, seconds = timed(work.model().fit, work.X)
    start, start_seconds = timed(work.plain, 0)
    level, row = model.objective_history_[-1] * (1 - 1e-3), {}
    for name in manifold.OPTIMISERS:
        objective = manifold.Objective(work.X, work.split)
        trace = manifold.climb(
            name, objective, start.factors_, work.modes, level, budget=12 * seconds
        )
        ratio = (start_seconds + trace[-1, 0]) / seconds
        row[name] = f"over {ratio:.1f}" if trace[-1, 1] < level else f"{ratio:.1f}"
    yield row


def bare_products(bench: Bench, workload: str) -> Iterator[Row]:
    """A plain sweep and `transform`, over their products in the faster order."""
    work, repeats = bench.load(workload), 6
    X, model = work.X, work.plain(1)
    matrix = X.reshape(prod(X.shape[: work.split]), -1)
    random = np.random.default_rng(0).random
    left, right = (random((work.rank, n)) for n in matrix.shape)

    def repeat(call: Callable[..., Any], *operands: NDArray) -> Callable[[], Any]:
        return lambda: [call(*operands).shape for _ in range(repeats)]

    calls = {
        "start": partial(work.plain, 1),
        "sweeps": partial(work.plain, 1 + repeats),
        "transform": repeat(model.transform, X),
        "right": repeat(np.matmul, right, matrix.T),
        "right, swapped": repeat(np.matmul, matrix, right.T),
        "left": repeat(np.matmul, left, matrix),
        "left, swapped": repeat(np.matmul, matrix.T, left.T),
    }
    seconds = bench.race(calls, 3)
    one, other = (
        seconds[seconds.filter(like=side).median().idxmin()]
        for side in ("right", "left")
    )
    yield {
        "sweep over two products": spread(
            (seconds.sweeps - seconds.start) / (one + other)
        ),
        "transform over one": spread(seconds["transform"] / one),
    }
