import itertools
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import silhouette_score
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn.metrics import (
    cluster_accuracy,
    cluster_error,
    cluster_error_scorer,
    factor_error,
    silhouette_scorer,
)

from .helpers import hide, normal

LABELS = np.arange(80) // 20
X = 2 * normal(4, 6, 5)[LABELS] + normal(80, 6, 5, seed=1)


def pipeline():
    return make_pipeline(OrthogonalCP(4), KMeans(4, n_init=3, random_state=0))


def test_cluster_error_counts_the_pairs_in_dispute():
    a, b = np.random.default_rng(0).integers(0, 3, (2, 25))
    pairs = itertools.combinations(range(25), 2)
    expected = np.mean([(a[i] == a[j]) != (b[i] == b[j]) for i, j in pairs])
    assert cluster_error(a, b) == pytest.approx(expected)


def test_factor_error_is_the_least_over_orders_and_signs():
    true, found = ([normal(n, 3, seed=n + k) for n in (4, 5)] for k in (0, 10))
    expected = sum(
        min(
            np.linalg.norm(U - V[:, order] * signs) / np.linalg.norm(U)
            for order in itertools.permutations(range(3))
            for signs in itertools.product((1, -1), repeat=3)
        )
        for U, V in zip(true, found, strict=True)
    )
    assert factor_error(true, found) == pytest.approx(expected)
    assert factor_error((np.ones(3), true), (None, found)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("found", "cause"),
    [([normal(4, 2)], "same shapes"), (OrthogonalCP(), "fitted model"), (3, "list")],
)
def test_factor_error_refuses_what_it_cannot_compare(found, cause):
    with pytest.raises(ValueError, match=cause):
        factor_error([normal(4, 3)], found)


@pytest.mark.parametrize("scorer", [cluster_error_scorer, silhouette_scorer])
def test_scorers_reject_a_rank_too_low_to_separate_the_clusters(scorer):
    grid = {"orthogonalcp__n_components": [1, 4], "orthogonalcp__n_orthogonal": [1, 2]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline(), grid, scoring=scorer, cv=folds, n_jobs=2)
    search.fit(X, LABELS if scorer is cluster_error_scorer else None)
    assert search.best_params_["orthogonalcp__n_components"] == 4


def test_cluster_error_scorer_is_the_negated_error():
    fitted, wrong = pipeline().fit(X), np.arange(80) % 2
    assert cluster_error_scorer(fitted, X, wrong) == -cluster_error(wrong, LABELS)


@pytest.mark.parametrize("convert", [np.asarray, list, sparse.coo_array])
def test_silhouette_is_taken_in_the_original_space(convert):
    fitted = pipeline().fit(X)
    expected = silhouette_score(X.reshape(80, -1), LABELS)
    assert silhouette_scorer(fitted, convert(X)) == pytest.approx(expected)
    with_gaps = silhouette_scorer(fitted, convert(hide(X, 0.1)))
    assert with_gaps == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("scorer", [cluster_error_scorer, silhouette_scorer])
def test_fold_with_one_cluster_does_not_crash_the_search(scorer):
    grid = {"kmeans__n_clusters": [1, 3]}
    search = GridSearchCV(pipeline(), grid, scoring=scorer, cv=4, error_score="raise")
    scores = search.fit(X, LABELS).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert scores[0] == (-1 if scorer is silhouette_scorer else 0)


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(
    "convert",
    [
        lambda X: da.from_array(
            np.ma.array(np.nan_to_num(X, nan=99), mask=np.isnan(X)), 20
        ),
        lambda X: (X + 1e4).astype(np.float32),
        lambda X: X + 1e9,
        lambda X: sparse.csr_array(
            (np.tile(X / 2, 2).ravel(), np.tile(range(30), 160), range(0, 4801, 60))
        ),
    ],
)
def test_silhouette_depends_on_the_values_alone(convert, gaps):
    flat = hide(np.round(8 * X).reshape(80, -1), gaps)
    fixed = SimpleNamespace(predict=lambda X: LABELS)
    expected = silhouette_score(
        nan_euclidean_distances(flat), LABELS, metric="precomputed"
    )
    assert silhouette_scorer(fixed, convert(flat)) == pytest.approx(expected, rel=1e-9)


