import pickle
from fractions import Fraction

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from orthocp_sklearn import ColorHistograms, GraphClustering, OrthogonalCP
from orthocp_sklearn._steps.color_histograms import palette
from orthocp_sklearn.datasets import load_coil100
from orthocp_sklearn.metrics import cluster_accuracy, cluster_error_scorer
from orthocp_sklearn.plotting import plot_components

from ..helpers import peak_bytes


def images(n=6, height=9, width=7, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (n, height, width, 3), "u1")


def pixel_by_pixel(image, grid, bins, observed=True):
    (height, width), counts = image.shape[:2], np.zeros((*grid, 4, bins, bins))
    halves = np.arange(bins - 1) - bins // 2 + 0.5
    edges = 0.2 * np.sinh(halves * 2 * np.arcsinh(2.5) / bins)
    for row, column in np.argwhere(np.broadcast_to(observed, (height, width))):
        r, g, b = map(Fraction, image[row, column].tolist())
        chromas = (d / (r + g + b + 38) for d in (r - g, (r + g) / 2 - b))
        places = (np.searchsorted(edges, float(c)) for c in chromas)
        cell = row * grid[0] // height, column * grid[1] // width
        counts[*cell, (r + g + b) / 3 // 64, *places] += 1
    return np.sqrt(counts / counts.sum()).reshape(np.prod(grid), -1)


@settings(max_examples=25)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 9), st.integers(0, 99))
def test_it_agrees_with_counting_pixel_by_pixel(down, across, bins, seed):
    X = images(2, seed=seed)
    X[0, 0, :2] = [[0], [255]]
    found = ColorHistograms((down, across), bins=bins).fit_transform(X)
    assert found.dtype == np.float32
    assert_allclose(found, [pixel_by_pixel(x, (down, across), bins) for x in X], 1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype("u2") * 257,
        lambda X: (X.astype("u2") * 257).astype(">u2"),
        lambda X: X / 255,
        lambda X: (X / 255).astype("f4"),
        lambda X: (X / 255).astype("f2"),
        np.asfortranarray,
        xarray.DataArray,
        lambda X: da.from_array(X, 4),
    ],
)
def test_every_form_of_one_image_gives_the_same(convert):
    X, step = images(), ColorHistograms()
    assert_array_equal(step.fit_transform(convert(X)), ColorHistograms().transform(X))


def test_one_cell_ignores_turning_and_mirroring():
    X, step = images(), ColorHistograms((1, 1))
    for moved in np.rot90(X, axes=(1, 2)), X[:, :, ::-1]:
        assert_array_equal(step.transform(moved), step.transform(X))


@pytest.mark.parametrize("masked", [False, True])
def test_missing_pixels_are_left_out(masked):
    X, missing = images(2), images(2, seed=1) < 30
    missing[1] = True
    data = (
        np.ma.array(X, mask=missing) if masked else np.where(missing, np.nan, X / 255)
    )
    found = ColorHistograms().transform(data)
    observed = ~missing[0].any(axis=2)
    assert_allclose(found[0], pixel_by_pixel(X[0], (2, 2), 16, observed), 1e-6)
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (images()[..., 0], {}, "Grey images.*TileAxes"),
        (images()[..., :1], {}, "Grey images"),
        (images()[0], {}, r"single image pass X\[None\]"),
        (np.moveaxis(images(), 3, 1), {}, "channels come first.*moveaxis"),
        (images()[..., [0, 1, 2, 2]], {}, "alpha"),
        (images() * 1.0, {}, "from 0 to 1.*X / 255"),
        (images() / 255 - 0.5, {}, "has -0.5"),
        (images() + np.inf, {}, "has inf"),
        (images().astype(int), {}, "what is white in int64"),
        (sparse.coo_array(images()), {}, "dense"),
        (images(), {"grid": (10, 2)}, "coarser grid"),
        (images(), {"grid": (2, 2, 2)}, "down, across"),
        (images(), {"bins": 0}, "bins must be"),
        (images(), {"bins": 10**6}, "fewer bins"),
    ],
)
def test_bad_input_is_named_with_the_way_out(X, options, message):
    with pytest.raises(ValueError, match=message):
        ColorHistograms(**options).fit_transform(X)


def test_files_are_read_in_blocks_and_dask_stays_lazy(tmp_path):
    X = np.tile(images(10, 128, 128), (150, 1, 1, 1))
    expected = ColorHistograms().transform(X[:10])
    with h5py.File(tmp_path / "images", "w") as file:
        stored, found = file.create_dataset("X", data=X, chunks=(10, 128, 128, 3)), []
        peak = peak_bytes(lambda: found.append(ColorHistograms().fit_transform(stored)))
    assert peak - found[0].nbytes < X.nbytes / 2
    assert_array_equal(found[0][-10:], expected)
    unreadable = da.from_array(X[:4]).map_blocks(lambda _: 1 / 0, meta=X[:0])
    assert ColorHistograms().fit_transform(unreadable).shape == (4, 4, 1024)


