"""The manual's samples and the examples all run, with warnings as errors."""

import doctest
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.utils import Bunch

import orthocp_sklearn
from orthocp_sklearn import datasets
from orthocp_sklearn.metrics import cluster_accuracy

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def made_up_coil(objects, color):
    """Give nine noisy views of each object, large enough for the README's ranks."""
    target, generator = np.repeat(objects, 9), np.random.default_rng(0)
    looks = generator.uniform(0, 200, (len(objects), 4, 4, 3)).repeat(9, axis=0)
    images = np.kron(looks, np.ones((8, 8, 1)))
    images += generator.uniform(0, 50, images.shape)
    return Bunch(images=images.astype(np.uint8), target=target)


def samples_in(page):
    """Return the language and the code of each sample."""
    return re.findall(
        r"^```(python|pycon)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    )


def run_samples(page):
    """Run a page's code, and return its variables."""
    names = {}
    for language, code in samples_in(page):
        if language == "python":
            exec(code, names)
        else:
            session = doctest.DocTestParser().get_doctest(
                code, names, page.name, None, 0
            )
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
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


def accuracy_after(Z, y, later_steps):
    """Return the mean accuracy of the later steps, over ten seeds of KMeans."""
    accuracies = []
    for seed in range(10):
        later_steps[-1].set_params(random_state=seed)
        accuracies.append(cluster_accuracy(y, later_steps.fit_predict(Z)))
    return np.mean(accuracies)


def assert_no_worse_than_pca(pipeline, X, y):
    pca = PCA(pipeline[1].n_components, random_state=0)
    scores = pipeline[:2].fit_transform(X), pca.fit_transform(X.reshape(len(X), -1))
    ours, theirs = (accuracy_after(Z, y, pipeline[2:]) for Z in scores)
    assert ours >= theirs


def test_the_readmes_first_example_is_no_worse_than_pca():
    exec(samples_in(ROOT / "README.md")[0][1], names := {})
    digits = names["digits"]
    assert_no_worse_than_pca(names["pipeline"], digits.images, digits.target)


def test_the_readme_clusters_coil_100(coil_dir, scratch, monkeypatch, capsys):
    monkeypatch.setattr(
        datasets, "fetch_coil100", partial(datasets.load_coil100, coil_dir)
    )
    names = run_samples(ROOT / "README.md")
    _, kmeans, graph, best = capsys.readouterr().out.splitlines()
    assert best == "{'cp__n_components': 16, 'cp__n_orthogonal': 1}"
    assert len(set(names["search"].cv_results_["mean_test_score"].round(4))) == 6
    assert float(kmeans) > 0.95
    assert float(graph) == 1
    pipeline = names["pipeline"].set_params(
        colors__grid=(2, 2), cluster=KMeans(10, n_init=10)
    )
    assert_no_worse_than_pca(pipeline, names["X"], names["y"])


def test_the_manual_imputes_an_absent_label_among_others_out_of_order(scratch):
    names = run_samples(ROOT / "docs/missing.md")
    train, new, imputed = names["train"], names["new"], names["imputed"]
    assert imputed.sel(antigen=new.antigen).equals(new)
    true = train[:5].sel(antigen="N")
    errors = [guess.sel(antigen="N") - true for guess in (imputed, train.mean("serum"))]
    assert np.linalg.norm(errors[0]) < np.linalg.norm(errors[1])


def test_the_study_aligns_its_classes(scratch):
    names = run_samples(ROOT / "docs/study.md")
    assert list(names["arm"].values) == list(
        names["table"].groupby("person").arm.first()
    )


def test_the_study_finds_what_its_text_says(scratch):
    names = run_samples(ROOT / "docs/study.md")
    for model in names["model"], names["pipeline"][-1]:
        loadings = pd.DataFrame(np.abs(model.factors_[1]), names["X"].marker.values)
        assert set(loadings[0].nlargest(3).index) == {"CRP", "IL6", "TNF"}
        assert set(loadings[1].nlargest(3).index) == {"LDL", "ApoB", "HDL"}


def test_the_studys_search_suits_logarithms_of_abundances(multiway_dir, scratch):
    search = run_samples(ROOT / "docs/study.md")["search"]
    table = pd.read_csv(multiway_dir / "suez2018.csv")
    X = datasets.from_table(table, sample="Participant", axes=["species", "Day"])
    model = search.fit(np.log(X)).best_estimator_
    assert 1 < model.n_components_ < max(search.param_grid["n_components"])
    assert model.explained_variance_ratio_.min() > 0.05
    # No component is just one person, or just one species.
    assert max(np.abs(U).max() for U in model.factors_[:2]) < 0.6


def test_the_api_page_lists_exactly_the_public_names():
    public = set()
    for name in orthocp_sklearn.__all__:
        inner = getattr(getattr(orthocp_sklearn, name), "__all__", None)
        public |= {f"{name}.{member}" for member in inner} if inner else {name}
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(re.findall(r"^   ([\w.]+)$", text, re.M)) == public


@pytest.mark.parametrize(
    ("example", "picture", "expected"),
    [
        ("cluster_images", "components.png", r"OrthogonalCP \+ KMeans +0\.[01]"),
        ("choose_rank", "grid_search.png", "'n_components': 4, 'n_orthogonal': 2"),
        ("recover_factors", "recovery.png", r"svd .* and 0\.[01]\d+ after"),
        ("classify_noisy_images", "noise.png", r"CP (1|0\.9).*PCA 0\.[0-8]"),
        ("mask_outliers", "outliers.png", r"alone: [3-9]\d\n.*step: [12]\d\n"),
        ("impute_missing_values", "imputed.png", r"OrthogonalCP: \d\.\d% error"),
    ],
)
def test_example_runs(example, picture, expected, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example])
    runpy.run_path(str(ROOT / "docs/examples" / f"{example}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)
    assert plt.imread(scratch / picture).std() > 0
