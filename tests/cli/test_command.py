import csv
import io
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pytest
import tifffile
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from PIL import Image, ImageDraw
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import Normalizer

from orthocp_sklearn import ColorHistograms
from orthocp_sklearn._cli import command
from orthocp_sklearn.datasets import load_images
from orthocp_sklearn.datasets._images import stacking

from .test_cluster_images import save

OUTPUTS = ["clusters.png", "components.png", "labels.csv", "model.joblib"]
RELEASED_MODEL = Path(__file__).parents[1] / "saved" / "command_3.joblib"
SMALL = "--size 16 16 --rank 2"  # quick to fit and to draw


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
    """Return each file's cluster and distance. Only `label` adds further columns."""
    header = rb"\xef\xbb\xbffile,cluster,distance(,nearest,unfamiliar)?\r\n"
    assert re.match(header, Path(path).read_bytes())
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {n: (int(k), float(d)) for n, k, d, *_ in list(csv.reader(file))[1:]}


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def refused(orthocp, capsys, line):
    """Run a line that must fail, and change nothing. Return its message."""
    before = contents(".")
    with pytest.raises(SystemExit, match="2"):
        orthocp(line)
    assert contents(".") == before
    return capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    ["", "--clusters 2 --recipe turntable", "--c 2 --r tiles --method kmeans"],
)
def test_cluster_then_label(orthocp, tmp_path, flags):
    printed = orthocp(f"cluster in {flags} --compare --out a/b")
    assert "into 2 clusters" in printed
    assert "the clusters with the subfolders: 100%" in printed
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


@pytest.mark.parametrize("method", ["graph", "kmeans"])
def test_the_recipe_for_colours_clusters_and_labels(orthocp, tmp_path, method):
    flags = f"--recipe colors --clusters 2 --method {method} --compare --out out"
    assert "subfolders: 100%" in orthocp(f"cluster in {flags}")
    assert isinstance(joblib.load("out/model.joblib")[0], ColorHistograms)
    save(tmp_path / "new" / "a.png", (0, 0, 200), 9)
    orthocp("label out/model.joblib new")
    assert (
        rows_in("labels.csv")["a.png"][0] == rows_in("out/labels.csv")["blue/1.png"][0]
    )


