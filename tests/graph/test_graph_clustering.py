import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.optimize import brentq
from scipy.spatial.distance import cdist, squareform
from scipy.stats import entropy
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_blobs, make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.utils.estimator_checks import parametrize_with_checks

from orthocp_sklearn import GraphClustering, OrthogonalCP, TileAxes
from orthocp_sklearn._core import limits as _limits
from orthocp_sklearn._graph import paris as _paris
from orthocp_sklearn.datasets import load_coil100
from orthocp_sklearn.metrics import (
    cluster_accuracy,
    cluster_error_scorer,
    silhouette_scorer,
)

from ..helpers import normal, peak_bytes


@parametrize_with_checks([GraphClustering(), GraphClustering(2, n_neighbors=5)])
def test_common_checks(estimator, check):
    check(estimator)


def literal_graph(X, k=20, perplexity=4):
    W = np.zeros((len(X), len(X)))
    for row, squares in zip(W, cdist(X, X, "sqeuclidean"), strict=True):
        near = np.argsort(squares)[1 : k + 1]
        excess = squares[near] - squares[near[0]]
        surplus = lambda b, d: entropy(np.exp(-b * d)) - np.log(perplexity)  # noqa: E731
        row[near] = np.exp(-brentq(surplus, 0, 1e6, (excess,)) * excess)
        row /= row.sum()
    return 0.7 * np.sqrt(W * W.T) + 0.3 * (W + W.T) / 2


def assert_same_tree(linkage, paris_linkage):
    """Every two samples must meet at the same height."""
    found, expected = map(hierarchy.cophenet, (linkage, paris_linkage))
    assert_allclose(np.expm1(found), expected, rtol=1e-4)


@pytest.mark.parametrize(("k", "perplexity"), [(20, 4), (8, 2.5)])
def test_the_tree_is_that_of_the_definition(k, perplexity):
    X = normal(60, 4)
    W, groups, rows = literal_graph(X, k, perplexity), {i: [i] for i in range(60)}, []

    def distance(pair):
        a, b = (groups[node] for node in pair)
        return len(a) * len(b) / len(X) / max(W[np.ix_(a, b)].sum(), 1e-99)

    for node in range(60, 119):
        pair = min(((a, b) for a in groups for b in groups if a < b), key=distance)
        rows.append([*pair, distance(pair), sum(len(groups[n]) for n in pair)])
        groups[node] = groups.pop(pair[0]) + groups.pop(pair[1])
    model = GraphClustering(1, n_neighbors=k, perplexity=perplexity).fit(X)
    assert_same_tree(model.linkage_, np.array(rows))


def test_the_tree_is_scipys_average_linkage_on_the_weights():
    """One over the Paris distance is the mean weight between two groups, times N."""
    X = normal(100, 5)
    tree = hierarchy.average(squareform(1 - literal_graph(X), checks=False))
    tree[:, 2] = 1 / (1 - tree[:, 2]) / len(X)
    assert_same_tree(GraphClustering(1, perplexity=4).fit(X).linkage_, tree)


def assert_tree_gives_labels(model):
    K, tree = model.n_clusters_, model.linkage_
    assert ari(hierarchy.cut_tree(tree, K).ravel(), model.labels_) == 1
    assert ari(hierarchy.fcluster(tree, K, "maxclust"), model.labels_) == 1


@pytest.mark.filterwarnings("ignore:X has only")
@given(st.integers(1, 40), st.integers(1, 3), st.integers(0, 99), st.booleans())
def test_any_table_gives_a_whole_tree_and_labels_that_it_predicts(n, d, seed, on_grid):
    X = normal(n, d, seed=seed).round(0 if on_grid else 9)
    before, n_distinct = X.copy(), len(np.unique(X, axis=0))
    for n_clusters in None, 1 + seed % n_distinct:
        model = GraphClustering(n_clusters, n_neighbors=1 + seed % 25).fit(X)
        sizes = np.bincount(model.labels_)
        assert len(sizes) == model.n_clusters_ == (n_clusters or len(sizes))
        assert sizes.min() > 0 and (np.diff(sizes) <= 0).all()
        assert_array_equal(model.predict(X), model.labels_)
        turned = GraphClustering(**model.get_params()).fit_predict(X[::-1])
        assert_array_equal(turned[::-1], model.labels_)
        if n > 1:
            assert_tree_gives_labels(model)
    assert model.linkage_.shape == (n - 1, 4)
    if n > 1:
        assert hierarchy.is_valid_linkage(model.linkage_)
        assert hierarchy.is_monotonic(model.linkage_)
        assert model.linkage_[-1, 3] == n
    assert_array_equal(X, before)


