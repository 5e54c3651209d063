"""The manual's samples and the examples all run, with warnings as errors."""

import doctest
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.utils import Bunch

import orthocp_sklearn
from orthocp_sklearn import datasets

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def made_up_coil(objects, color):
    """Give nine noisy views of each object, large enough for the README's ranks."""
    target, generator = np.repeat(objects, 9), np.random.default_rng(0)
    looks = generator.uniform(0, 200, (len(objects), 16, 16)).repeat(9, axis=0)
    coarse = looks + generator.uniform(0, 50, looks.shape)
    images = np.kron(coarse, np.ones((7, 8)))  # tiles as large as the highest rank
    images += generator.uniform(0, 5, images.shape)
    return Bunch(images=images.astype(np.uint8), target=target)


def run_samples(page):
    """Run a page's code, and return its variables."""
    text, names = page.read_text("utf-8"), {}
    for language, code in re.findall(
        r"^```(python|pycon)\n(.*?)^```", text, re.M | re.S
    ):
        if language == "python":
            exec(code, names)
        else:
            session = doctest.DocTestParser().get_doctest(
                code, names, page.name, None, 0
            )
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_lead_somewhere(page, scratch, monkeypatch):
    monkeypatch.setattr(datasets, "fetch_coil100", made_up_coil)
    run_samples(page)
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles
            ]


def test_the_readme_clusters_coil_100(coil_dir, scratch, monkeypatch, capsys):
    monkeypatch.setattr(
        datasets, "fetch_coil100", partial(datasets.load_coil100, coil_dir)
    )
    run_samples(ROOT / "README.md")
    kmeans, best, graph = capsys.readouterr().out.splitlines()
    assert "'cp__n_orthogonal': 1" in best
    assert 0.6 < float(kmeans) <= float(graph)


def test_the_manual_fills_an_array_whose_labels_are_in_another_order(scratch):
    code = re.search(
        r"^```pycon\n(.*?)^```", (ROOT / "docs/data.md").read_text("utf-8"), re.M | re.S
    )
    (scratch / "page.md").write_text(code[0], "utf-8")
    names = run_samples(scratch / "page.md")
    new, filled, model = names["new"], names["filled"], names["model"]
    in_order = new.sortby("lat").values
    back = model.inverse_transform(model.transform(in_order))
    assert new.isnull().any() and (new.lat != names["field"].lat.values).any()
    assert_allclose(filled.sortby("lat"), np.where(np.isnan(in_order), back, in_order))


def test_the_study_lines_up_its_classes_and_fills_an_absent_label(scratch):
    names = run_samples(ROOT / "docs/study.md")
    X, filled = names["X"], names["filled"]
    assert list(names["y"].values) == list(names["table"].sort_values("serum").status)
    assert filled.drop_sel(antigen="N").equals(names["new"])
    true = X[:5].sel(antigen="N")
    errors = [guess.sel(antigen="N") - true for guess in (filled, X.mean("serum"))]
    assert np.linalg.norm(errors[0]) < np.linalg.norm(errors[1])


def test_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [getattr(orthocp_sklearn, name) for name in orthocp_sklearn.__all__]
    names = [name for module in modules for name in getattr(module, "__all__", [])]
    names += [*orthocp_sklearn.__all__, *orthocp_sklearn.OrthogonalCP().get_params()]
    assert [name for name in names if name not in text] == []


@pytest.mark.parametrize(
    ("example", "picture", "expected"),
    [
        ("cluster_images", "components.png", r"OrthogonalCP \+ KMeans +0\.[01]"),
        ("choose_rank", "grid_search.png", "'n_components': 4, 'n_orthogonal': 2"),
        ("recover_factors", "recovery.png", r"svd .* and 0\.[01]\d+ after"),
        ("fill_gaps", "gaps.png", r"OrthogonalCP: \d\.\d% error"),
    ],
)
def test_example_runs(example, picture, expected, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example])
    runpy.run_path(str(ROOT / "docs/examples" / f"{example}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
    assert plt.imread(scratch / picture).std() > 0
