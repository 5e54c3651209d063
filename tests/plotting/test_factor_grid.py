import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn.plotting import plot_factors

from ..helpers import normal

PEOPLE = [f"p{n}" for n in range(8)]


@pytest.fixture
def model():
    coordinates = {"who": PEOPLE, "test": ["$a^$", "_b", "c", "d"], "day": [7, 0, 30]}
    X = xarray.DataArray(normal(8, 4, 3), coordinates)
    return OrthogonalCP(3, orthogonal_modes=["test"]).fit(X)


def test_each_component_has_a_row_of_dots_bars_and_a_line(model):
    axes = plot_factors(model, layout="grid")
    assert axes.shape == (3, 3)
    for number, (who, test, day) in enumerate(axes):
        columns = [factor[:, number] for factor in model.factors_]
        assert_allclose(who.collections[0].get_offsets()[:, 1], columns[0])
        assert_allclose([bar.get_height() for bar in test.patches], columns[1])
        assert_allclose(day.lines[0].get_data(), [[0, 7, 30], columns[2][[1, 0, 2]]])
        for ax, column in zip(axes[number], columns, strict=True):
            assert ax.get_ylim()[0] <= column.min() <= column.max() <= ax.get_ylim()[1]
    axes[0, 0].figure.canvas.draw()  # "$a^$" is no formula
    assert [ax.get_title() for ax in axes[0]] == ["who", "test (orthonormal)", "day"]
    assert [t.get_text() for t in axes[2, 1].get_xticklabels()][:2] == ["$a^$", "_b"]


def test_groups_colour_the_samples_and_go_by_their_labels(model):
    groups = pd.Series(list("aaabbbbb"), PEOPLE, name="arm")[::-1]
    axes = plot_factors(model, layout="grid", groups=groups)
    first, second = axes[1, 0].collections
    assert_allclose(first.get_offsets()[:, 1], model.factors_[0][:3, 1])
    assert not np.allclose(first.get_facecolor(), second.get_facecolor())
    assert [t.get_text() for t in axes[0, -1].get_legend().get_texts()] == ["a", "b"]


def test_bars_can_be_asked_for_and_axes_given(model):
    given = plt.subplots(3)[1]
    axes = plot_factors(model, layout="grid", modes="day", bars="day", axes=given)
    assert list(axes[:, 0]) == list(given)
    assert_allclose(
        [bar.get_center()[0] for bar in given[0].patches], [0, 7, 30], atol=1e-9
    )


def test_a_tensor_without_samples_gets_lines_and_a_long_axis_thin_bars():
    result = orthogonal_cp(normal(5, 300, 4), 1)
    ((first, second, _),) = plot_factors(result, layout="grid", bars=[1])
    assert_allclose(first.lines[0].get_ydata(), result.factors[0][:, 0])
    tops = [segment[1, 1] for segment in second.collections[0].get_segments()]
    assert_allclose(tops, result.factors[1][:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "rows"}, "layout must be one of"),
        ({"groups": [0] * 8}, 'for layout="grid"'),
        ({"layout": "grid", "groups": "arm"}, r"groups=X\['arm'\]"),
        ({"layout": "grid", "groups": [0, 1]}, "one for each sample"),
        ({"layout": "grid", "groups": [0] * 8, "bars": [0]}, "not in bars"),
        ({"layout": "grid", "axes": np.zeros((9, 1))}, r"shape \(3, 3\)"),
        ({"layout": "grid", "bars": ["hour"]}, "bars names"),
    ],
)
def test_wrong_arguments_are_named(options, message, model):
    with pytest.raises(ValueError, match=message):
        plot_factors(model, **options)