def test_scipy_cuts_and_draws_the_tree():
    X = make_blobs(150, centers=5, cluster_std=0.3, random_state=0)[0]
    for K in 2, 4, 9:
        model = GraphClustering(K).fit(X)
        assert ari(hierarchy.cut_tree(model.linkage_, K).ravel(), model.labels_) == 1
    assert np.isfinite(
        hierarchy.dendrogram(model.linkage_, no_plot=True)["dcoord"]
    ).all()


def test_curves_are_followed_where_kmeans_cuts_them():
    X, y = make_moons(400, noise=0.05, random_state=1)
    assert ari(y, GraphClustering(2).fit_predict(X)) == 1
    assert ari(y, KMeans(2, random_state=0).fit_predict(X)) < 0.5


@pytest.mark.parametrize("each", [5, 10, 60])
@pytest.mark.parametrize("K", [1, 2, 7])
def test_the_number_of_clusters_is_found(K, each):
    X, y = make_blobs(K * each, 20, centers=K, random_state=0)
    assert ari(y, GraphClustering().fit_predict(X)) == 1


@pytest.mark.parametrize("sizes", [[100] * 3, [1000] * 3, [1000, 100, 100], [60] * 3])
@pytest.mark.parametrize("d", [2, 5, 30])
def test_separated_blobs_are_found_whole(sizes, d):
    centres = np.pad([[0, 0], [12, 0], [0, 12]], [(0, 0), (0, d - 2)])
    X, y = make_blobs(sizes, centers=centres, random_state=d)
    model = GraphClustering().fit(X)
    assert ari(y, model.labels_) == 1
    assert_tree_gives_labels(model)


def test_a_large_cluster_is_not_halved_to_merge_two_small_ones():
    X, _ = make_blobs([1000, 100, 100], random_state=1)
    large, *small = np.bincount(GraphClustering(3).fit_predict(X))
    assert large == 1000
    assert small == pytest.approx([100, 100], abs=5)  # those two blobs overlap


def test_three_distant_points_are_a_cluster():
    X = np.vstack([normal(500, 5), normal(3, 5, seed=1) + 1000 * np.eye(5)[0]])
    assert list(np.bincount(GraphClustering(2).fit_predict(X))) == [500, 3]


def digits_in_bursts(copies):
    X, y = (part[:400] for part in load_digits(return_X_y=True))
    noise = 0.05 * normal(400 * copies, 64) * (copies > 1)
    return np.repeat(X, copies, axis=0) + noise, np.repeat(y, copies)


def agreement(X, y, **options):
    return ari(y, GraphClustering(10, **options).fit_predict(X))


def test_bursts_of_near_copies_cluster_about_as_the_originals_do():
    assert agreement(*digits_in_bursts(6)) > agreement(*digits_in_bursts(1)) - 0.05


def test_scales_that_see_only_the_bursts_are_passed_over():
    bursts = digits_in_bursts(12)
    assert agreement(*bursts) > agreement(*bursts, perplexity=4) + 0.25


def test_the_chosen_perplexity_gives_the_same_model_when_it_is_given():
    X = make_blobs(900, centers=[[0, 0], [7, 0], [0, 7]], random_state=0)[0]
    chosen = GraphClustering().fit(X)
    given = GraphClustering(perplexity=chosen.perplexity_).fit(X)
    assert chosen.perplexity_ == given.perplexity_ > 4
    assert_allclose(given.linkage_, chosen.linkage_)