def objects(n_each=8):
    """Three colours of square, each anywhere on black."""
    generator, X = np.random.default_rng(0), np.zeros((3 * n_each, 16, 16, 3), "u1")
    y = np.arange(len(X)) % 3
    for image, label in zip(X, y, strict=True):
        row, column = generator.integers(2, 5, 2)
        image[row : row + 10, column : column + 10, label] = generator.integers(
            200, 255
        )
    return X, y


def recipe(rank, n_clusters):
    model = OrthogonalCP(rank, center=True, orthogonal_modes="auto", whiten=0.5)
    kmeans = KMeans(n_clusters, n_init=10, random_state=0)
    return make_pipeline(ColorHistograms(), model, Normalizer(), kmeans)


def test_it_pickles_keeps_the_names_of_samples_and_works_in_a_search():
    X, y = objects()
    grid = {"colorhistograms__bins": [1, 8]}
    options = {"scoring": cluster_error_scorer, "cv": KFold(2)}
    search = GridSearchCV(recipe(2, 3), grid, **options).fit(X, y)
    assert (search.best_params_, search.best_score_) == (
        {"colorhistograms__bins": 8},
        0,
    )
    saved = pickle.loads(pickle.dumps(search.best_estimator_))
    assert cluster_accuracy(y, saved.predict(X)) == 1
    names = [f"photo {number}" for number in range(len(X))]
    labelled = xarray.DataArray(X, {"file": names}, ["file", "y", "x", "channel"])
    scores = recipe(2, 3)[:2].set_output(transform="pandas").fit_transform(labelled)
    assert list(scores.index) == names


def test_a_component_is_drawn_in_the_colours_that_it_contrasts():
    X, y = objects()
    (ax,) = plot_components(recipe(1, 2)[:2].fit(X[y < 2]))
    image = np.asarray(ax.images[0].get_array())
    bands = image[5, 50], image[-5, 50]
    assert {band[:3].argmax() for band in bands} == {0, 1}


def test_on_coil_100_it_beats_what_pixels_give(coil_dir):
    coil = load_coil100(coil_dir, objects=range(2, 61, 2), color=True)
    pipeline = recipe(60, 30)
    assert cluster_accuracy(coil.target, pipeline.fit_predict(coil.images)) > 0.88
    pipeline.set_params(kmeans=GraphClustering(30))
    assert cluster_accuracy(coil.target, pipeline.fit_predict(coil.images)) > 0.97


@pytest.mark.parametrize("bins", [2, 7, 8, 16, 17, 32])
@pytest.mark.parametrize("level", [100, 250])
def test_a_grey_that_is_one_level_off_stays_in_its_bin(bins, level):
    tints = level + np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).astype(int)
    X = np.broadcast_to(tints.astype("u1")[:, None, None], (7, 2, 2, 3))
    assert len(np.unique(ColorHistograms(bins=bins).transform(X), axis=0)) == 1


def test_a_warmer_backdrop_in_half_of_the_photos_splits_no_object():
    X, y = objects(12)
    backdrops = np.where(np.arange(36)[:, None] < 18, [249, 250, 250], 250)
    X = np.where(X.any(axis=3, keepdims=True), X, backdrops[:, None, None]).astype("u1")
    assert cluster_accuracy(y, recipe(6, 3).fit_predict(X)) == 1


@pytest.mark.parametrize("old", [False, True])
def test_the_palette_has_colours_of_their_own_bins(old):
    step = ColorHistograms((1, 1))
    step._equal_bins = old
    colours = palette(step)
    inside = np.flatnonzero(np.all((colours > 0) & (colours < 1), axis=1))
    found = step.transform(colours[inside, None, None]).argmax(axis=2).ravel()
    assert_array_equal(found, inside)


def test_a_step_that_was_saved_without_a_fit_keeps_its_bins_until_it_is_fitted():
    X, new = images(), ColorHistograms()
    old = ColorHistograms.__new__(ColorHistograms)
    old.__setstate__(new.get_params())  # All that format 6 saved of such a step.
    old, new = pickle.loads(pickle.dumps([old, new]))
    grey = np.full((1, 2, 2, 3), 100, "u1")
    grey[..., 1] += 1
    assert [s.transform(grey)[0, 0].argmax() // 16 % 16 for s in (old, new)] == [7, 8]
    assert_array_equal(old._refitted(X).transform(X), old.transform(X))
    assert_array_equal(old.fit_transform(X), new.transform(X))


@pytest.mark.parametrize("white", [255, 1023, 4095])
def test_few_bits_in_uint16_get_a_warning_with_the_way_out(white):
    X = (images() / 255 * white).astype("u2")
    with pytest.warns(UserWarning, match=f"pass X / {white}"):
        ColorHistograms().fit_transform(X)


def test_a_slight_overshoot_is_clipped():
    X, step = images() / 255 * 1.2 - 0.1, ColorHistograms()
    assert_array_equal(step.transform(X), step.transform(X.clip(0, 1)))


def test_the_figure_of_palettes_says_how_to_read_them():
    (ax,) = plot_components(recipe(1, 2)[:2].fit(objects()[0]))
    assert "upper band" in ax.figure.get_supxlabel().replace("\n", " ")
