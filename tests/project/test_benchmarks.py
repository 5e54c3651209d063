import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.speed.manifold import Objective

from .. import literal
from ..helpers import normal

ROOT = Path(__file__).parents[2]
PAPER = ["ratios", "starts", "recovery", "clustering"]


def run_quick(name, out):
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick", "--out", out]
    subprocess.run(command, cwd=ROOT, check=True)
    return (out / f"{name.split('.')[-1]}-quick" / "report.md").read_text("utf-8")


@pytest.mark.parametrize(
    "name",
    [
        "speed",
        "speed.scaling",
        "tuning",
        "gaps",
        "recipes",
        "studies",
        *(f"paper.{name}" for name in PAPER),
    ],
)
def test_benchmark_runs_in_quick_mode(name, tmp_path):
    assert re.search(r"\| --- \|\n\|.*\d", run_quick(name, tmp_path))


def test_interrupted_experiment_redoes_only_what_is_missing(tmp_path):
    first = run_quick("paper.ratios", tmp_path)
    lost, *kept = sorted(tmp_path.glob("*/cases/*.json"))
    lost.unlink()
    written = [file.stat().st_mtime_ns for file in kept]
    assert run_quick("paper.ratios", tmp_path) == first
    assert [file.stat().st_mtime_ns for file in kept] == written


@pytest.mark.parametrize("split", [1, 2])
def test_pymanopt_is_given_the_true_objective_and_gradient(split):
    X = normal(4, 5, 3, 6)
    U = [normal(n, 2, seed=n) for n in X.shape]
    objective, w = Objective(X, split), literal.weights_of(X, U)
    assert objective.value(U) == pytest.approx(np.sum(w**2))
    for mode, found in enumerate(objective.gradient(U)):
        assert_allclose(found, 2 * w * literal.gradient(X, U, mode))
