"""Keeping a collection: sorting it once, and adding to it again and again."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

from orthocp_sklearn._cli import clustering, copies, outputs
from orthocp_sklearn.datasets import load_images

from ..project.test_docs import ROOT
from .test_cluster_images import save
from .test_command import SMALL, contents, orthocp, rows_in  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*Its earlier content is kept")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture
def run(orthocp):  # noqa: F811
    for number in range(10, 14):
        save(Path(f"new{number % 2}/{number // 2}.png"), (0, 0, 200), number)
    return orthocp


def copied(out):
    return sorted(c for n, c in contents(f"{out}/clusters").items() if n[0] != ".")


def pictures(*folders):
    return sorted(c for folder in folders for c in contents(folder).values())


@pytest.mark.parametrize(("out", "before"), [("first", ["in"]), ("other", [])])
def test_label_adds_to_the_copies_and_copies_nothing_twice(run, out, before):
    run(f"cluster in {SMALL} --copy --out first")
    for folder in "new0", "new1", "new0":  # their files have the same names
        printed = run(f"label first/model.joblib {folder} --copy --out {out}")
    assert "Copied 0" in printed
    assert "The other 2 were there already" in printed
    assert copied(out) == pictures(*before, "new0", "new1")


def test_label_keeps_the_table_of_the_collection(run):
    run(f"cluster in {SMALL} --copy --out first")
    table = Path("first/labels.csv").read_bytes()
    for folder in "new0", "new1":
        run(f"label first/model.joblib {folder} --copy --out first")
    assert [p.read_bytes() for p in Path("first").glob("training*")] == [table]


def test_label_keeps_that_table_if_the_model_is_elsewhere(run):
    run(f"cluster in {SMALL} --out first")
    table = Path("first/labels.csv").read_bytes()
    shutil.copy("first/model.joblib", "mine.joblib")
    run("label mine.joblib new0 --out first")
    assert Path("first/training_labels.csv").read_bytes() == table


@posix
@pytest.mark.filterwarnings("ignore:.*earlier")
@pytest.mark.parametrize("next_folder", ["in", "new0"])
def test_a_copy_stays_if_its_original_has_become_a_link_to_it(run, next_folder):
    run(f"cluster in {SMALL} --clusters 2 --copy")
    original, content = Path("in/red/0.png"), Path("in/red/0.png").read_bytes()
    original.unlink()
    original.symlink_to(next(Path("clusters").rglob("0.png")).absolute())
    run(f"cluster {next_folder} {SMALL} --clusters 1 --copy")
    assert original.read_bytes() == content


def test_a_moved_copy_is_not_made_again_but_a_deleted_one_is(run):
    run(f"cluster in {SMALL} --out first")
    run(line := "label first/model.joblib new0 --copy")
    moved, deleted = Path("clusters").rglob("*.png")
    moved.rename("clusters/mine.png")
    deleted.unlink()
    run(line)
    assert copied(".") == pictures("new0")


def test_copies_that_an_earlier_release_made_are_added_to(run):
    run(f"cluster in {SMALL} --copy --out first")
    record = Path("first/clusters/.orthocp-copies.json")
    entries = json.loads(record.read_text())
    for entry in entries.values():
        del entry["model sha256"]
    record.write_text(json.dumps(entries))
    run("label first/model.joblib new0 --copy --out first")
    assert copied("first") == pictures("in", "new0")


@pytest.mark.filterwarnings("ignore:This removes 2 earlier copies")
def test_the_clusters_of_two_models_are_not_mixed(run):
    for K, folder in (2, "new0"), (3, "new1"):
        run(f"cluster in {SMALL} --clusters {K} --out first")
        run(f"label first/model.joblib {folder} --copy")
    assert copied(".") == pictures("new1")


@pytest.mark.parametrize("flags", ["", "--method kmeans", "--recipe turntable"])
def test_nearest_is_the_distance_to_the_nearest_training_picture(run, flags):
    run(f"cluster in {SMALL} --clusters 2 {flags} --out first")
    run("label first/model.joblib new0")
    model = joblib.load("first/model.joblib")
    seen, new = (
        model[:-1].transform(load_images(folder, **model.load_images_options_).images)
        for folder in ("in", "new0")
    )
    expected = cdist(new, seen).min(axis=1)
    atol = 1e-3 if "kmeans" in flags else 2e-6  # which keeps no samples of its own
    assert_allclose(pd.read_csv("labels.csv").nearest, expected, atol=atol)


def test_a_renamed_folder_of_copies_is_no_input(run):
    run(line := f"cluster in {SMALL} --copy --out in")
    Path("in/clusters").rename("in/first_try")
    assert "6 images" in run(line)


@posix
@pytest.mark.parametrize("source", ["in", "in.zip"])
def test_a_copy_is_no_more_readable_than_its_original(run, source):
    shutil.make_archive("in", "zip", "in")
    for path in "in/red/0.png", "in.zip":
        os.chmod(path, 0o600)
    run(f"cluster {source} {SMALL} --copy")
    modes = {p.name: p.stat().st_mode & 0o777 for p in Path("clusters").rglob("*.png")}
    usual = Path("in/red/2.png").stat().st_mode & 0o777
    assert (modes["0.png"], modes["2.png"]) == (
        0o600,
        usual if source == "in" else 0o600,
    )


def test_drafts_get_the_access_of_an_ordinary_new_folder(tmp_path):
    (tmp_path / "usual").mkdir()
    with outputs.Transaction(tmp_path) as transaction:
        (draft := transaction.draft(tmp_path / "a")).touch()
        assert draft.parent.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_names_that_differ_only_in_case_get_copies_that_do_not(run):
    with zipfile.ZipFile("cases.zip", "w") as archive:
        for number, name in enumerate(["A.png", "a.png", "b.png"]):
            archive.writestr(name, Path(f"in/red/{2 * number}.png").read_bytes())
    run(f"cluster cases.zip {SMALL} --clusters 1 --copy")
    assert len({path.name.lower() for path in Path("clusters/0").iterdir()}) == 3
    assert copied(".") == pictures("in/red")


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("step", [(copies, "_copy"), (outputs, "_replace")])
def test_a_signal_while_copying_leaves_all_as_it_was(run, monkeypatch, step, name):
    number, real, calls = getattr(signal, name), getattr(*step), []
    usual = signal.signal(number, signal.SIG_DFL)  # nohup would have it ignored

    def interrupted(*arguments):
        real(*arguments)
        calls.append(None)
        if len(calls) == 6:
            signal.raise_signal(number)
            time.sleep(5)

    before = sorted(os.listdir())
    monkeypatch.setattr(*step, interrupted)
    with pytest.raises(SystemExit, match=str(128 + number)):
        run(f"cluster in {SMALL} --copy")
    assert signal.signal(number, usual) == signal.SIG_DFL
    assert sorted(os.listdir()) == before


@posix
def test_results_are_written_though_nobody_reads_the_output(run):
    reading, writing = os.pipe()
    os.close(reading)
    line = [sys.executable, "-u", "-m", "orthocp_sklearn", "cluster", "in"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(
        line, stdout=writing, stderr=subprocess.PIPE, env=environment
    )
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (0, b"")
    assert len(rows_in("labels.csv")) == 6


def test_pca_runs_only_with_compare(run, monkeypatch):
    monkeypatch.delattr(clustering, "PCA")
    printed = run(f"cluster in {SMALL} --co")  # which has always meant --copy
    assert re.search("subfolders: 100%.*--compare", printed, re.S)
    assert copied(".") == pictures("in")


def test_a_chosen_number_of_clusters_is_said_to_be_chosen(run):
    assert re.search("chose that number.*--clusters K", run(f"cluster in {SMALL}"))
    assert "chose" not in run(f"cluster in {SMALL} --clusters 2")


def test_the_pipeline_in_the_manual_gives_the_labels_of_the_command(run):
    Path("photos").mkdir()
    for number, digit in enumerate(load_digits().images[:120]):
        tinted = digit[..., None] * [15, 9, 4 + number % 2]
        Image.fromarray(tinted.astype(np.uint8)).save(f"photos/{number}.png")
    run("cluster photos")
    page = (ROOT / "docs/command.md").read_text("utf-8")
    code = re.search("## The command in Python.*?```python\n(.*?)```", page, re.S)[1]
    exec(code, names := {})
    labels = names["cluster"]("photos")
    assert list(labels) == [k for k, _ in rows_in("labels.csv").values()]
    assert len(set(labels)) > 3