def test_a_few_rows_with_many_copies_get_a_warning_whose_advice_works():
    X = np.repeat(100 * normal(10, 3), 200, axis=0)
    with pytest.warns(UserWarning, match="only 10 distinct.*ask for 10 clusters"):
        GraphClustering().fit(X)
    assert list(np.bincount(GraphClustering(10).fit_predict(X))) == [200] * 10


def test_copies_merge_in_a_tree_that_is_shallow_enough_to_draw():
    X = np.vstack([normal(150, 2), np.zeros((1500, 2))])
    drawn = hierarchy.dendrogram(GraphClustering().fit(X).linkage_, no_plot=True)
    assert len(drawn["leaves"]) == len(X)


@pytest.mark.parametrize("K", [None, 2, 5, 40])
def test_the_tree_gives_the_labels_where_many_distances_tie(K):
    assert_tree_gives_labels(GraphClustering(K).fit(normal(400, 9) > 0))


def test_evenly_spaced_points_merge_in_few_rounds(monkeypatch):
    rounds, merged = [], _paris._merged
    monkeypatch.setattr(_paris, "_merged", lambda *a: rounds.append(1) or merged(*a))
    GraphClustering(perplexity=4).fit(np.arange(3000)[:, None] ** 1.01)
    assert len(rounds) < 100


def test_a_graph_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(_limits, "total_memory", lambda: 2**32)
    with pytest.raises(MemoryError, match="39,999 neighbours.*Lower n_neighbors"):
        GraphClustering(n_neighbors=10**6).fit(normal(40_000, 2))


def test_groups_smaller_than_the_perplexity_need_a_lower_one():
    X, y = make_blobs(21, 20, centers=7, random_state=0)
    assert GraphClustering().fit(X).n_clusters_ < 7
    assert ari(y, GraphClustering(perplexity=2).fit_predict(X)) == 1


def test_a_few_digits_of_each_kind_are_not_taken_for_one_cluster():
    X, y = load_digits(return_X_y=True)
    assert ari(y[:200], GraphClustering().fit_predict(X[:200])) > 0.7


def test_separate_parts_are_joined_by_their_nearest_members():
    places = np.repeat([0, 30, 100, 140, 400, 410], 30)
    X = normal(180, 8) * 0.1 + places[:, None]
    parts = np.array(
        [
            [cdist(X[places == a], X[places == b]).min() for a in np.unique(places)]
            for b in np.unique(places)
        ]
    )
    tree = hierarchy.single(squareform(parts))
    for K in range(1, 7):
        expected = np.repeat(hierarchy.cut_tree(tree, K), 30)
        assert ari(GraphClustering(K).fit_predict(X), expected) == 1


@pytest.mark.parametrize("n_clusters", [None, 3])
def test_copies_count_once(n_clusters):
    X = make_blobs(90, 5, centers=3, random_state=0)[0]
    rows = np.r_[0:90, [7] * 50, 0:30]
    expected = GraphClustering(n_clusters).fit_predict(X)[rows]
    assert ari(GraphClustering(n_clusters).fit_predict(X[rows]), expected) == 1


def test_too_few_distinct_samples_give_fewer_clusters_and_a_warning():
    with pytest.warns(ConvergenceWarning, match="only 2 distinct"):
        model = GraphClustering(3).fit([[1], [5], [5], [5]])
    assert_array_equal(model.labels_, [1, 0, 0, 0])


@pytest.mark.parametrize(
    ("unit", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e9)]
)
def test_new_samples_go_by_their_nearest_member_in_any_units(unit, offset):
    X, new = normal(80, 3), normal(30, 3, seed=1)
    model = GraphClustering(4).fit(X * unit + offset)
    assert_array_equal(model.labels_, GraphClustering(4).fit_predict(X))
    members = [X[model.labels_ == label] for label in range(4)]
    expected = np.column_stack([cdist(new, group).min(axis=1) for group in members])
    assert_allclose(model.transform(new * unit + offset) / unit, expected, atol=1e-6)
    assert_array_equal(model.predict(new * unit + offset), expected.argmin(axis=1))
    centres = (model.cluster_centers_ - offset) / unit
    assert_allclose(centres, [group.mean(axis=0) for group in members], atol=1e-6)


