"""Check each choice of axes on four studies, and time `from_table`."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import from_table
from orthocp_sklearn.inspection import stability

from .harness import Experiment, Row, in_turn, traced

STUDIES = ("suez2018", "farmm", "shao2019", "covid_mgh")


def load(experiment: Experiment, study: str) -> tuple[NDArray, NDArray, list[str]]:
    if experiment.quick:
        X = load_covid19_serology().tensor[::10].transpose(0, 2, 1)
        return X, np.arange(len(X)) % 2, ["sample", "receptor", "antigen"]
    data = experiment.study(study)
    return data["X"].astype(float), data["y"], data["dims"].tolist()


def each_choice(experiment: Experiment, study: str, R: int) -> Iterator[Row]:
    """A row for each set of feature axes that are long enough to be orthonormal."""
    X, _, dims = load(experiment, study)
    n_splits = 1 if experiment.quick else 5
    long = [mode for mode in range(1, X.ndim) if X.shape[mode] >= R]
    for count in range(1, len(long) + 1):
        for modes in itertools.combinations(long, count):
            model = OrthogonalCP(R, orthogonal_modes=modes, center=True)
            cosines = np.median(
                stability(model, X, n_splits=n_splits, random_state=0), 0
            )
            yield {
                "orthonormal": ", ".join(dims[mode] for mode in modes),
                "default": count == len(long),
                "explained": model.fit(X).explained_variance_ratio_.sum(),
                "stability of the first": cosines[0],
                "median stability": np.median(cosines),
            }


def past_the_visits(experiment: Experiment, study: str) -> Iterator[Row]:
    """The default axes, at the ranks around the length of the last axis."""
    X = load(experiment, study)[0]
    for more in -1, 0, 1:
        model = OrthogonalCP(X.shape[-1] + more, center=True).fit(X)
        share = model.explained_variance_ratio_.sum()
        yield {
            "R": model.n_components_,
            "axes": str(model.orthogonal_modes_),
            "explained": share,
        }


def long_tables(n_rows: int) -> Iterator[Row]:
    """Shuffled rows for 1,000 taxa at 10 visits, with text labels; then ten times."""

    def table(count: int) -> pd.DataFrame:
        generator = np.random.default_rng(0)
        rows = generator.permutation(count)
        labels = {
            "person": rows // 10_000,
            "taxon": rows // 10 % 1000,
            "visit": rows % 10,
        }
        columns = {
            name: np.array([f"{name} {n}" for n in range(codes.max() + 1)], object)[
                codes
            ]
            for name, codes in labels.items()
        }
        return pd.DataFrame(columns | {"level": generator.random(count)})

    convert = partial(
        from_table, sample="person", axes=["taxon", "visit"], value="level"
    )
    calls = {
        str(count): partial(convert, table(count)) for count in (n_rows, 10 * n_rows)
    }
    seconds = in_turn(calls, 3).median()
    for count, call in calls.items():
        yield {
            "rows": count,
            "seconds": seconds[count],
            "peak MiB": traced(call)[1] / 2**20,
        }


def main() -> None:
    experiment = Experiment("studies", __doc__)
    studies, ranks = (["stand-in"], [2]) if experiment.quick else (STUDIES, [3, 6])
    case = partial(experiment.case, partial(each_choice, experiment))
    fits = pd.DataFrame(
        row for s in studies for R in ranks for row in case(study=s, R=R)
    )
    experiment.table("Each choice of axes", fits)
    case = partial(experiment.case, partial(past_the_visits, experiment))
    rows = pd.DataFrame(row for study in studies for row in case(study=study))
    experiment.table("A rank above the number of visits", rows)
    rows = experiment.case(long_tables, n_rows=10**4 if experiment.quick else 10**6)
    experiment.table("from_table", pd.DataFrame(rows).drop(columns="n_rows"))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
