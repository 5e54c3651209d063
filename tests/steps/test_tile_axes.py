import pickle
import re
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, TileAxes
from orthocp_sklearn.metrics import cluster_error_scorer

from ..helpers import normal

X = np.arange(1, 211, dtype=np.uint8).reshape(2, 7, 5, 3)


def cut_one_by_one(X, tile):
    corners = product(
        *(range(0, n, s) for n, s in zip(X.shape[1:], tile, strict=False))
    )
    tiles = []
    for corner in corners:
        part = X[:, *(slice(c, c + s) for c, s in zip(corner, tile, strict=True))]
        whole = np.zeros((len(X), *tile, *X.shape[1 + len(tile) :]), X.dtype)
        whole[tuple(map(slice, part.shape))] = part
        tiles.append(whole.reshape(len(X), -1))
    return np.stack(tiles, axis=1)


def dense(array):
    return array.toarray() if sparse.issparse(array) else np.asarray(array)


@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.data())
def test_any_order_is_cut_and_put_back_exactly(shape, data):
    tile = data.draw(st.lists(st.integers(1, 7), min_size=1, max_size=len(shape) - 1))
    values = normal(*shape)
    step = TileAxes(tile).fit(values)
    assert_array_equal(step.transform(values), cut_one_by_one(values, tile))
    assert_array_equal(step.inverse_transform(step.transform(values)), values)


@pytest.mark.parametrize("tile", [(3, 2), (7, 1), (2,)])
@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (np.asfortranarray, np.ndarray),
        (list, np.ndarray),
        (zarr.array, np.ndarray),
        (xarray.DataArray, np.ndarray),
        (lambda X: da.from_array(X, chunks=(1, 4, 3, 2)), da.Array),
        (sparse.coo_array, sparse.coo_array),
    ],
)
def test_each_kind_of_array_keeps_its_kind_and_dtype(convert, kind, tile):
    tiled = TileAxes(tile).transform(convert(X))
    back = TileAxes(tile).fit(convert(X)).inverse_transform(tiled)
    for found, expected in (tiled, cut_one_by_one(X, tile)), (back, X):
        assert isinstance(found, kind)
        assert found.dtype == np.uint8
        assert_array_equal(dense(found), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_masks_are_kept_and_padding_is_not_masked(lazy):
    masked = np.ma.masked_less(X, 50)
    given = (
        da.from_array(masked, chunks=(1, 4, 3, 2), asarray=False) if lazy else masked
    )
    step = TileAxes((3, 2)).fit(given)
    tiled = step.transform(given)
    tiled, back = da.compute(tiled, step.inverse_transform(tiled))
    assert_array_equal(tiled.mask, cut_one_by_one(X < 50, (3, 2)))
    assert_array_equal(back.mask, masked.mask)


def test_vast_sparse_samples_stay_sparse():
    vast = sparse.coo_array(([5.0], ([1], [99_999], [2])), shape=(2, 100_001, 100_001))
    step = TileAxes((10, 10)).fit(vast)
    tiled = step.transform(vast)
    assert np.ravel(tiled.coords).tolist() == [1, 9_999 * 10_001, 92]
    assert_array_equal(step.inverse_transform(tiled).coords, vast.coords)


@pytest.mark.parametrize("tile", [(), 4, (0, 2), (2.0, 2), (1, 1, 1, 1), (10**7,) * 2])
def test_bad_tiles_are_named(tile):
    with pytest.raises(ValueError, match="tile_shape"):
        TileAxes(tile).fit_transform(X)


def test_saved_pipeline_gives_images_back():
    images = np.einsum("n,h,w->nhw", normal(6), np.ones(4), normal(6))
    with pytest.raises(NotFittedError):
        TileAxes((2, 2)).inverse_transform(normal(6, 6, 4))
    pipeline = make_pipeline(TileAxes((2, 2)), OrthogonalCP(2, orthogonal_modes=(1,)))
    pipeline = pickle.loads(pickle.dumps(pipeline.fit(images)))
    assert_allclose(pipeline.inverse_transform(pipeline.transform(images)), images)


def test_tiles_cluster_the_digits_as_well_as_pca_and_can_be_searched():
    digits, kmeans = load_digits(), KMeans(10, n_init=10, random_state=0)
    model = OrthogonalCP(12, orthogonal_modes=(1,), center=True)
    pipeline = make_pipeline(TileAxes((2, 2)), model, kmeans)
    ours, theirs = (
        adjusted_rand_score(digits.target, steps.fit_predict(X))
        for steps, X in [
            (pipeline, digits.images),
            (make_pipeline(PCA(12), kmeans), digits.data),
        ]
    )
    assert ours > 0.95 * theirs
    grid = {
        "tileaxes__tile_shape": [(8, 8), (2, 2)],
        "orthogonalcp__n_components": [1, 8],
    }
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, scoring=cluster_error_scorer, cv=folds)
    with pytest.warns(Warning):  # one tile cannot hold eight components
        search.fit(digits.images[:400], digits.target[:400])
    assert list(search.best_params_.values()) == [8, (2, 2)]


