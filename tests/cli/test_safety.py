"""The command loses none of the user's files, and says what it does not know."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from matplotlib import pyplot as plt
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from orthocp_sklearn import OrthogonalCP, TileAxes
from orthocp_sklearn._cli import command, example
from orthocp_sklearn._cli.clustering import nearest_distances

from ..helpers import normal
from .test_cluster_images import save
from .test_command import SMALL, contents, orthocp, refused  # noqa: F401

# It stops after reading its images, until it is given a line.
PAUSING = """
import sys
from orthocp_sklearn._cli import command, inputs
load = inputs.images_in
def paused(*arguments, **options):
    data = load(*arguments, **options)
    print("paused", file=sys.stderr, flush=True)
    input()
    return data
inputs.images_in = paused
command.main(sys.argv[1:])
"""


@pytest.fixture
def run(orthocp):  # noqa: F811
    for number in range(10, 14):
        save(Path(f"new{number % 2}/{number // 2}.png"), (0, 0, 200), number)
    orthocp(f"cluster in {SMALL} --clusters 2 --copy --out out")
    return orthocp


def labelling(folder):
    line = [sys.executable, "-c", PAUSING, "label", "out/model.joblib", folder]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    line += ["--copy", "--out", "out"]
    return subprocess.Popen(line, text=True, env=environment, **pipes)


@pytest.mark.parametrize("killed", [False, True])
def test_a_second_run_waits_until_the_first_has_ended_or_is_killed(run, killed):
    training = Path("out/labels.csv").read_bytes()
    with labelling("new0") as first:
        assert first.stderr.readline() == "paused\n"
        with labelling("new1") as second:
            waiting = second.stderr.readline()
            first.kill() if killed else first.communicate("\n", 100)
            second.communicate("\n", 100)
    assert waiting == "Waiting for another run that uses out.\n"
    assert (first.returncode != 0, second.returncode) == (killed, 0)
    assert [path.read_bytes() for path in Path("out").glob("training*")] == [training]
    copies = [c for name, c in contents("out/clusters").items() if name[0] != "."]
    sources = ["in", "new1"] + ["new0"] * (not killed)
    assert sorted(copies) == sorted(c for s in sources for c in contents(s).values())
    assert not list(Path("out").glob(".*"))


def test_a_run_that_fails_leaves_no_new_folder(run, capsys):
    refused(run, capsys, "cluster nowhere --out a/b")
    assert not Path("a").exists()


def test_a_folder_that_cannot_be_written_is_refused_before_any_work(
    run, capsys, monkeypatch
):
    shutil.rmtree("out/clusters/0")
    Path("out/clusters/0").write_text("mine")
    message = refused(run, capsys, "cluster nowhere --copy --out out")
    assert f"{Path('out/clusters/0')} is not a folder" in message
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    assert "Cannot write to out." in refused(
        run, capsys, "cluster nowhere --out out/more"
    )


@pytest.mark.filterwarnings("ignore:.*Its earlier content is kept")
@pytest.mark.parametrize("letter", ["x", "é"])
def test_a_name_with_no_room_for_a_number_is_shortened(run, letter):
    name = letter * (251 // len(letter.encode())) + ".png"
    for number in 0, 1:
        save(Path(f"long{number}", name), (0, 0, 200), 20 + number)
        run(f"label out/model.joblib long{number} --copy --out out")
    (numbered,) = Path("out/clusters").glob("*/* (2).png")
    assert numbered.read_bytes() == Path("long1", name).read_bytes()


def test_the_users_own_table_of_two_columns_is_kept(run, capsys):
    Path("labels.csv").write_text(own := "file,cluster\nmine.png,7\n")
    for line in f"cluster in {SMALL}", "label out/model.joblib new0 --out .":
        assert "labels.csv is not from this program" in refused(run, capsys, line)
    shutil.copy("labels.csv", "out")  # Beside the figures, it may be the example's.
    with pytest.warns(UserWarning, match="earlier content is kept"):
        example._cluster(example.argparse.Namespace(**EXAMPLE))
    example._cluster(example.argparse.Namespace(**EXAMPLE))
    assert [path.read_text() for path in Path("out").glob("labels ?*")] == [own]
    Path("out/labels.csv").write_text(own)
    run(f"cluster in {SMALL} --out out")
    assert Path("out/labels (3).csv").read_text() == own


EXAMPLE = {"folder": Path("in"), "out": Path("out"), "clusters": 2, "size": (16, 16)}
EXAMPLE |= {"picture": "components.png", "rank": 2, "tile": None, "draws": None}


@pytest.mark.parametrize("flags", ["", "--recipe colors", "--method kmeans"])
def test_an_image_of_a_new_kind_is_marked_counted_and_drawn(run, flags):
    for number in range(20, 60):
        save(
            Path(f"in/more/{number}.png"),
            (200 * (number % 2), 0, 200 * (1 - number % 2)),
            number,
        )
    run(f"cluster in --size 16 16 --clusters 2 {flags} --out model")
    save(Path("new0/green.png"), (0, 200, 0), 0)
    shutil.copy("in/red/0.png", "new0/seen.png")
    Path("new0/labelled.png").write_bytes(own := Path("in/red/2.png").read_bytes())
    for _ in range(2):  # The second run passes over the picture that the first made.
        printed = run("label model/model.joblib new0 --out new0")
    table = pd.read_csv("new0/labels.csv", index_col="file")
    assert len(table) == 5
    assert table.unfamiliar[["green.png", "seen.png"]].tolist() == [True, False]
    assert f"\n{table.unfamiliar.sum()} image" in printed
    assert "misses much" in printed
    assert Path("new0/labelled.png").read_bytes() == own
    assert plt.imread("new0/labelled (2).png").std() > 0


@pytest.mark.parametrize("hot", [[3], range(8)])
def test_a_hot_pixel_does_not_blank_dim_images(run, hot):
    for number in range(8):
        counts = np.random.default_rng(number).integers(140, 170, (16, 16), np.uint16)
        counts[:8] += np.uint16(40 * (number % 2))
        counts[12, 5] = 65535 if number in hot else 150
        Path(f"dim/{number % 2}").mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(f"dim/{number % 2}/{number}.tif", counts)
    assert "subfolders: 100%" in run("cluster dim --clusters 2 --out sorted")


def test_copies_of_the_training_images_do_not_lower_the_limit_for_unfamiliar():
    images = np.random.default_rng(0).integers(0, 256, (60, 16, 16, 3), np.uint8)
    model = make_pipeline(
        TileAxes(), OrthogonalCP(8, center=True, orthogonal_modes="auto")
    )
    model = make_pipeline(*model, Normalizer(), KMeans(2, random_state=0)).fit(images)
    scores = model[:2].transform(images)
    limit = nearest_distances(model, scores)[1]
    rows = model[1].factors_[0]
    model[1].factors_[0] = np.vstack([rows, rows * (1 + 1e-5 * normal(*rows.shape))])
    assert nearest_distances(model, scores)[1] == pytest.approx(limit, rel=1e-3)


def test_clusters_that_the_picture_leaves_out_get_a_warning(run, monkeypatch):
    monkeypatch.setattr(command, "MOST_CLUSTERS", 1)
    monkeypatch.setattr(command, "warn", (warned := []).append)
    run("label out/model.joblib in --out again")
    assert warned == ["labelled.png leaves out some clusters: it has 1 rows."]
