"""The manual's samples and the examples all run."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import orthocp_sklearn

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run_and_links_lead_somewhere(page, scratch):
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
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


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