def test_dim_sixteen_bit_pictures_keep_their_signal_and_their_scale(orthocp):
    Path("dim").mkdir()
    for number in range(8):
        counts = np.random.default_rng(number).integers(140, 170, (16, 16), np.uint16)
        counts[:8] += np.uint16(200 * (number % 2))
        tifffile.imwrite(f"dim/{number}.tif", counts)
    for _ in range(2):  # the second run passes over the first one's images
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
    assert re.search(r"digit that each one shows: [7-9]\d% of the images", printed)
    assert re.search(
        r"1,797 images.*\n.*\nOrthogonalCP .* 0\.[6-9]\d\d +0\.[5-9]", printed
    )
    assert len(rows_in(tmp_path / "labels.csv")) == 1797


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("cluster in --method kmeans", "--clusters K"),
        ("cluster --copy", "need a folder"),
        ("cluster in --recipe turntable --tile 2 2", "only with --recipe tiles"),
        ("cluster in --recipe turntable --rank 7", "--rank can be at most 6"),
        ("cluster --recipe colors --out new", "grey, so leave out"),
        ("cluster in --clusters 7", "at most 6"),
        ("cluster in --clusters two", "at least 1"),
        ("cluster in --clusters 2 --recipe best", "invalid choice"),
        ("cluster nowhere --clusters 2", "does not exist"),
        ("cluster bad --clusters 2", "bad/1.png.*bad/2.png.*--skip-damaged"),
        ("cluster in --clusters 2 --out labels.csv", "not a folder"),
        ("label model.joblib in", "another folder"),
        ("label labels.csv in --out new", "Cannot open"),
        ("label other.joblib in --out new", "not written by"),
        ("label none.joblib in --out new", "not a file"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(orthocp, capsys, line, cause):
    Path("bad").mkdir()
    shutil.copy(RELEASED_MODEL, "model.joblib")
    for name in ["labels.csv", "bad/1.png", "bad/2.png"]:
        Path(name).write_text("file,cluster,distance\n")
    joblib.dump([1], "other.joblib")
    assert re.fullmatch(f"orthocp[^\n]*{cause}[^\n]*\n", refused(orthocp, capsys, line))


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
    assert "apart from images of 8 bits" in capsys.readouterr().err


def test_the_figures_of_other_runs_are_passed_over(orthocp):
    for run in "one", "two":
        assert "6 images" in orthocp(f"cluster in --clusters 2 --out in/{run}")


def test_kmeans_gives_the_pipeline_that_it_was_released_with(orthocp):
    printed = orthocp(
        "cluster in --clusters 2 --method kmeans --size 12 8 --tile 3 2 --rank 2"
    )
    assert "6 images of shape (12, 8, 3), in tiles of (3, 2, 1): R = 2" in printed
    now, then = joblib.load("model.joblib"), joblib.load(RELEASED_MODEL)
    assert list(now.named_steps) == list(then.named_steps)
    assert [type(step) for step in now[2:]] == [Normalizer, KMeans]
    assert now[-1].get_params() == then[-1].get_params() | {"n_clusters": 2}


def test_a_model_of_the_released_command_still_labels(orthocp):
    shutil.copy(RELEASED_MODEL, "old.joblib")
    orthocp("label old.joblib in --out new")
    model = joblib.load("old.joblib")
    expected = model.transform(load_images("in", **model.load_images_options_).images)
    labels, distances = zip(*rows_in("new/labels.csv").values(), strict=True)
    assert list(labels) == list(expected.argmin(axis=1))
    assert_allclose(distances, expected.min(axis=1), atol=1e-6)


def agreement(table="labels.csv"):
    """Return the adjusted Rand index of the clusters and the names' first letters."""
    rows = rows_in(table)
    return adjusted_rand_score([n[0] for n in rows], [k for k, _ in rows.values()])


@pytest.mark.parametrize("flags", ["--clusters 4", ""])
def test_pictures_that_differ_only_in_brightness_are_told_apart(orthocp, flags):
    Path("flat").mkdir()
    generator = np.random.default_rng(0)
    for group, level in zip("abcd", [30, 90, 160, 230], strict=True):
        for number in range(20):
            values = generator.normal(level, 5, (32, 32)).clip(0, 255)
            Image.fromarray(values.astype(np.uint8)).save(f"flat/{group}{number}.png")
    orthocp(f"cluster flat {flags}")
    assert agreement() == 1


def test_white_shapes_on_a_transparent_ground_are_told_apart(orthocp, capsys):
    Path("icons").mkdir()
    for number in range(6):
        for shape, box in [("ellipse", (4, 4, 22, 22)), ("rectangle", (2, 12, 24, 18))]:
            icon = Image.new("RGBA", (32, 32))
            corners = np.add(box, [0, 0, number, number // 2]).tolist()
            getattr(ImageDraw.Draw(icon), shape)(corners, "white")
            icon.save(f"icons/{shape}{number}.png")
    orthocp(f"cluster icons --clusters 2 {SMALL}")
    orthocp("label model.joblib icons --out new")
    assert agreement() == agreement("new/labels.csv") == 1


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_file_of_the_users_own_is_kept(orthocp, capsys, name):
    orthocp(f"cluster in {SMALL} --out out")
    if name.endswith("png"):
        plt.Figure().savefig(f"out/{name}", dpi=120)
    else:
        joblib.dump(KMeans(), f"out/{name}")
    message = refused(orthocp, capsys, "cluster nowhere --out out")  # before any work
    assert f"{name} is not from this program" in message


def test_the_results_of_the_released_command_are_replaced(orthocp):
    shutil.copy(RELEASED_MODEL, "in/model.joblib")
    Path("in/labels.csv").write_text("file,cluster,distance\n")
    for name in OUTPUTS[:2]:
        plt.Figure().savefig(f"in/{name}", dpi=120)
    assert "6 images" in orthocp(f"cluster in {SMALL} --out in")


def test_damaged_files_and_closed_folders_can_be_skipped(orthocp, capsys, monkeypatch):
    def scandir(path, real=os.scandir):
        if str(path).endswith("closed"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    cut = [f"red/cut{number}.png" for number in range(22)]
    for name in cut:
        Path("in", name).write_bytes(Path("in/red/0.png").read_bytes()[:200])
    Path("in/closed").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(SystemExit):
        orthocp("cluster in")
    assert re.search("closed/: .*denied.*--skip-damaged", capsys.readouterr().err)
    for line in f"cluster in {SMALL}", "label model.joblib in --out new":
        printed = orthocp(f"{line} --skip-damaged")
        assert re.findall("Skipped (.*)", printed) == ["closed/", *cut]
    assert len(rows_in("labels.csv")) == len(rows_in("new/labels.csv")) == 6


def test_a_tilde_is_the_home_folder(orthocp, tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    orthocp(f"cluster ~/in {SMALL} --out=~/results")
    orthocp("label ~/results/model.joblib ~/in --out=~/new")
    assert sorted(os.listdir()) == ["in", "new", "results"]


@pytest.mark.parametrize("locked", ["clusters.png", "model.joblib", "5.png"])
@pytest.mark.parametrize("earlier", [False, True])
def test_a_failed_move_leaves_all_as_it_was(
    orthocp, capsys, monkeypatch, locked, earlier
):
    def replace(source, path, real=os.replace):
        if Path(path).name == locked:
            raise PermissionError(13, "It is open in a viewer", str(path))
        real(source, path)

    if earlier:
        orthocp(f"cluster in {SMALL} --clusters 2 --copy")
    monkeypatch.setattr(os, "replace", replace)
    assert locked in refused(orthocp, capsys, f"cluster in {SMALL} --clusters 3 --copy")


def test_a_name_that_the_terminal_cannot_encode_is_printed_safely(orthocp, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    orthocp(f"cluster in {SMALL} --out 结果é")
    sys.stdout.flush()
    assert b"\\u7ed3\\u679c\xe9" in raw.getvalue()


def test_bars_show_only_on_a_terminal(orthocp, capsys, monkeypatch):
    for module in command, stacking:
        monkeypatch.setattr(module, "_SECONDS_BEFORE_A_BAR", 0)
    command.main(f"cluster in {SMALL}".split())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    command.main(f"cluster in {SMALL}".split())
    assert "Clustering" in capsys.readouterr().err


def assert_sorted_into(out, originals, others=()):
    rows, found = rows_in(f"{out}/labels.csv"), contents(f"{out}/clusters")
    expected = {f"{k}/{name}": originals[name] for name, (k, _) in rows.items()}
    assert len(rows) == len(originals)
    assert {
        n: c for n, c in found.items() if n[0] != "." and n not in others
    } == expected
    folders = {name.split("/")[0] for name in found}
    assert set(os.listdir(f"{out}/clusters")) == folders


@pytest.mark.parametrize("source", ["in", "in.zip"])
def test_copies_follow_the_latest_run_and_are_not_read_again(orthocp, source):
    originals = contents("in")
    shutil.make_archive("in", "zip", "in")
    for K in 4, 2:
        orthocp(f"cluster {source} {SMALL} --clusters {K} --copy --out in/out")
        assert_sorted_into("in/out", originals)
    orthocp(f"label in/out/model.joblib {source} --copy --out new")
    assert_sorted_into("new", originals)
    assert originals.items() <= contents("in").items()


def test_copying_spares_what_it_did_not_write_and_the_last_copy_of_a_picture(
    orthocp, capsys
):
    os.utime("in/red/2.png", (10**9, 10**9))
    orthocp(f"cluster in {SMALL} --clusters 2 --copy")
    assert next(Path("clusters").rglob("2.png")).stat().st_mtime == 10**9
    edited, last = (next(Path("clusters").rglob(n)) for n in ("0.png", "1.png"))
    edited.write_text("retouched")
    Path("clusters/1/notes.txt").write_text("mine")
    Path("in/blue/1.png").unlink()
    line = f"cluster in {SMALL} --clusters 2 --copy"
    Path("in/red/0.png").unlink()
    command.main(line.split())
    assert "2 file(s) from an earlier run" in capsys.readouterr().err
    spared = [path.relative_to("clusters").as_posix() for path in (edited, last)]
    assert_sorted_into(".", contents("in"), [*spared, "1/notes.txt"])
    assert edited.read_text() == "retouched" and last.exists()
    assert Path("clusters/1/notes.txt").read_text() == "mine"

    assert "where the copies would go" in refused(
        orthocp, capsys, "cluster clusters/0 --copy"
    )
    command.main(f"cluster in {SMALL}".split())
    assert "clusters is from an earlier run" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["in", "in.zip"])
def test_copies_outlive_originals_that_others_of_the_same_names_replace(
    orthocp, source
):
    seen = set()
    for _ in range(2):
        shutil.make_archive("in", "zip", "in")
        command.main(f"cluster {source} {SMALL} --clusters 2 --copy --out out".split())
        seen |= set(contents("in").values())
        for path in Path("in").rglob("*.png"):
            Image.fromarray(255 - np.asarray(Image.open(path))).save(path)
    assert len(seen) == 2 * len(contents("in"))
    assert seen <= set(contents("out/clusters").values())


def test_a_new_copy_goes_beside_a_file_that_has_its_name(orthocp):
    for k in "01":
        Path(f"clusters/{k}/red").mkdir(parents=True)
        Path(f"clusters/{k}/red/0.png").write_text("mine")
    for _ in range(2):
        orthocp(f"cluster in {SMALL} --clusters 2 --copy")
        found = sorted(p.read_bytes() for p in Path("clusters").glob("*/red/0*.png"))
        assert found == [b"mine", b"mine", Path("in/red/0.png").read_bytes()]


def test_a_copy_that_was_moved_is_still_no_input(orthocp):
    orthocp(f"cluster in {SMALL} --clusters 2 --copy --out in")
    before = rows_in("in/labels.csv")
    next(Path("in/clusters/0").rglob("*.png")).rename("in/clusters/1/moved.png")
    orthocp(f"cluster in {SMALL} --clusters 2 --out again")
    assert rows_in("again/labels.csv").keys() == before.keys()


@pytest.mark.filterwarnings("default:X has only")
def test_identical_pictures_share_a_cluster(orthocp, capsys):
    Path("same").mkdir()
    for number in range(31):
        values = np.random.default_rng(number % 3).integers(0, 256, (32, 32), np.uint8)
        Image.fromarray(values).save(f"same/{number % 3}-{number}.png")
    command.main(["cluster", "same", "--clusters", "5"])
    assert "only 3 distinct" in capsys.readouterr().err
    assert len({(name[0], k) for name, (k, _) in rows_in("labels.csv").items()}) == 3
    assert "give --clusters K" in orthocp("cluster same")


def test_a_name_in_an_archive_cannot_lead_a_copy_elsewhere(orthocp, capsys):
    with zipfile.ZipFile("odd.zip", "w") as archive:
        for name in "a.png", "b.png", "../../c.png":
            archive.writestr(name, Path("in/red/0.png").read_bytes())
    assert "leads out" in refused(orthocp, capsys, f"cluster odd.zip {SMALL} --copy")
