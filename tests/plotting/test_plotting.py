import subprocess
import sys

import numpy as np
import pytest
import xarray
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, TileAxes, orthogonal_cp
from orthocp_sklearn.plotting import (
    plot_components,
    plot_convergence,
    plot_factors,
    plot_grid_search,
)

from ..helpers import normal

X = normal(20, 9, 8)


def test_factors_are_lines_at_low_rank_and_a_heat_map_at_high():
    low, high = orthogonal_cp(X, 2), OrthogonalCP(7).fit(X)
    assert_allclose(plot_factors(low)[1].lines[1].get_ydata(), low.factors[1][:, 1])
    _, given = plt.subplots(1, 2)
    axes = plot_factors(high, modes=(2, 0), axes=given)
    assert list(axes) == list(given)
    assert_allclose(axes[0].images[0].get_array(), high.factors_[2].T)
    assert [ax.get_title() for ax in axes] == ["Axis 2 (orthonormal)", "Axis 0"]


@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 3)])
def test_components_are_drawn_about_a_neutral_zero(shape):
    model = OrthogonalCP(4).fit(normal(20, *shape))
    axes = plot_components(model, n_components=3)
    component = model.components_[2].reshape(shape)
    assert len(axes) == 3
    assert_allclose(
        2 * axes[2].images[0].get_array() - 1,
        component / abs(component).max(),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "join",
    [
        make_pipeline,
        lambda merge, model: make_pipeline(make_pipeline(merge), model),
        lambda merge, model: make_pipeline(merge, make_pipeline(model)),
        lambda merge, model: make_pipeline(make_pipeline(merge, model), "passthrough"),
    ],
)
def test_merged_axes_are_undone_for_drawing(join):
    image = np.einsum("hc,w->hwc", normal(9, 3), normal(8))
    pipeline = join(MergeAxes((1, 3)), OrthogonalCP(1)).fit(image[None])
    drawn = plot_components(pipeline, image_shape=image.shape)[0].images[0].get_array()
    assert_allclose(abs(2 * drawn - 1), abs(image) / abs(image).max(), atol=1e-12)


def test_convergence_shows_the_gap_to_the_final_objective():
    model, (_, given) = OrthogonalCP(3).fit(X), plt.subplots()
    assert plot_convergence(model, ax=given, label="a") is given
    history = model.objective_history_
    assert given.lines[0].get_ydata()[0] == pytest.approx(1 - history[0] / history[-1])
    assert plot_convergence(orthogonal_cp(0 * X, 2)).texts


@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::sklearn.exceptions.FitFailedWarning"
)
def test_heat_map_puts_each_score_in_its_cell():
    ranks = {"orthogonalcp__n_components": [2, 9]}
    grid = [
        ranks | {"orthogonalcp__n_orthogonal": [1, 2]},
        ranks | {"orthogonalcp__orthogonal_modes": [(1,)]},
    ]
    search = GridSearchCV(make_pipeline(OrthogonalCP()), grid, cv=2).fit(X)
    ax = plot_grid_search(search)
    scores = search.cv_results_["mean_test_score"]
    assert_allclose(
        ax.images[0].get_array().filled(np.nan),
        scores[[0, 2, 1, 3, 4, 5]].reshape(3, 2),
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["1", "2", "(1,)"]
    assert len(ax.texts) == 4
    with pytest.raises(ValueError, match="'alpha' must match"):
        plot_grid_search(search, x="alpha")


def test_what_cannot_be_drawn_is_explained():
    with pytest.raises(NotFittedError):
        plot_factors(OrthogonalCP())
    with pytest.raises(ValueError, match="image_shape"):
        plot_components(OrthogonalCP().fit(normal(9, 8)))
    with pytest.raises(ValueError, match="needs 3 axes"):
        plot_factors(OrthogonalCP().fit(X), axes=plt.subplots(1, 2)[1])


def test_missing_matplotlib_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
        plot_factors(OrthogonalCP().fit(X))


def test_importing_the_package_loads_no_optional_dependency():
    code = "import sys, orthocp_sklearn\n"
    code += "print({'matplotlib', 'dask', 'PIL'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_factors_show_the_dims_and_coordinates_of_a_labelled_fit():
    days = np.datetime64("2020-01-01") + np.arange(20)
    coords = {"time": days, "lat": 0.5 * np.arange(9), "band": list("abcdefgh")}
    model = OrthogonalCP(orthogonal_modes=("lat",)).fit(xarray.DataArray(X, coords))
    time, lat, band = plot_factors(model, modes=("time", 1, "band"))
    assert (lat.get_title(), lat.get_xlabel()) == ("lat (orthonormal)", "lat")
    ticks = [
        [tick.get_text() for tick in ax.get_xticklabels()] for ax in (time, lat, band)
    ]
    assert (ticks[0][1], ticks[1], ticks[2]) == (
        "2020-01-05",
        list("01234"),
        coords["band"],
    )


@pytest.mark.parametrize("shape", [(8, 6), (9, 7), (9, 7, 3)])
@pytest.mark.parametrize("merge", [[], [MergeAxes((1,))]])
def test_tiled_components_are_drawn_as_whole_pictures(shape, merge):
    images = normal(20, *shape)
    pipeline = make_pipeline(TileAxes((4, 2)), *merge, OrthogonalCP(3)).fit(images)
    whole = pipeline.inverse_transform(np.eye(3))
    for given in None, shape:
        axes = plot_components(pipeline, image_shape=given)
        for ax, image in zip(axes, whole, strict=True):
            drawn = 2 * ax.images[0].get_array() - 1
            assert_allclose(drawn, image / abs(image).max(), atol=1e-12)
