"""What is given for each sample goes by its labels, or there is a warning."""

from contextlib import nullcontext
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, ScaleAxis, TileAxes
from orthocp_sklearn.datasets import from_table
from orthocp_sklearn.metrics import (
    cluster_accuracy,
    cluster_error,
    cluster_error_scorer,
)
from orthocp_sklearn.plotting import plot_clusters, plot_scores

from ..helpers import normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GROUPS, SHUFFLE = np.arange(30) % 2, np.random.default_rng(0).permutation(30)
VALUES = normal(30, 4, 3) + 9 * GROUPS[:, None, None]
FOLDS = KFold(3, shuffle=True, random_state=0)


@pytest.fixture(params=["text", "numbers"])
def study(request):
    """Return X, and its groups in another order."""
    people = [f"P{n}" if request.param == "text" else n + 1 for n in range(30)]
    X = xr.DataArray(VALUES, {"person": people}, ("person", "test", "day"))
    return X, pd.Series(GROUPS, X.get_index("person")).iloc[SHUFFLE]


def clusterer():
    return make_pipeline(OrthogonalCP(), KMeans(2, random_state=0))


def test_the_scorer_lines_up_the_classes_and_the_weights(study):
    X, y = study
    model = clusterer().fit(X)
    for given in y, y.rename_axis(None), y.to_xarray():
        assert cluster_error_scorer(model, X.T, given) == 0
    assert cluster_error_scorer(model, X[:9], y) == 0
    wrong = y.index == X.person[0].item()
    weights = pd.Series(~wrong, y.index)
    assert cluster_error_scorer(model, X, y ^ wrong, sample_weight=weights) == 0


def test_two_labelled_clusterings_are_compared_by_their_labels(study):
    y = study[1]
    assert (cluster_error(y, y[::-1]), cluster_accuracy(y, y[::-1])) == (0, 1)


@pytest.mark.parametrize(
    "fit",
    [
        OrthogonalCP().fit,
        OrthogonalCP().fit_transform,
        lambda X, y: OrthogonalCP().partial_fit(X, y),
        ScaleAxis().fit,
        MergeAxes((1, 2)).fit_transform,
    ],
)
def test_a_fit_warns_of_a_target_in_another_order(study, fit):
    with pytest.warns(UserWarning, match="labels of y .* by position"):
        fit(*study)


def test_a_search_warns_and_its_advice_works(study):
    X, y = study
    model = make_pipeline(OrthogonalCP(), LogisticRegression())
    with pytest.warns(UserWarning, match=r"y.loc\[X.get_index\(X.dims\[0\]\)\]"):
        cross_val_score(model, X, y, cv=FOLDS)
    with pytest.warns(UserWarning, match="labels of y are not those .* once each"):
        cluster_error_scorer(clusterer().fit(X), X[:10], y.iloc[:10])
    for right in y.loc[X.get_index(X.dims[0])], GROUPS, pd.Series(GROUPS):
        assert cross_val_score(model, X, right, cv=FOLDS).min() == 1
        scores = cross_val_score(clusterer(), X, right, scoring=cluster_error_scorer)
        assert not scores.any()


@pytest.mark.parametrize("model", [OrthogonalCP(center=True), ScaleAxis()])
def test_weights_beside_a_frame_go_by_names_and_row_numbers_get_a_warning(model):
    frame, weights = pd.DataFrame(VALUES[:, :, 0]), pd.Series(np.arange(30.0))
    expected = model.fit_transform(frame, sample_weight=weights)
    named, by_name = (x.rename("P{}".format) for x in (frame, weights))
    assert_allclose(model.fit_transform(named, sample_weight=by_name[::-1]), expected)
    with pytest.warns(UserWarning, match="sample_weight is in another order"):
        model.fit(frame, sample_weight=weights[::-1])