def test_scorers_use_fit_predict_where_there_is_no_predict():
    fitted = make_pipeline(OrthogonalCP(4), AgglomerativeClustering(4)).fit(X[::2])
    assert cluster_error_scorer(fitted, X, LABELS) == 0
    expected = silhouette_score(X.reshape(80, -1), LABELS)
    assert silhouette_scorer(fitted, X) == pytest.approx(expected)
    assert fitted[0].n_samples_seen_ == 40


def test_a_whole_weight_counts_as_copies_in_the_cluster_error():
    a, b, copies = np.random.default_rng(0).integers(0, 3, (3, 25))
    expected = cluster_error(a.repeat(copies), b.repeat(copies))
    assert cluster_error(a, b, sample_weight=copies) == pytest.approx(expected)


@pytest.mark.parametrize("routing", [False, True])
def test_cluster_error_scorer_takes_weights_in_a_search(routing):
    flat, weights = X.reshape(80, -1), np.arange(80) % 3 + 1
    y, kmeans = np.arange(80) // 27, KMeans(4, n_init=3, random_state=0)
    folds = [(np.arange(80), np.arange(80))]
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            kmeans.set_fit_request(sample_weight=True)
        search = GridSearchCV(kmeans, {}, scoring=cluster_error_scorer, cv=folds)
        search.fit(flat, y, sample_weight=weights)
    assert search.best_score_ == -cluster_error(y, LABELS, sample_weight=weights)
    assert (
        cluster_error_scorer(search, flat, y, sample_weight=None) != search.best_score_
    )


def test_cluster_accuracy_is_that_of_the_best_matching():
    a, b = np.random.default_rng(0).integers(0, 4, (2, 30))
    best = max(np.mean(np.array(p)[b] == a) for p in itertools.permutations(range(4)))
    assert cluster_accuracy(a, np.array(list("wxyz"))[b]) == best
    with pytest.raises(ValueError, match="inconsistent"):
        cluster_accuracy(a, b[1:])


def test_the_scorer_leaves_unlabelled_samples_out():
    fitted, few = pipeline().fit(X), np.where(np.arange(80) % 4, -1, LABELS)
    assert cluster_error_scorer(fitted, X, few) == 0
    grid, folds = {"kmeans__n_clusters": [2, 4]}, KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline(), grid, scoring=cluster_error_scorer, cv=folds)
    assert search.fit(X, few).best_params_ == {"kmeans__n_clusters": 4}
    with pytest.raises(ValueError, match="all are -1"):
        cluster_error_scorer(fitted, X, np.full(80, -1))


def test_minus_one_is_a_class_among_signs():
    fitted, signs = pipeline().fit(X), np.arange(80) % 3 - 1
    two = np.where(signs, signs, 1)
    assert cluster_error_scorer(fitted, X, two) == -cluster_error(two, LABELS)
    with pytest.warns(UserWarning, match="-1 counts as a class"):
        assert cluster_error_scorer(fitted, X, signs) == -cluster_error(signs, LABELS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scaler", [ScaleAxis(), StandardScaler(), PowerTransformer()])
def test_the_silhouette_warns_of_a_pipeline_that_scales_and_its_advice_works(scaler):
    X = normal(60, 5) + 6 * (np.arange(60) % 2)[:, None]
    X[:, 0] = 1000 * normal(60, seed=1)
    model = make_pipeline(scaler, OrthogonalCP(center=True), KMeans(2, random_state=0))
    with pytest.warns(UserWarning, match=f"{type(scaler).__name__}.*Scale first"):
        assert silhouette_scorer(model.fit(X), X) < 0.1
    X = scaler.fit_transform(X)
    assert silhouette_scorer(model[1:].fit(X), X) > 0.4
