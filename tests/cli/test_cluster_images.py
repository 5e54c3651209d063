"""The example script keeps the flags and outputs that it was released with."""

import csv
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from PIL import Image

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "cluster_images.py"
ODD_NAMES = ["=1+1.png", 'a,"b" $c$.png', "7é.png", "007"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cluster_images", *map(str, arguments)])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def save(path, colour, number):
    """Save a noisy image of one colour, whose size depends on its number."""
    noise = np.random.default_rng(number).integers(0, 40, (20 + number, 30, 3))
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((noise + colour).astype(np.uint8)).save(path, "PNG")


def labels_in(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["file", "cluster"]
    return dict(rows)


@pytest.mark.parametrize("packed", [False, True])
def test_subfolders_are_clustered_and_compared_with_pca(command, tmp_path, packed):
    for number in range(6):
        folder, colour = [("red", (200, 0, 0)), ("blue", (0, 0, 200))][number % 2]
        save(tmp_path / "in" / folder / f"{number}.png", colour, number)
    path = shutil.make_archive("in", "zip", "in") if packed else "in"
    printed = command(path, "--clusters", 2)
    assert re.search(
        r"OrthogonalCP \+ KMeans +0\.000 .*\nPCA \+ KMeans +0\.000", printed
    )
    labels = labels_in("labels.csv")
    assert len(labels) == 6
    assert labels["red/0.png"] == labels["red/4.png"] != labels["blue/1.png"]
    assert plt.imread("clusters.png").std() > 0


def test_names_stay_text_and_a_second_run_passes_over_the_first(command, tmp_path):
    for number, name in enumerate(ODD_NAMES):
        save(tmp_path / name, 60 * number, number)
    for _ in range(2):
        printed = command(
            ".", "--clusters", 2, "--size", 12, 8, "--tile", 3, 2, "--rank", 2
        )
        assert "4 images of shape (12, 8, 3), in tiles of (3, 2, 1): R = 2" in printed
        assert "PCA" not in printed
        assert set(labels_in("labels.csv")) == {"./=1+1.png", "./007", *ODD_NAMES[1:3]}


def test_coil_is_drawn_from_without_a_number_of_clusters(command, tmp_path):
    for number in range(6):
        save(
            tmp_path / f"coil-100/obj{1 + number // 3}__{5 * number}.png",
            30 * number,
            0,
        )
    assert "Mean of 2 runs" in command("coil-100", "--draws", 2, "--picture", "c.png")
    assert plt.imread("c.png").std() > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in", "add --clusters K"),
        ("in --clusters 3", "at most 2, the number of images"),
        ("in --clusters 2 --rank 9", "--rank can be at most 2"),
        ("in --clusters 2 --size 9999999 9999999", "smaller --size H W"),
        ("in --clusters 0", "at least 1"),
        ("nowhere --clusters 2", "does not exist"),
        ("in --clusters 2 --out in", "not from this program"),
    ],
)
def test_mistakes_get_one_clear_message(command, tmp_path, capsys, arguments, cause):
    for number in range(2):
        save(tmp_path / "in" / f"{number}.png", 0, number)
    (theirs := tmp_path / "in" / "labels.csv").write_text("name,breed\n")
    with pytest.raises(SystemExit, match="2"):
        command(*arguments.split())
    assert cause in capsys.readouterr().err
    assert theirs.read_text() == "name,breed\n"


def test_coil_20_is_not_taken_for_coil_100(command, tmp_path, capsys):
    for view in range(6):
        save(tmp_path / f"coil-20/obj1__{view}.png", 0, 0)
    with pytest.raises(SystemExit):
        command("coil-20")
    assert "add --clusters K" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "start"), [("c.svg", b"<?xml"), ("c.pdf", b"%PDF")])
def test_the_picture_takes_the_format_of_its_name(command, name, start):
    command("--draws", 1, "--picture", name)
    assert Path(name).read_bytes().startswith(start)