@pytest.mark.parametrize("step", [TileAxes((4, 4)), MergeAxes((1, 2))])
@pytest.mark.parametrize("shape", [(32, 16), (13, 29)])
def test_a_fitted_step_refuses_other_shapes_in_the_users_terms(step, shape):
    pipeline = make_pipeline(step, OrthogonalCP(3)).fit(normal(30, 16, 32))
    with pytest.raises(
        ValueError, match=re.escape(f"{shape}, but fit saw samples of shape (16, 32)")
    ):
        pipeline.transform(normal(30, *shape))


def test_a_frame_keeps_its_index_and_columns_through_the_tiles():
    index, names = (
        np.random.default_rng(0).permutation(30),
        [f"t{i}" for i in range(24)],
    )
    frame = pd.DataFrame(normal(30, 24), index, names).assign(row=range(30))
    steps = make_pipeline(TileAxes((6,)), OrthogonalCP(3))
    columns = ColumnTransformer([("cp", steps, names)], remainder="passthrough")
    columns.set_output(transform="pandas")
    expected = clone(steps).fit_transform(frame[names].to_numpy())
    for result in columns.fit_transform(frame), columns.transform(frame):
        assert_array_equal(result.index, index)
        assert_allclose(result, np.column_stack([expected, range(30)]), atol=1e-12)
    fitted = columns.named_transformers_["cp"]
    assert fitted.n_features_in_ == 24
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(frame[names[::-1]])


@pytest.mark.parametrize(
    ("shape", "tile"),
    [
        ((128, 128), (8, 8)),
        ((128, 128, 3), (8, 8, 1)),
        ((3, 64, 32), (1, 4, 2)),
        ((28, 28), (2, 2)),
        ((8, 8), (1, 2)),
        ((100, 37, 4), (7, 3, 1)),
        ((2, 300, 3), (1, 19, 1)),
        ((24, 24, 24), (4, 4, 4)),
        ((1, 1), (1, 2)),
        ((784,), (4,)),
    ],
)
def test_with_no_shape_it_chooses_tiles_and_keeps_channels_apart(shape, tile):
    X, step = normal(3, *shape), TileAxes()
    tiled = step.transform(X)
    assert (step.fit(X).tile_shape_, step.tile_shape) == (tile, None)
    padding = [(0, 0), *((0, -n % side) for n, side in zip(shape, tile, strict=True))]
    assert_array_equal(tiled, TileAxes(tile).transform(np.pad(X, padding, "edge")))
    np.testing.assert_array_equal(step.inverse_transform(step.transform(X)), X)


@pytest.mark.parametrize("kind", ["sparse", "dask", "masked"])
def test_chosen_tiles_repeat_the_edge_of_every_kind_of_array(kind):
    X = normal(3, 35, 37) * (normal(3, 35, 37, seed=1) > 0)
    convert, back = {
        "sparse": (sparse.coo_array, lambda A: A.toarray()),
        "dask": (lambda A: da.from_array(A, 9), np.asarray),
        "masked": (
            lambda A: np.ma.array(A + (A == 0), mask=A == 0),
            lambda A: A.filled(0),
        ),
    }[kind]
    assert_array_equal(back(TileAxes().transform(convert(X))), TileAxes().transform(X))


def test_the_padding_of_chosen_tiles_is_not_fitted_as_data():
    X = 100 + 30 * normal(60, 1, 1) + normal(60, 100, 100, seed=1)
    model = OrthogonalCP(1, center=True, orthogonal_modes="auto")
    pipeline = make_pipeline(TileAxes(), model)
    errors = pipeline.inverse_transform(pipeline.fit_transform(X)) - X
    assert errors[:, -1].std() < 1.1


def test_each_fit_chooses_afresh_and_a_given_shape_is_recorded():
    step = TileAxes([3, 3]).fit(X := normal(2, 32, 32))
    assert step.tile_shape_ == (3, 3)
    assert step.set_params(tile_shape=None).fit(X).tile_shape_ == (2, 2)
    assert step.fit(normal(2, 64, 64)).tile_shape_ == (4, 4)


def test_a_cached_pipeline_gives_the_same_values_their_new_names(tmp_path):
    steps = TileAxes(), OrthogonalCP(2, orthogonal_modes=(1,)), PCA(1)
    pipeline = make_pipeline(*steps, memory=str(tmp_path)).set_output(
        transform="pandas"
    )
    for names in list("abcde"), list("vwxyz"):
        data = xarray.DataArray(normal(5, 8, 8), {"who": names}, ["who", "y", "x"])
        assert list(pipeline.fit_transform(data).index) == names


@pytest.mark.parametrize("step", [TileAxes(), OrthogonalCP()])
def test_an_unknown_kind_of_output_is_named(step):
    with pytest.raises(ValueError, match='"polars".*NumPy'):
        step.set_output(transform="numpy").fit_transform(normal(5, 8, 8))
