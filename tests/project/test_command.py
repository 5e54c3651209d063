import csv
import re
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import tifffile
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from orthocp_sklearn._cli import command
from orthocp_sklearn.datasets import load_images

from .test_cluster_images import save

OUTPUTS = ["clusters.png", "components.png", "labels.csv", "model.joblib"]


@pytest.fixture
def orthocp(tmp_path, monkeypatch, capsys):
    def run(line):
        command.main(line.split())
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    for number in range(6):
        folder, colour = [("red", (200, 0, 0)), ("blue", (0, 0, 200))][number % 2]
        save(tmp_path / "in" / folder / f"{number}.png", colour, number)
    return run


def rows_in(path):
    assert Path(path).read_bytes().startswith(b"\xef\xbb\xbffile,cluster,distance\r\n")
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {name: (int(k), float(d)) for name, k, d in list(csv.reader(file))[1:]}


@pytest.mark.parametrize("recipe", ["tiles", "turntable"])
def test_cluster_then_label(orthocp, tmp_path, recipe):
    printed = orthocp(f"cluster in --clusters 2 --recipe {recipe} --out a/b")
    assert re.search(
        r"accuracy +adjusted Rand index\nOrth.* 1.000 +1.000\nPCA .*1.000", printed
    )
    assert "trust" in printed
    assert sorted(path.name for path in Path("a/b").iterdir()) == OUTPUTS
    assert all(plt.imread(f"a/b/{name}").std() > 0 for name in OUTPUTS[:2])
    first, model = rows_in("a/b/labels.csv"), joblib.load("a/b/model.joblib")
    Z = model[:-1].transform(load_images("in", **model.load_images_options_).images)
    labels, distances = zip(*first.values(), strict=True)
    centres = model[-1].cluster_centers_[list(labels)]
    assert_allclose(distances, np.linalg.norm(Z - centres, axis=1), atol=1e-6)

    save(tmp_path / "new" / "José.png", (0, 0, 200), 9)
    save(tmp_path / "new" / "=same.png", (200, 0, 0), 0)
    orthocp("label a/b/model.joblib new")
    later = rows_in("labels.csv")
    assert later["José.png"][0] == first["blue/1.png"][0]
    assert later["./=same.png"] == pytest.approx(first["red/0.png"], abs=2e-6)


def test_dim_sixteen_bit_pictures_keep_their_signal_and_their_scale(orthocp):
    Path("dim").mkdir()
    for number in range(8):
        counts = np.random.default_rng(number).integers(140, 170, (16, 16), np.uint16)
        counts[:8] += np.uint16(200 * (number % 2))
        tifffile.imwrite(f"dim/{number}.tif", counts)
    for _ in range(2):  # the second run passes over the first one's pictures
        assert "8 images of shape (128, 128)," in orthocp(
            "cluster dim --clusters 2 --out dim"
        )
    first = rows_in("dim/labels.csv")
    assert [k == first["0.tif"][0] for k, _ in first.values()] == [True, False] * 4
    orthocp("label dim/model.joblib dim/2.tif")
    assert rows_in("labels.csv")["2.tif"] == pytest.approx(first["2.tif"], abs=2e-6)


def test_the_module_runs_on_the_digits(tmp_path):
    line = [sys.executable, "-m", "orthocp_sklearn", "cluster", "--out", tmp_path]
    printed = subprocess.check_output(line, text=True, cwd=Path(__file__).parents[2])
    assert re.search(
        r"1,797 images.*\n.*\nOrthogonalCP .* 0\.[6-9]\d\d +0\.[5-9]", printed
    )
    assert len(rows_in(tmp_path / "labels.csv")) == 1797


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("cluster in", "--clusters K"),
        ("cluster in --clusters 7", "at most 6"),
        ("cluster in --clusters two", "at least 1"),
        ("cluster in --clusters 2 --recipe best", "invalid choice"),
        ("cluster nowhere --clusters 2", "does not exist"),
        ("cluster bad --clusters 2", "bad/1.png.*bad/2.png"),
        ("cluster in --clusters 2 --out labels.csv", "not a folder"),
        ("label model.joblib in", "another folder"),
        ("label labels.csv in --out new", "Cannot open"),
        ("label other.joblib in --out new", "not written by"),
        ("label none.joblib in --out new", "not a file"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(orthocp, capsys, line, cause):
    Path("bad").mkdir()
    for name in [*OUTPUTS, "bad/1.png", "bad/2.png"]:
        Path(name).write_text("file,cluster,distance\n")
    joblib.dump([1], "other.joblib")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    with pytest.raises(SystemExit, match="2"):
        orthocp(line)
    assert re.fullmatch(f"orthocp[^\n]*{cause}[^\n]*\n", capsys.readouterr().err)
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_a_failure_while_writing_leaves_the_earlier_results(orthocp, monkeypatch):
    def disk_full(*arguments):
        raise OSError("No space left on device")

    orthocp("cluster in --clusters 2 --out out")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    monkeypatch.setattr(joblib, "dump", disk_full)
    with pytest.raises(SystemExit):
        orthocp("cluster in --clusters 3 --out out")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_dim_pictures_beside_ordinary_ones_are_refused(orthocp, capsys):
    tifffile.imwrite("in/dim.tif", np.arange(140, 396, dtype="u2").reshape(16, 16))
    with pytest.raises(SystemExit):
        orthocp("cluster in --clusters 2")
    assert "apart from pictures of 8 bits" in capsys.readouterr().err


def test_the_figures_of_other_runs_are_passed_over(orthocp):
    for run in "one", "two":
        assert "6 images" in orthocp(f"cluster in --clusters 2 --out in/{run}")
