import pickle
import warnings
from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, KFold

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._cli import recipes
from orthocp_sklearn._cli.clustering import cluster
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import cluster_error_scorer

from .helpers import hide

DIGITS = load_digits()
X = DIGITS.images[:300]


@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.float32, sparse.coo_array, da.from_array, lambda X: hide(X, 0.2)],
)
@pytest.mark.parametrize("power", [0.5, True])
def test_coordinates_are_divided_by_a_power_of_their_spread(power, convert):
    data = convert(X)
    plain, model = (OrthogonalCP(4, center=True, whiten=w) for w in (False, power))
    Z = plain.fit_transform(data)
    expected = np.asarray(Z) / np.sqrt(np.mean(np.asarray(Z) ** 2, axis=0)) ** power
    for found in model.fit_transform(data), model.transform(data):
        assert (type(found), found.dtype) == (type(Z), Z.dtype)
        assert_allclose(found, expected, atol=1e-4)
    assert_allclose(
        model.inverse_transform(found), plain.inverse_transform(Z), atol=1e-4
    )
    assert model.score(data) == plain.score(data)


def test_a_whitened_matrix_is_whitened_pca_but_for_n_minus_one():
    flat = DIGITS.data[:300]
    ours = OrthogonalCP(3, center=True, whiten=True).fit_transform(flat)
    assert_allclose(
        ours, PCA(3, whiten=True).fit_transform(flat) * np.sqrt(300 / 299), atol=1e-8
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("true_rank", [0, 2])
def test_a_component_with_no_variance_is_not_blown_up(true_rank, dtype):
    data = make_orthogonal_cp((30, 8, 7), 2, random_state=0)[0] * true_rank + 3
    Z = OrthogonalCP(4, center=True, whiten=True).fit_transform(data.astype(dtype))
    assert_allclose(Z.std(axis=0), np.arange(4) < true_rank, atol=1e-4)


@pytest.mark.parametrize("whiten", [-0.1, 2, "yes", None, np.nan])
def test_a_bad_power_is_named(whiten):
    with pytest.raises(ValueError, match="whiten must be"):
        OrthogonalCP(whiten=whiten).fit(X)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("recipe", [recipes.tiles, recipes.turntable])
def test_recipes_pickle_label_one_picture_and_can_be_searched(recipe, colour):
    images = X[..., None] * [1, 2, 3] if colour else X
    later = partial(recipes.later_steps, method="kmeans", n_clusters=10)
    model = cluster(recipe(images.shape), later, images[:200]).model
    model = pickle.loads(pickle.dumps(model))
    alone = [model.predict(image[None])[0] for image in images[200:220]]
    assert_array_equal(alone, model.predict(images[200:220]))
    grid = {"orthogonalcp__n_components": [1, 6], "orthogonalcp__whiten": [0, 1]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(
        model.set_params(kmeans__n_init=1), grid, scoring=cluster_error_scorer, cv=folds
    )
    with warnings.catch_warnings(action="ignore"):  # at R = 1 there are two points
        search.fit(images, DIGITS.target[:300])
    assert search.best_params_["orthogonalcp__n_components"] == 6
