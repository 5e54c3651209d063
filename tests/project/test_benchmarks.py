import re
import sys
from importlib import import_module

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from benchmarks.speed.manifold import Objective

from .. import literal
from ..helpers import normal

PAPER = ["ratios", "starts", "recovery", "clustering"]


@pytest.fixture
def run_quick(tmp_path, monkeypatch):
    def run(name):
        module = "speed.__main__" if name == "speed" else name
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        import_module(f"benchmarks.{module}").main()
        return (tmp_path / f"{name.split('.')[-1]}-quick/report.md").read_text("utf-8")

    yield run
    plt.close("all")


# The peers warn, and so do fits that a benchmark stops early on purpose.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "speed",
        "speed.axes",
        "speed.command",
        "speed.grid",
        "speed.scaling",
        "speed.steps",
        "speed.transform",
        "colors",
        "evidence",
        "layouts",
        "outliers",
        "tuning",
        "missing",
        "graph",
        "recipes",
        "studies",
        "versus_pca",
        *(f"paper.{name}" for name in PAPER),
    ],
)
def test_benchmark_runs_in_quick_mode(name, run_quick):
    assert re.search(r"\| --- \|\n\|.*\d", run_quick(name))


def test_interrupted_experiment_redoes_only_what_is_missing(tmp_path, run_quick):
    first = run_quick("paper.ratios")
    lost, *kept = sorted(tmp_path.glob("*/cases/*.json"))
    lost.unlink()
    written = [file.stat().st_mtime_ns for file in kept]
    assert run_quick("paper.ratios") == first
    assert [file.stat().st_mtime_ns for file in kept] == written


@pytest.mark.parametrize("split", [1, 2])
def test_pymanopt_is_given_the_true_objective_and_gradient(split):
    X = normal(4, 5, 3, 6)
    U = [normal(n, 2, seed=n) for n in X.shape]
    objective, w = Objective(X, split), literal.weights_of(X, U)
    assert objective.value(U) == pytest.approx(np.sum(w**2))
    for mode, found in enumerate(objective.gradient(U)):
        assert_allclose(found, 2 * w * literal.gradient(X, U, mode))
