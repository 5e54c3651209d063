import pickle
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, orthogonal_cp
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
    return path, OrthogonalCP(1, center=True).fit(decoded), decoded


@pytest.mark.parametrize("library", ["xarray", "netCDF4"])
def test_netcdf_file_is_decoded_and_read_in_blocks(library, packed_file):
    path, expected, decoded = packed_file
    model = OrthogonalCP(1, center=True)
    with (xr.open_dataset if library == "xarray" else netCDF4.Dataset)(path) as file:
        assert peak_bytes(lambda: model.fit(file["t"])) < 0.7 * decoded.nbytes
        other = file["t"][:, ::-1].T if library == "xarray" else file["t"]
        assert_allclose(model.transform(other), expected.transform(decoded), atol=1e-7)
    assert_same_model(model, expected)
