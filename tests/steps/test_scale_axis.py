import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn.datasets import from_table

from ..helpers import hide, normal

X = hide(np.maximum(normal(20, 4, 3), 0) * [1, 50, 0.1], 0.2)


@parametrize_with_checks([ScaleAxis()])
def test_common_checks(estimator, check):
    check(estimator)


def masked(X):
    return np.ma.array(np.nan_to_num(X, nan=99), mask=np.isnan(X))


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("axis", [1, -1])
@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        masked,
        sparse.coo_array,
        lambda X: da.from_array(masked(X), 7, asarray=False),
    ],
)
def test_each_slice_is_divided_by_its_spread_about_the_feature_means(
    convert, axis, unit
):
    slices = np.moveaxis(X - np.nanmean(X, axis=0), axis, 0)
    spreads = np.array([np.sqrt(np.nanmean(part**2)) for part in slices])
    step = ScaleAxis(axis).fit(convert(X * unit))
    assert_allclose(step.scale_, spreads * unit)
    scaled = step.transform(convert(X * unit))
    back = step.inverse_transform(scaled)
    if sparse.issparse(scaled):
        scaled, back = scaled.toarray(), back.toarray()
    assert_allclose(scaled, X / (spreads[:, None] if axis == 1 else spreads))
    assert_allclose(back, X * unit)


def test_constant_and_unobserved_slices_are_left_alone():
    data = X.copy()
    data[:, 0], data[:, 1], data[:, 2] = [0.1, 0.7, 1e6 / 3], np.nan, 0
    assert_array_equal(ScaleAxis().fit_transform(data)[:, :3], data[:, :3])


def test_labels_are_kept_and_followed_and_dask_stays_lazy():
    data = xarray.DataArray(
        X, {"who": range(20), "test": list("abcd"), "day": [0, 3, 7]}
    )
    step = ScaleAxis("day").fit(data.chunk(who=7))

    def refuse(*arguments, **options):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        scaled = step.transform(data.chunk(who=7).sortby("day", ascending=False).T)
    xarray.testing.assert_allclose(scaled, data / step.scale_)
    xarray.testing.assert_allclose(step.inverse_transform(scaled), data)


def test_a_table_can_come_out_as_a_frame():
    frame = pd.DataFrame(X[:, 0], range(20, 0, -1), list("abc"))
    scaled = ScaleAxis().set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(scaled, frame / frame.std(ddof=0))


@pytest.mark.parametrize("axis", [0, 3, "day", None])
def test_a_bad_axis_is_named(axis):
    with pytest.raises(ValueError, match="axis"):
        ScaleAxis(axis).fit(X)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array, da.from_array])
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_weight_counts_as_copies(convert, unit):
    data, copies = X.copy(), np.arange(20) % 4
    data[0], data[:, 1] = 1e200, 0.1  # a sample without weight, and a constant slice
    found = ScaleAxis().fit(convert(data), sample_weight=copies * unit)
    assert_allclose(found.scale_, ScaleAxis().fit(data.repeat(copies, axis=0)).scale_)


def test_no_divisor_is_below_the_floor():
    data = normal(30, 6, 2) * np.array([1e-9, 0, 200, 300, 400, 500])[:, None]
    spreads = ScaleAxis().fit(data).scale_
    found = ScaleAxis(floor=0.1).fit(data).scale_
    assert_allclose(found, [0.1 * spreads[3]] * 2 + list(spreads[2:]))
    with pytest.raises(ValueError, match="floor must be"):
        ScaleAxis(floor=-1).fit(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("convert", "name"),
    [
        (sparse.coo_array, r"axis 1: \['2'\]"),
        (lambda A: pd.DataFrame(A, columns=list("abcd")), r"\['c'\]"),
        (
            lambda A: xarray.DataArray(A, {"sp": list("abcd")}, ("n", "sp")),
            r"'sp': \['c'\]",
        ),
    ],
)
def test_a_slice_that_fit_hardly_saw_is_named_when_it_appears(convert, name):
    new = normal(30, 4) + np.array([1e6, 0, 0, 0])
    train = normal(30, 4, seed=1) * [1, 1, 1e-9, 1] + [1e6, 0, 0, 0]
    ScaleAxis().fit_transform(convert(train))
    with pytest.warns(UserWarning, match=name + ".*floor=0.01"):
        ScaleAxis().fit(convert(train)).transform(convert(new))
    ScaleAxis(floor=0.01).fit(convert(train)).transform(convert(new))


def test_a_floor_tames_species_that_the_training_people_lack(multiway_dir):
    table = pd.read_csv(multiway_dir / "suez2018.csv")
    data = from_table(table, sample="Participant", axes=["species", "Day"])
    model = make_pipeline(ScaleAxis("species"), OrthogonalCP(3, center=True))
    with pytest.warns(UserWarning, match="'species': .'s__.*floor="):
        model.fit(data[:12]).transform(data[12:])
    trained = model.set_params(scaleaxis__floor=0.01).fit_transform(data[:12])
    assert abs(model.transform(data[12:])).max() < 3 * abs(trained).max()
