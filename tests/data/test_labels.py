import pickle
import re
import subprocess
import sys
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, ScaleAxis, orthogonal_cp
from orthocp_sklearn.bounds import upper_bound

from ..helpers import assert_same_model, hide, normal, peak_bytes

COORDS = {
    "time": pd.date_range("2020", periods=30),
    "lat": np.linspace(-4.1, 4.1, 9),
    "band": list("abcdefghi"),
}
X = xr.DataArray(normal(30, 9, 9), COORDS)
SAME = {
    "swapped": X.transpose("time", "band", "lat"),
    "samples last": X.transpose("lat", "band", "time"),
    "reversed": X.isel(lat=slice(None, None, -1)),
    "shuffled": X.isel(band=[3, 1, 4, 0, 5, 8, 2, 6, 7]).T,
    "rounded": X.assign_coords(lat=X.lat.astype("f4")).sortby("lat", ascending=False),
    "chunked": X.T.chunk(time=7).isel(lat=slice(None, None, -1)),
    "other samples' name": X.rename(time="member").T,
    "no coordinates": X.T.variable,
    "plain": X.values,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_dims_and_coordinates_are_lined_up_by_name(form):
    model = OrthogonalCP(3, center=True).fit(X)
    assert_allclose(model.transform(SAME[form]), model.transform(X))
    assert model.score(SAME[form]) == pytest.approx(model.score(X))
    merged = make_pipeline(MergeAxes((2, 1)), OrthogonalCP()).fit(X)
    assert_allclose(merged.transform(SAME[form]), merged.transform(X))
    streams = [OrthogonalCP(orthogonal_modes=("lat",)).partial_fit(X) for _ in range(2)]
    assert_same_model(
        streams[0].partial_fit(SAME[form]), streams[1].partial_fit(X), 1e-6
    )


@pytest.mark.parametrize(
    "other",
    [
        X.assign_coords(lat=X.lat + 0.5),
        X.assign_coords(band=range(9)),
        X.rename(lat="y"),
    ],
)
def test_labels_that_do_not_match_get_a_warning_and_go_by_position(other):
    model = OrthogonalCP(3).fit(X)
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(model.transform(other), model.transform(X))


def test_labels_that_contradict_the_positions_are_refused():
    with pytest.raises(ValueError, match="Rename them"):
        OrthogonalCP().fit(X).transform(SAME["swapped"].rename(lat="y"))


@pytest.mark.filterwarnings("error")
def test_names_that_are_not_an_index_line_features_up_too():
    named = X.drop_vars("band").assign_coords(
        name=("band", COORDS["band"]), kind=("band", [0] * 9)
    )
    model = OrthogonalCP(3).fit(named)
    assert_allclose(model.transform(named[:, :, ::-1]), model.transform(named))


@pytest.mark.filterwarnings("error")
def test_the_order_in_which_coordinates_were_given_does_not_matter():
    coords = {"name": ("band", COORDS["band"]), "mass": ("band", np.arange(9.0))}
    first, second = (
        X.drop_vars("band").assign_coords(dict(order(coords.items())))
        for order in (list, reversed)
    )
    model = OrthogonalCP(3).fit(first)
    for other in first, second, second.drop_vars("name"):
        assert_allclose(model.transform(other[:, :, ::-1]), model.transform(first))


def test_a_sparse_array_that_lacks_a_label_is_told_which():
    held = X.copy(data=sparse.COO(X.values))
    model = OrthogonalCP().fit(held)
    with pytest.raises(ValueError, match=r"lacks the labels \['a'\] of 'band'"):
        model.transform(held[:, :, 1:])
    assert_allclose(
        model.transform(held[:, :, 1:].as_numpy()), model.transform(X[:, :, 1:])
    )


@pytest.mark.parametrize("model", [OrthogonalCP(), ScaleAxis()])
@pytest.mark.parametrize("data", [X, X[:, 0], X.values, X[:, 0].to_pandas()])
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_the_advice_for_one_sample_works(model, data):
    rows = getattr(data, "iloc", data)
    with pytest.raises(ValueError) as caught:
        model.fit(data).transform(rows[0])
    advice = re.search(r"X(\[None\]|\.\w+\(.*?\)(\.T)?)", str(caught.value))[0]
    one = eval(advice, {"X": rows[0]})
    assert_allclose(model.transform(one), model.transform(rows[:1]))


@pytest.mark.parametrize("model", [OrthogonalCP(), MergeAxes((1, 2))])
def test_a_two_dimensional_coordinate_in_another_order_gets_a_warning(model):
    grid = xr.DataArray(X.values, {"lat": (("y", "x"), normal(9, 9))}, ("t", "y", "x"))
    with warnings.catch_warnings(action="error"):
        model.fit(grid).transform(grid.T)
    with pytest.warns(UserWarning, match="'lat' is not as fit saw it"):
        model.transform(grid[:, ::-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dim", ["lat", "band"])
def test_a_missing_label_is_a_gap(dim, lazy):
    model, fewer = OrthogonalCP(3, center=True).fit(X), X.isel({dim: [8, 1, 2, 3, 5]})
    expected = model.transform(fewer.reindex_like(X))
    assert_allclose(model.transform(fewer.chunk(time=7) if lazy else fewer), expected)
    with pytest.raises(ValueError, match=f"labels of '{dim}' that fit did not see"):
        OrthogonalCP().fit(fewer).transform(X)


def test_one_renamed_label_leaves_the_others_in_their_places():
    renamed = X.assign_coords(band=list("zbcdefghi")).sortby("band")
    model = OrthogonalCP(3).fit(X)
    with pytest.warns(UserWarning, match=r"\['z'\] of 'band' where fit saw \['a'\]"):
        assert_allclose(model.transform(renamed), model.transform(X))


def test_labelled_weights_are_lined_up_with_the_samples():
    weights = xr.DataArray(np.arange(30.0), {"time": X.time})
    expected = OrthogonalCP().fit(X, sample_weight=weights.values)
    model = OrthogonalCP().fit(X, sample_weight=weights[::-1])
    assert_same_model(model, expected)
    assert_same_model(model.fit(X, sample_weight=weights.to_series()[::-1]), expected)
    assert model.score(X.T, None, weights[::-1]) == pytest.approx(
        expected.score(X, None, weights.values)
    )
    with pytest.raises(ValueError, match="labels of sample_weight"):
        model.fit(X, sample_weight=weights[1:])


@pytest.mark.parametrize("before", [[], [MergeAxes((1, 2))], [ScaleAxis()]])
def test_pandas_output_is_indexed_by_the_names_of_the_samples(before):
    model = clone(make_pipeline(*before, OrthogonalCP()).set_output(transform="pandas"))
    for frame in model.fit_transform(X), model.transform(X.T):
        assert frame.index.equals(X.indexes["time"])
        assert list(frame) == ["orthogonalcp0", "orthogonalcp1"]


def test_a_pivoted_frame_is_held_to_its_columns():
    frame = X[:, :4].to_series().unstack(["lat", "band"])
    model = OrthogonalCP(sample_shape=(4, 9)).fit(frame)
    assert_allclose(model.transform(frame), OrthogonalCP().fit_transform(X[:, :4]))
    with pytest.raises(ValueError, match="another order"):
        model.transform(frame.sort_index(axis=1, level="band"))
    with pytest.raises(ValueError, match=r"levels have \(4, 9\) labels"):
        OrthogonalCP(sample_shape=(9, 4)).fit(frame)


def test_orthonormal_modes_can_be_named():
    assert OrthogonalCP(orthogonal_modes=("band", 0)).fit(X).orthogonal_modes_ == (0, 2)
    assert_allclose(
        orthogonal_cp(X, 2, orthogonal_modes=["lat"]).weights,
        orthogonal_cp(X.values, 2, orthogonal_modes=[1]).weights,
    )
    assert upper_bound(X, 2, ["lat"]) == upper_bound(X.values, 2, [1])
    with pytest.raises(ValueError, match=r"\['lon'\].*'time', 'lat', 'band'"):
        OrthogonalCP(orthogonal_modes=("lon",)).fit(X)
    with pytest.raises(ValueError, match="only a DataArray"):
        OrthogonalCP(orthogonal_modes=("lat",)).fit(X.values)


def test_saved_model_needs_neither_xarray_nor_pandas():
    code = "import pickle, sys; sys.modules['xarray'] = sys.modules['pandas'] = None\n"
    code += "print(pickle.load(sys.stdin.buffer).transform([[[1] * 9] * 9]).shape)"
    saved = pickle.dumps(OrthogonalCP().fit(X))
    assert (
        subprocess.check_output([sys.executable, "-c", code], input=saved).strip()
        == b"(1, 2)"
    )


@pytest.fixture(scope="module")
def packed_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("netcdf") / "packed.nc"
    values = (
        288 + normal(1200, 1, 1) * normal(128, 1, seed=1) + 0.1 * normal(1200, 128, 128)
    )
    values[::100] = hide(values[::100], 0.1)
    coords = {"time": range(1200), "lat": range(128), "lon": range(128)}
    packing = {
        "dtype": "i2",
        "scale_factor": 1e-3,
        "add_offset": 288.0,
        "_FillValue": -32767,
    }
    xr.DataArray(values, coords, name="t").to_netcdf(path, encoding={"t": packing})
    decoded = xr.load_dataarray(path).values
    assert_allclose(decoded, values, atol=1e-3)
    return path, OrthogonalCP(1, center=True, tol=0, max_iter=1).fit(decoded), decoded


@pytest.mark.parametrize("library", ["xarray", "netCDF4"])
def test_netcdf_file_is_decoded_and_read_in_blocks(library, packed_file):
    path, expected, decoded = packed_file
    model = OrthogonalCP(1, center=True, tol=0, max_iter=1)
    with (xr.open_dataset if library == "xarray" else netCDF4.Dataset)(path) as file:
        assert peak_bytes(lambda: model.fit(file["t"])) < 0.7 * decoded.nbytes
        other = file["t"][:, ::-1].T if library == "xarray" else file["t"]
        assert_allclose(model.transform(other), expected.transform(decoded), atol=1e-7)
    assert_same_model(model, expected)
