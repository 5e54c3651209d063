import itertools

import numpy as np
import pytest
import xarray
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import stability_scorer

from .helpers import hide, normal


def recipe(rank=2):
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto")


def planted(rank, seed=0):
    options = {"n_orthogonal": 1, "noise": 0.5, "weights": np.linspace(2, 1, rank)}
    return make_orthogonal_cp((100, 14, 12), rank, **options, random_state=seed)[0]


def test_it_sums_the_best_matching_of_the_components():
    X = planted(2)
    first, second = recipe(4).fit(X[:50]), recipe(4).fit(X[50:])
    best = max(
        np.abs(np.vecdot(first.components_, second.components_[list(order)])).sum()
        for order in itertools.permutations(range(4))
    )
    assert stability_scorer(first, X[50:]) == pytest.approx(best - 4 * 0.6)


@pytest.mark.parametrize(("rank", "missing"), [(1, 0), (3, 0), (5, 0), (3, 0.2)])
def test_a_search_finds_the_planted_rank(rank, missing):
    search = GridSearchCV(
        recipe(),
        {"n_components": range(1, 8)},
        scoring=stability_scorer,
        cv=ShuffleSplit(3, test_size=0.5, random_state=0),
    )
    assert search.fit(hide(planted(rank), missing)).best_params_["n_components"] == rank


def test_of_a_pipeline_it_refits_the_steps_up_to_the_model_and_changes_none():
    X = planted(3)
    pipeline = make_pipeline(ScaleAxis(), recipe(3), KMeans(60, n_init=1)).fit(X[:70])
    before, own = pipeline[0].scale_.copy(), ScaleAxis().fit_transform(X[70:])
    score = stability_scorer(pipeline, X[70:])  # too few samples for that KMeans
    assert score == pytest.approx(stability_scorer(pipeline[1], own))
    np.testing.assert_array_equal(pipeline[0].scale_, before)


@pytest.mark.parametrize("step", [PCA(4), VarianceThreshold()])
def test_a_step_that_changes_the_features_is_refused(step):
    X = normal(40, 6)
    X[:20, 0] = X[20:, 1] = 0
    with pytest.raises(ValueError, match="cannot be compared"):
        stability_scorer(make_pipeline(step, recipe()).fit(X[:20]), X[20:])


@pytest.mark.parametrize("steps", [[], [ScaleAxis("a")]])
def test_a_labelled_array_is_aligned_and_a_wrong_shape_is_named(steps):
    X = xarray.DataArray(planted(3), {"a": list("abcdefghijklmn")}, ("s", "a", "b"))
    model = make_pipeline(*steps, recipe(3)).fit(X[:50])
    moved = X[50:, ::-1].transpose("s", "b", "a")
    assert stability_scorer(model, moved) == pytest.approx(
        stability_scorer(model, X[50:])
    )
    with pytest.raises(ValueError, match="is expecting 168 features"):
        stability_scorer(model, X.values[:, 1:])
