"""What `orthogonal_modes="auto"` loses and costs, and the cost of the warning."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.datasets import load_digits
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic

from orthocp_sklearn import DefaultAxesWarning, OrthogonalCP, TileAxes
from orthocp_sklearn._solver import fit

from ..harness import Experiment, Row, timed
from ..images import resized, to_grey
from .grid import STUDIES
from .workloads import Bench

BUNDLED = {
    "digits": lambda: load_digits().images,
    "serology": lambda: load_covid19_serology().tensor,
    "kinetic": lambda: load_kinetic().tensor,
    "indian-pines": lambda: load_indian_pines().tensor,
}
IMAGES = {
    "grey": to_grey,
    "grey, transposed": lambda X: np.ascontiguousarray(to_grey(X, np.uint8).mT),
    "colour": lambda X: X,
    "grey tiles": lambda X: TileAxes().transform(to_grey(X, np.uint8)),
    "colour tiles": lambda X: TileAxes().transform(X),
    "28 x 28": lambda X: to_grey(resized(X, 28), np.uint8),
}


def load(bench: Bench, study: Any, data: str) -> NDArray:
    if data in IMAGES:
        return IMAGES[data](bench.images.pick(800)[0])
    return BUNDLED[data]() if data in BUNDLED else study(data)["X"]


def compare(bench: Bench, study: Any, data: str, R: int) -> Iterator[Row]:
    """Fit "auto", each axis by name, and the plain call. Skip if there is no choice."""
    X = load(bench, study, data)
    auto = OrthogonalCP(R, center=True, orthogonal_modes="auto")
    named = {
        (mode,): clone(auto).set_params(orthogonal_modes=(mode,))
        for mode in range(1, X.ndim)
        if X.shape[mode] >= R
    }
    if len(named) < 2:
        return
    # With missing values each fit has its own G, so compare the observed entries.
    explained = [
        m.fit(X).explained_variance_ratio_.sum() for m in (auto, *named.values())
    ]
    calls = {
        "auto": partial(auto.fit, X),
        "named": partial(named[auto.orthogonal_modes_].fit, X),
    }
    seconds = bench.race(calls, 21 if X.size < 10**6 else 5)
    yield {
        "chose": auto.orthogonal_modes_[0],
        "below the best": 1 - explained[0] / max(explained[1:]),
        "time over named": (seconds.auto / seconds.named).median(),
        **plain_call(X, R),
    }


def plain_call(X: NDArray, R: int) -> Row:
    """Time the check inside the fit, where the noise of the whole cannot hide it."""
    check, spent = fit.compare_axes, []

    def timing(*arguments: Any) -> Any:
        gained, seconds = timed(check, *arguments)
        spent.append(seconds)
        return gained

    fit.compare_axes = timing
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            totals = [timed(OrthogonalCP(R).fit, X)[1] for _ in range(3)]
    finally:
        fit.compare_axes = check
    return {
        "warns": any(w.category is DefaultAxesWarning for w in caught),
        "check's part": np.median(np.divide(spent, totals)),
    }


def main() -> None:
    experiment = Experiment("axes", __doc__)
    case = partial(
        experiment.case, partial(compare, Bench(experiment), experiment.study)
    )
    cases = [(data, R) for data in (*BUNDLED, *STUDIES) for R in (2, 4, 8)]
    cases += [(data, R) for data in IMAGES for R in (10, 25, 60)]
    cases = cases[:1] if experiment.quick else cases
    table = pd.DataFrame(row for data, R in cases for row in case(data=data, R=R))
    experiment.table("Each data set", table)
    measures = table[["below the best", "time over named", "check's part"]]
    experiment.table(
        "In all", measures.agg(["median", "max"]).rename_axis("of the sets")
    )


if __name__ == "__main__":
    main()
