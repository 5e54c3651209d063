"""Every kind of X, with every kind of y and of weights, alone and after each step."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import polars
import pytest
import pyttb
import sparse
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse import coo_array, csc_matrix, csr_array
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, ScaleAxis, TileAxes

from ..helpers import normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TENSOR, NUMBERS = normal(12, 4, 6), np.arange(12) % 3 + 1
TABLE, NAMES = TENSOR[:, 0], pd.Index([f"P{n}" for n in range(12)], name="person")
DIMS = "person", "test", "day"


def in_hdf5(X):
    file = h5py.File("unused", "w", driver="core", backing_store=False)
    return file.create_dataset("X", data=X)


KINDS_OF_X = {
    "NumPy": (TENSOR, np.asarray),
    "lists": (TENSOR, np.ndarray.tolist),
    "masked": (TENSOR, np.ma.array),
    "COO": (TENSOR, coo_array),
    "pydata sparse": (TENSOR, sparse.COO),
    "pyttb": (TENSOR, pyttb.tensor),
    "Dask": (TENSOR, lambda X: da.from_array(X, (6, -1, -1))),
    "HDF5": (TENSOR, in_hdf5),
    "DataArray": (TENSOR, lambda X: xr.DataArray(X, {"person": NAMES}, DIMS)),
    "DataArray without coordinates": (TENSOR, lambda X: xr.DataArray(X, dims=DIMS)),
    "sparse DataArray": (TENSOR, lambda X: xr.DataArray(sparse.COO(X), dims=DIMS)),
    "Variable": (TENSOR, lambda X: xr.Variable(DIMS, X)),
    "CSR": (TABLE, csr_array),
    "CSC matrix": (TABLE, csc_matrix),
    "pandas": (TABLE, lambda X: pd.DataFrame(X, NAMES, list("abcdef"))),
    "polars": (TABLE, lambda X: polars.DataFrame(X, list("abcdef"))),
}
KINDS_OF_VECTOR = {
    "NumPy": NUMBERS,
    "list": NUMBERS.tolist(),
    "Series": pd.Series(NUMBERS),
    "Series with labels": pd.Series(NUMBERS, NAMES, name="group"),
    "Series named like a dim": pd.Series(NUMBERS, name="test"),
    "categorical": pd.Series(NUMBERS, dtype="category"),
    "Arrow": pd.Series(NUMBERS, dtype="int64[pyarrow]"),
    "Index": pd.Index(NUMBERS),
    "polars": polars.Series("group", NUMBERS),
    "DataArray": xr.DataArray(NUMBERS, {"person": NAMES}),
    "Dask": da.from_array(NUMBERS),
}
STEPS = ["passthrough", ScaleAxis(), TileAxes((2,)), MergeAxes((1,))]


@pytest.mark.parametrize("step", STEPS, ids=str)
@pytest.mark.parametrize("kind", KINDS_OF_X)
def test_every_pairing_gives_the_fit_of_plain_arrays(kind, step):
    plain, convert = KINDS_OF_X[kind]
    model = make_pipeline(step, OrthogonalCP(1, center=True, max_iter=0))
    takers = ["orthogonalcp", "scaleaxis"] if step is STEPS[1] else ["orthogonalcp"]

    def weight_of_fit(X, y, weights):
        given = {f"{name}__sample_weight": weights for name in takers}
        return clone(model).fit(X, y, **given)[-1].weights_

    X, expected = convert(plain), weight_of_fit(plain, None, NUMBERS)
    # No code looks at y and the weights together, so each kind is both at once.
    for name, vector in KINDS_OF_VECTOR.items():
        assert_allclose(weight_of_fit(X, vector, vector), expected, err_msg=name)
    assert_allclose(weight_of_fit(X, pd.DataFrame({"y": NUMBERS}), NUMBERS), expected)


@pytest.mark.parametrize("step", [*STEPS[1:], MergeAxes((1, 2))], ids=str)
def test_a_step_names_its_axis_1_and_a_pipeline_names_its_scores(step):
    step = clone(step).fit(TENSOR)
    names = step.get_feature_names_out()
    assert len(set(names)) == len(names) == step.transform(TENSOR).shape[1]
    model = make_pipeline(step, OrthogonalCP(1)).fit(TENSOR)
    assert list(model.get_feature_names_out()) == ["orthogonalcp0"]