def test_it_keeps_its_own_copy_and_the_names_of_the_columns():
    frame = pd.DataFrame(normal(40, 2), columns=["a", "b"])
    model, same = GraphClustering(2).fit(frame), frame.copy()
    frame.iloc[:] = 0
    model = pickle.loads(pickle.dumps(model)).set_output(transform="pandas")
    assert_array_equal(model.predict(same), model.labels_)
    assert list(model.transform(same)) == ["graphclustering0", "graphclustering1"]


def test_memory_is_far_below_that_of_all_pairs():
    X = normal(3000, 5)
    one_scale = GraphClustering(5, perplexity=4)
    assert peak_bytes(lambda: one_scale.fit(X).transform(X)) < 3000**2 * 8 / 4
    X = normal(6000, 5)  # the widest scale has ten times the edges
    assert peak_bytes(lambda: GraphClustering(5).fit(X)) < 6000**2 * 8 / 4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_clusters": 11}, "more than n_samples=10"),
        ({"n_clusters": 0}, "n_clusters must"),
        ({"n_neighbors": 2.5}, "n_neighbors must"),
        ({"perplexity": "high"}, 'perplexity must be "auto" or'),
        ({"perplexity": 0.5}, "perplexity must be a finite number >= 1"),
    ],
)
def test_bad_parameters_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        GraphClustering(**options).fit(normal(10, 2))


@pytest.mark.parametrize("scorer", [cluster_error_scorer, silhouette_scorer])
def test_a_search_finds_the_number_of_clusters(scorer):
    X, y = make_blobs(90, 12, centers=3, random_state=0)
    pipeline = make_pipeline(OrthogonalCP(3), GraphClustering())
    grid, folds = {"graphclustering__n_clusters": [2, 3, 5]}, KFold(2)
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=folds)
    assert search.fit(X.reshape(90, 4, 3), y).best_estimator_[-1].n_clusters_ == 3


def test_a_refit_that_raises_leaves_the_first_fit_standing():
    X = make_blobs(60, 4, random_state=0)[0]
    model = GraphClustering(3).fit(X)
    with pytest.raises(ValueError, match="more than n_samples"):
        model.fit(X[:2, :3])
    np.testing.assert_array_equal(model.predict(X), model.labels_)


def accuracies(images, target, tile, rank):
    model = OrthogonalCP(rank, orthogonal_modes=(1,), center=True, whiten=0.5)
    Z = make_pipeline(TileAxes(tile), model, Normalizer()).fit_transform(images)
    K = len(set(target))
    clusterers = GraphClustering(K), KMeans(K, n_init=10, random_state=0)
    return [cluster_accuracy(target, c.fit_predict(Z)) for c in clusterers]


def test_it_beats_kmeans_on_the_digits():
    digits = load_digits()
    each = [accuracies(digits.images, digits.target, (1, 2), R) for R in (12, 16, 20)]
    graph, kmeans = np.mean(
        each, axis=0
    )  # one rank's result swings with the last digit
    assert graph > kmeans


def test_it_beats_kmeans_on_turning_objects(coil_dir):
    coil = load_coil100(coil_dir, objects=range(2, 42, 2), color=True)
    graph, kmeans = accuracies(coil.images, coil.target, (8, 8, 1), 30)
    assert graph > kmeans + 0.05


def test_without_a_number_bursts_are_not_taken_for_the_clusters():
    X, y = digits_in_bursts(6)
    found = GraphClustering().fit(X)
    assert found.n_clusters_ < 40
    assert ari(y, found.labels_) > 0.5


def test_many_small_blobs_stay_apart_if_nothing_groups_them():
    X, y = make_blobs(1200, 8, centers=150, center_box=(-30, 30), random_state=3)
    assert ari(y, GraphClustering().fit_predict(X)) > 0.95