def test_plots_go_by_labels(study):
    X, y = study
    frame = pd.DataFrame(VALUES[:, :, 0])
    for data, groups in (X, y), (frame, pd.Series(GROUPS)[::-1]):
        model = OrthogonalCP().fit(data)
        with (
            nullcontext() if data is X else pytest.warns(match="put in the order of X")
        ):
            dots = plot_scores(model, data, groups)[0].collections[0].get_offsets()
        assert_allclose(dots, model.transform(data)[GROUPS == 0])
    rows = (plot_clusters(X, labels).images[0].get_array() for labels in (y, GROUPS))
    assert_allclose(*rows)
    plt.close("all")


@pytest.mark.parametrize("column", [GROUPS, np.array(["a", "b"])[GROUPS], normal(30)])
def test_a_column_of_the_unsorted_table_gets_a_warning(column):
    table = pd.DataFrame({"who": SHUFFLE + 1, "y": column, "a": normal(30), "b": 1})
    X = from_table(table, sample="who", axes=["test"], columns=["a", "b"])
    with pytest.warns(UserWarning, match=r"Take it from X\['y'\]"):
        OrthogonalCP(1).fit(X, table.y)
    in_order = table.sort_values("who", ignore_index=True).y
    for y in X["y"], in_order, in_order == column[0]:
        OrthogonalCP(1).fit(X, y)


def test_row_numbers_that_could_be_the_names_of_the_samples_get_a_warning():
    X = xr.DataArray(VALUES, {"person": range(30)}, ("person", "test", "day"))
    with pytest.warns(UserWarning, match="matched by position"):
        y = pd.Series(GROUPS, SHUFFLE)
        assert cluster_error_scorer(clusterer().fit(X), X, y) == 0
    with pytest.warns(UserWarning, match="put in the order of X"):
        model = OrthogonalCP().fit(X, sample_weight=pd.Series(SHUFFLE, SHUFFLE))
    expected = OrthogonalCP().fit(X, sample_weight=np.arange(30))
    assert_allclose(model.weights_, expected.weights_)


@pytest.mark.parametrize("through_a_table", [False, True])
def test_samples_that_are_named_by_times_with_a_zone_go_by_label(through_a_table):
    times = pd.date_range("2024-03-20", periods=30, tz="Europe/Paris", name="time")
    X = pd.DataFrame(VALUES[:, :, 0], times)
    if through_a_table:
        X = from_table(X, sample="time", axes=["test"])
    weights = pd.Series(np.arange(30.0), times)
    expected = OrthogonalCP().fit(X, weights, sample_weight=weights.values)
    for given in weights[::-1], weights[::-1].tz_convert("Asia/Tokyo"):
        model = OrthogonalCP().fit(X, sample_weight=given)
        assert_allclose(model.weights_, expected.weights_)


@pytest.mark.parametrize("name", ["person", "test"])
def test_a_series_that_only_shares_a_name_with_a_dim_gets_no_warning(name):
    X = xr.DataArray(normal(30, 30), {"test": range(30)}, ("person", "test"))
    model = OrthogonalCP().fit(X, pd.Series(SHUFFLE, name=name))
    assert_allclose(model.weights_, OrthogonalCP().fit(X).weights_)


@pytest.mark.parametrize("step", [MergeAxes((1,)), TileAxes((2,)), ScaleAxis()])
def test_the_names_of_the_samples_survive_the_cache_of_a_pipeline(
    study, step, tmp_path
):
    def fitted(rank):
        steps = step, OrthogonalCP(rank, n_orthogonal=1)
        return make_pipeline(*steps, memory=str(tmp_path)).set_output(
            transform="pandas"
        )

    for rank in 1, 2, 2:  # The later fits find the first step's output in the cache.
        scores = fitted(rank).fit_transform(study[0].copy())
        assert scores.index.equals(study[0].get_index("person"))


@pytest.mark.parametrize("dtype", [object, "date32[pyarrow]"])
def test_samples_that_are_named_by_dates_go_by_label(dtype):
    days = pd.Index([date(1600, 1, n + 1) for n in range(30)], dtype)
    for index in days, pd.MultiIndex.from_arrays([days, GROUPS]):
        y = pd.Series(GROUPS, index)
        assert cluster_accuracy(y, y.iloc[SHUFFLE]) == 1
