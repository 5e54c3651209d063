import re
import subprocess
import sys

import numpy as np
import pytest
import xarray
from matplotlib import pyplot as plt
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, ScaleAxis, TileAxes, orthogonal_cp
from orthocp_sklearn.plotting import (
    plot_components,
    plot_convergence,
    plot_factors,
    plot_grid_search,
    plot_loadings,
    plot_scores,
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
    code += (
        "print({'matplotlib', 'dask', 'PIL', 'xarray', 'tifffile'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_factors_show_the_dims_and_coordinates_of_a_labelled_fit():
    days = np.datetime64("2020-01-01") + np.arange(20)
    coords = {"time": days, "lat": 0.5 * np.arange(9), "band": list("abcdefgh")}
    model = OrthogonalCP(orthogonal_modes=("lat",)).fit(xarray.DataArray(X, coords))
    time, lat, band = plot_factors(model, modes=("time", 1, "band"))
    assert (lat.get_title(), lat.get_xlabel()) == ("lat (orthonormal)", "lat")
    assert_array_equal(time.lines[0].get_xdata(), days)
    assert [tick.get_text() for tick in band.get_xticklabels()] == coords["band"]
    assert [ax.lines[0].get_linestyle() for ax in (time, lat, band)] == [
        "-",
        "-",
        "None",
    ]


@pytest.mark.parametrize("rank", [2, 7])
def test_numeric_axes_are_drawn_in_order_and_to_scale(rank):
    weeks = np.array([12, 0, 1, 2, 4, 8, 26, 52])
    model = OrthogonalCP(rank).fit(
        xarray.DataArray(X, {"week": weeks}, ("n", "a", "week"))
    )
    [ax], factor = (
        plot_factors(model, modes=["week"]),
        model.factors_[2][np.argsort(weeks)],
    )
    if rank == 2:
        assert_allclose(
            ax.lines[1].get_xydata(), np.column_stack([np.sort(weeks), factor[:, 1]])
        )
        assert ax.lines[1].get_marker() != "none"
    else:
        assert_allclose(ax.collections[0].get_array(), factor.T)
        assert ax.collections[0].get_coordinates()[0, -2, 0] == 39


@pytest.mark.parametrize(
    ("dim", "labels", "shape"),
    [("day", [0, 3, 7], (9, 26)), ("band", list("RGB"), (9, 8, 3))],
)
def test_three_visits_are_not_taken_for_colour(dim, labels, shape):
    data = xarray.DataArray(normal(20, 9, 8, 3), {dim: labels}, ("n", "a", "b", dim))
    for model in OrthogonalCP(), make_pipeline(ScaleAxis(), OrthogonalCP()):
        assert plot_components(model.fit(data))[0].images[0].get_array().shape == shape


ODD = ["_first", r"$\nonsense$", "US$ 5", "$a$ b", *"efghi"]
STUDY = xarray.DataArray(X, {"n": range(20), "$ $": ODD}, ("n", "$ $", "b"))


def test_loadings_are_the_strongest_labels_as_named_bars():
    model = OrthogonalCP(3).fit(STUDY)
    for column, ax in zip(
        model.factors_[1].T, plot_loadings(model, "$ $", top=4), strict=True
    ):
        shown = zip(ax.get_yticklabels(), ax.patches, strict=True)
        strongest = sorted(zip(ODD, column, strict=True), key=lambda x: -abs(x[1]))[:4]
        assert {t.get_text(): bar.get_width() for t, bar in shown} == dict(strongest)


@pytest.mark.parametrize(("rank", "columns"), [(2, [0, 1]), (3, [1, 2])])
def test_scores_are_coloured_by_groups_that_follow_their_labels(rank, columns):
    groups = xarray.DataArray(["W12", "W4"] * 10, {"n": range(20)}, name="arm")
    model = make_pipeline(ScaleAxis(), OrthogonalCP(rank)).fit(STUDY)
    data = STUDY.assign_coords(arm=groups)
    for given in groups[::-1], groups.values, "arm":
        ax = plot_scores(model, data, given)[-1]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == [
            "W4",
            "W12",
        ]
        assert_allclose(
            ax.collections[0].get_offsets(), model.transform(data)[1::2, columns]
        )
    with pytest.raises(ValueError, match="one for each sample"):
        plot_scores(model, data, [1, 2])
    with pytest.raises(ValueError, match="coordinates of X"):
        plot_scores(model, data, "sex")


def test_many_numbers_get_a_colour_bar_and_one_component_is_drawn_by_sample():
    data = normal(30, 4, 3)
    [ax] = plot_scores(OrthogonalCP(1).fit(data), data, np.arange(30.0))
    assert (ax.get_xlabel(), len(ax.figure.axes)) == ("Sample", 2)


def test_labels_are_shown_as_typed():
    model = OrthogonalCP().fit(STUDY)
    scores = plot_scores(model, STUDY, np.resize(ODD[:2], 20))[0]
    history = plot_convergence(model, label="_$x$")
    for ax in scores, history, plot_loadings(model, 1)[0], plot_factors(model)[1]:
        ax.figure.canvas.draw()  # which fails on a formula that makes no sense
        typed = ax.figure.findobj(
            lambda x: isinstance(x, Text) and re.search(r"\$[^\\]|\$.non", x.get_text())
        )
        assert typed
        assert not any(text.get_parse_math() and text.get_visible() for text in typed)
    assert {text.get_text() for text in scores.get_legend().get_texts()} == {*ODD[:2]}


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


WORDS = "Concentration of the antibody against the spike protein in serum, "


@pytest.mark.parametrize(
    "labels",
    [
        [f"{WORDS}as measured for {x}" for x in ("IgG1", "IgG2", "IgM")],
        [f"{x} as measured for {WORDS}" for x in ("IgG1", "IgG2", "IgM")],
        [f"{WORDS}{x} {WORDS}" for x in ("IgG1", "IgG2", "IgM")],
        [f"{a} {WORDS}{b} {WORDS}" for a, b in ("aa", "ab", "bb", "ba")],
        [f"{WORDS}{x}{WORDS}".replace(" ", "").replace(",", "") for x in "abc"],
    ],
)
def test_long_labels_leave_room_for_the_plot_and_stay_distinct(labels):
    X = xarray.DataArray(
        normal(9, len(labels), 3), {"test": labels}, ("n", "test", "d")
    )
    ax = plot_factors(OrthogonalCP().fit(X))[1]
    ax.figure.canvas.draw()
    assert ax.get_position().height > 0.35
    ticks = [tick.get_text() for tick in ax.get_xticklabels()]
    assert len(set(ticks)) == len(labels)
    assert ("IgG2" in ticks[1]) == ("IgG2" in labels[1])


def test_samples_with_many_bands_are_sent_to_another_plot():
    model = OrthogonalCP(2, orthogonal_modes=(3,)).fit(normal(5, 7, 7, 200))
    with pytest.raises(ValueError, match=r"\(7, 7, 200\) are not images.*plot_factors"):
        plot_components(model)


def test_a_searchs_ranks_are_in_order_and_its_other_parameters_are_named():
    grid = [{"n_components": [10, 3], "whiten": [1e-5, 0.5]}, {"n_components": [4]}]
    model = OrthogonalCP(n_orthogonal=1)
    search = GridSearchCV(model, grid, cv=2).fit(normal(30, 3, 12))
    ax = plot_grid_search(search)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["3", "4", "10"]
    assert "whiten" in ax.get_title()
    ticks = plot_grid_search(search, x="whiten").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["1e-05", "0.5", "default"]
