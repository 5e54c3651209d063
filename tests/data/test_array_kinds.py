"""Every kind of array gives what the same values give in a dense float64 array."""

import contextlib

import dask.array as da
import dask.dataframe as dd
import h5py
import netCDF4
import numpy as np
import pandas as pd
import polars
import pytest
import pyttb
import sparse as pydata
import xarray
import zarr
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import cross_val_score

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._data import blocks, dense, dense_summary, dense_tensor
from orthocp_sklearn.bounds import upper_bound

from ..helpers import INITS, assert_same_model, hide, mode_sets, normal, peak_bytes


def memmap(X, path, stack):
    np.save(path.with_suffix(".npy"), X)
    return np.load(path.with_suffix(".npy"), mmap_mode="r")


def hdf5(X, path, stack):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=X, chunks=(min(7, len(X)), 2, *X.shape[2:]))
    return stack.enter_context(h5py.File(path))["X"]


def zarr_store(X, path, stack):
    zarr.create_array(path, shape=X.shape, dtype=X.dtype, chunks=(12, *X.shape[1:]))[
        :
    ] = X
    return zarr.open_array(path, mode="r")


def read_only(X):
    view = X.view()
    view.flags.writeable = False
    return view


def masked(X):
    return np.ma.array(np.nan_to_num(X, nan=np.inf), mask=np.isnan(X))


def flat(X):
    return X.reshape(len(X), -1)


def uneven_dask(X):
    return da.from_array(X, chunks=((1, 0, 5, len(X) - 6), *X.shape[1:]))


def with_duplicates(X):
    half = sparse.coo_array(X / 2)
    return sparse.coo_array((np.tile(half.data, 2), np.tile(half.coords, 2)), X.shape)


def netcdf(X, path, stack):
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    xarray.DataArray(X, name="X").to_netcdf(path, encoding={"X": packing})
    return path


def pyttb_sparse(X):
    return pyttb.sptensor(np.argwhere(X), X[X != 0][:, None], X.shape)


ON_DISK = {
    "memmap": memmap,
    "hdf5": hdf5,
    "zarr": zarr_store,
    "netCDF4": lambda *a: a[2].enter_context(netCDF4.Dataset(netcdf(*a)))["X"],
    "xarray in a file": lambda *a: a[2].enter_context(
        xarray.open_dataarray(netcdf(*a))
    ),
}
IN_MEMORY = {
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "negative strides": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda X: X.astype(">f8"),
    "long double": lambda X: X.astype(np.longdouble),
    "float16": lambda X: X.astype(np.float16),
    "object": lambda X: X.astype(object),
    "nested lists": lambda X: X.tolist(),
    "list of images": list,
    "masked": masked,
    "list of masked": lambda X: list(masked(X)),
    "list of masked dask": lambda X: list(uneven_dask(masked(X))),
    "astropy": lambda X: Masked(np.nan_to_num(X, nan=np.inf), mask=np.isnan(X)),
    "list of astropy": lambda X: list(IN_MEMORY["astropy"](X)),
    "chunked variable": lambda X: xarray.Variable(list("abc"), uneven_dask(X)),
    "dask frame": lambda X: dd.from_pandas(pd.DataFrame(flat(X)), npartitions=3),
    "polars": lambda X: polars.DataFrame(flat(X)).fill_nan(None),
    "objects with NA": lambda X: np.where(np.isnan(X), pd.NA, X.astype(object)),
    "sparse frame": lambda X: pd.DataFrame(flat(X)).astype(pd.SparseDtype(float)),
    "pydata": pydata.COO.from_numpy,
    "xarray over pydata": lambda X: xarray.DataArray(pydata.GCXS.from_numpy(X)),
    "dask of pydata": lambda X: da.from_array(pydata.COO.from_numpy(X), chunks=4),
    "dask of csr": lambda X: da.from_array(flat(X), chunks=(9, 16)).map_blocks(
        sparse.csr_array
    ),
    "pyttb": pyttb.tensor,
    "pyttb sparse": pyttb_sparse,
    "list of sparse": lambda X: [X[0], *map(sparse.csr_matrix, X[1:])],
    "xarray": xarray.DataArray,
    "flat": flat,
    "frame": lambda X: pd.DataFrame(flat(X)),
    "nullable frame": lambda X: pd.DataFrame(flat(X)).astype("Int64"),
    "coo": sparse.coo_array,
    "coo with duplicates": with_duplicates,
    "csr": lambda X: sparse.csr_array(flat(X)),
    "csc matrix": lambda X: sparse.csc_matrix(flat(X)),
    "dask": uneven_dask,
    "dask, split samples": lambda X: da.from_array(X, chunks=4),
    "dask, flat": lambda X: uneven_dask(flat(X)),
    "dask, masked": lambda X: uneven_dask(masked(X)),
    "xarray over dask": lambda X: xarray.DataArray(uneven_dask(X)),
}
INTEGERS = {
    "uint8": lambda X: X.astype(np.uint8),
    "int64": lambda X: X.astype(np.int64),
    "sparse uint8": lambda X: sparse.coo_array(X.astype(np.uint8)),
}


@pytest.fixture
def convert(tmp_path):
    with contextlib.ExitStack() as stack:

        def convert(kind, X):
            if kind in ON_DISK:
                return ON_DISK[kind](X, tmp_path / "data", stack)
            return (IN_MEMORY | INTEGERS)[kind](X)

        yield convert


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even the tensors of these tests into several blocks."""
    monkeypatch.setattr(blocks, "BLOCK_ENTRIES", 100)
    monkeypatch.setattr(blocks, "THREAD_ENTRIES", 100)
    monkeypatch.setattr(dense_tensor, "BLOCK_ENTRIES", 12)
    monkeypatch.setattr(dense_tensor, "_STRIP_WIDTH", 2)
    monkeypatch.setattr(dense_tensor, "THREAD_ENTRIES", 100)
    monkeypatch.setattr(dense_summary, "_FEWEST_SAMPLES", 2)
    for module in (dense, dense_summary, dense_tensor):
        monkeypatch.setattr(module, "CACHE_ENTRIES", 40)


def counts(*shape):
    """Whole numbers, with some features mostly zero and some mostly not."""
    generator = np.random.default_rng(0)
    stored = generator.random(shape) < generator.random(shape[1:])
    return generator.integers(1, 250, shape) * stored.astype(float)


# The other kinds become one of these before a mean or a gap is looked at.
BASIC = ["read-only", "fortran", "masked", "hdf5", "coo", "dask"]


@pytest.mark.parametrize(
    ("kind", "gaps", "center"),
    [(kind, 0, True) for kind in ON_DISK | IN_MEMORY | INTEGERS]
    + [(kind, 0.2, False) for kind in ON_DISK | IN_MEMORY]
    + [(kind, 0, False) for kind in [*BASIC, *INTEGERS]]
    + [(kind, 0.2, True) for kind in BASIC],
)
def test_fit_transform_and_score_match_dense(kind, gaps, center, convert, request):
    X = hide(counts(23, 6, 5), gaps, seed=1)
    options = {"center": center, "tol": 0, "max_iter": 3, "sample_shape": (6, 5)}
    expected = OrthogonalCP(3, **options).fit(X)
    request.getfixturevalue("small_blocks")
    data, model = convert(kind, X.copy()), OrthogonalCP(3, **options)
    for Z in (model.fit_transform(data), model.transform(data)):
        assert Z.dtype == np.float64
        assert_allclose(Z, expected.transform(X), atol=1e-7)
    assert_same_model(model, expected)
    for name in ["mean", "objective_history", "noise_variance", "reconstruction_err"]:
        assert_allclose(getattr(model, f"{name}_"), getattr(expected, f"{name}_"))
    assert_allclose(model.explained_variance_ratio_, expected.explained_variance_ratio_)
    assert_allclose(model.score_samples(data), expected.score_samples(X))


@pytest.mark.parametrize(
    ("kind", "gaps"),
    [(kind, 0.2) for kind in ON_DISK | IN_MEMORY] + [(kind, 0) for kind in INTEGERS],
)
def test_weights_and_streams_match_dense(kind, gaps, convert, small_blocks):
    X, weights = hide(counts(23, 6, 5), gaps, seed=1), np.arange(23) % 4 / 2
    options = {"center": True, "tol": 0, "max_iter": 2, "sample_shape": (6, 5)}
    data = convert(kind, X.copy())
    model, expected = (
        OrthogonalCP(3, **options)
        .fit(A, sample_weight=weights)
        .partial_fit(A, sample_weight=weights)
        for A in (data, X)
    )
    assert_same_model(model, expected)
    assert model.score(data, None, weights) == pytest.approx(
        expected.score(X, None, weights)
    )


def test_torch_tensors_are_viewed_or_their_conversion_is_named():
    torch, X = pytest.importorskip("torch"), counts(23, 6, 5)
    model = OrthogonalCP(3).fit(torch.tensor(X, requires_grad=True))
    assert_same_model(model, OrthogonalCP(3).fit(X))
    for other in torch.tensor(X).to_sparse(), torch.tensor(X).bfloat16():
        with pytest.raises(ValueError, match="to_dense"):
            model.fit(other)


@pytest.mark.parametrize("kind", ["pydata", "dask", "pyttb", "list"])
def test_sparse_data_of_any_make_is_never_made_dense(kind):
    places, shape = np.array([[0, 1, 2], [5, 7, 7], [3, 3, 9]]), (3, 10**5, 10**5)
    X = pydata.COO(places, np.array([1.0, 2, 3]), shape)
    data = {
        "pydata": X,
        "dask": da.from_array(X, chunks=(2, 60_000, -1)),
        "pyttb": pyttb.sptensor(places.T, X.data[:, None], shape),
        "list": [sample.to_scipy_sparse() for sample in X],
    }[kind]
    assert OrthogonalCP(1).fit(data).weights_ == pytest.approx([3])


@pytest.mark.parametrize("through_xarray", [False, True])
def test_zarr_chunks_may_differ_in_length(through_xarray, tmp_path):
    if not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("this Zarr has only regular chunks")
    X = counts(23, 6, 5)
    with zarr.config.set({"array.rectilinear_chunks": True}):
        options = {"shape": X.shape, "dtype": X.dtype, "dimension_names": list("abc")}
        group, chunks = zarr.open_group(tmp_path, mode="w"), [[3, 12, 8], [2, 4], [5]]
        data = group.create_array("X", chunks=chunks, **options)
        data[:] = X
        if through_xarray:
            data = xarray.open_zarr(tmp_path, chunks=None, consolidated=False).X
        assert_same_model(OrthogonalCP().fit(data), OrthogonalCP().fit(X))


def test_polars_booleans_with_nulls_have_gaps():
    X = hide(1.0 * (normal(30, 4) > 0), 0.1)
    frame = polars.DataFrame(X).fill_nan(None).cast(polars.Boolean)
    assert_same_model(OrthogonalCP().fit(frame), OrthogonalCP().fit(X))


def test_dask_frame_has_its_names_kept_and_checked():
    frame = dd.from_pandas(
        pd.DataFrame(normal(9, 3), columns=list("abc")), npartitions=2
    )
    model = OrthogonalCP().fit(frame)
    assert list(model.feature_names_in_) == list("abc")
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame[list("cba")])


@pytest.mark.parametrize("container", ["polars", "pandas"])
def test_dask_input_can_give_a_data_frame(container):
    X, model = counts(23, 6, 5), OrthogonalCP().set_output(transform=container)
    for frame in model.fit_transform(uneven_dask(X)), model.transform(uneven_dask(X)):
        assert type(frame).__module__.startswith(container)
        assert_allclose(frame.to_numpy(), OrthogonalCP().fit_transform(X))


@pytest.mark.parametrize("kind", ["coo", "hdf5", "zarr"])
def test_documented_ways_to_cross_validate(kind, convert):
    X = counts(23, 6, 5)
    data, model = convert(kind, X), OrthogonalCP(sample_shape=(6, 5), tol=0, max_iter=2)
    data = data.reshape((23, -1)).tocsr() if kind == "coo" else da.from_array(data)
    assert_allclose(cross_val_score(model, data, cv=2), cross_val_score(model, X, cv=2))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("kind", ["read-only", "fortran", "uint8", "coo", "dask"])
def test_every_start_and_set_of_modes_matches_dense(
    kind, init, center, convert, small_blocks
):
    # Dask is slow, and runs the same kernels on its chunks as are run on blocks.
    shapes = [(17, 4, 3)] + [(8, 11), (7, 3, 5, 4)] * (kind != "dask")
    for X in [counts(*shape) for shape in shapes]:
        for modes in mode_sets(X.ndim)[1:]:
            options = {"orthogonal_modes": modes, "init": init, "random_state": 0}
            options |= {"tol": 0, "max_iter": 1}
            expected = OrthogonalCP(2, **options).fit(X - center * X.mean(axis=0))
            found = OrthogonalCP(2, center=center, **options).fit(convert(kind, X))
            assert_same_model(found, expected)


@pytest.mark.parametrize("kind", ["hdf5", "coo", "dask"])
def test_upper_bound_and_float32_on_every_layer(kind, convert):
    X = counts(23, 6, 5)
    data = convert(kind, X.astype(np.float32))
    assert upper_bound(data, 3) == pytest.approx(upper_bound(X, 3), rel=1e-5)
    model = OrthogonalCP(3, center=True).fit(data)
    Z = model.transform(data)
    outputs = [Z, model.inverse_transform(Z), model.components_, model.mean_]
    for array in (*outputs, model.weights_, *model.factors_):
        assert array.dtype == np.float32


def test_booleans_count_as_zero_and_one():
    X = normal(20, 6, 5) > 0
    assert_same_model(OrthogonalCP(3).fit(X), OrthogonalCP(3).fit(X.astype(float)))


@pytest.mark.parametrize("kind", ["read-only", "coo"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("f8", 1e-12), ("f8", 1e150), ("f8", 1e-200), ("f4", 1e20), ("f4", 1e-25)],
)
def test_scale_changes_only_the_weights(dtype, scale, center, kind, convert):
    X, tol = normal(20, 6, 5), 1e-9 if dtype == "f8" else 1e-4
    options = {"center": center, "tol": 0, "max_iter": 8}
    expected = OrthogonalCP(3, **options).fit(X)
    data = convert(kind, (X * scale).astype(dtype))
    model = OrthogonalCP(3, **options).fit(data)
    assert_same_model(model, expected, tol, scale)
    assert_allclose(model.transform(data) / scale, expected.transform(X), atol=10 * tol)
    assert_allclose(model.score(data) + 30 * np.log(scale), expected.score(X), rtol=tol)
    assert_allclose(
        model.reconstruction_err_ / scale, expected.reconstruction_err_, tol
    )


@pytest.mark.parametrize("kind", ["read-only", "coo", "dask"])
@pytest.mark.parametrize(("dtype", "offset"), [("f8", 1e12), ("f4", 1e6), ("i8", 1e12)])
def test_large_offset_does_not_cancel(dtype, offset, kind, convert):
    X = counts(32, 6, 5)  # 32 whole numbers have an exact mean
    options = {"tol": 0, "max_iter": 5}
    expected = OrthogonalCP(3, **options)
    Z = expected.fit_transform(X - X.mean(axis=0))
    data = convert(kind, (X + offset).astype(dtype))
    model, tol = (
        OrthogonalCP(3, center=True, **options),
        1e-5 if dtype == "f4" else 1e-11,
    )
    assert_allclose(model.fit_transform(data), Z, atol=1000 * tol)
    assert_same_model(model, expected, tol)


def test_sparse_input_is_not_rearranged():
    data = with_duplicates(counts(9, 4, 3))
    before = [array.copy() for array in (data.data, *data.coords)]
    OrthogonalCP(center=True).fit(data).score(data)
    np.testing.assert_equal([data.data, *data.coords], before)


def test_a_memmap_is_fitted_in_less_memory_than_its_bytes_take(tmp_path):
    shape = (5000, 128, 128)
    X = np.memmap(tmp_path / "images", np.uint8, "w+", shape=shape)
    for first in range(0, len(X), 1000):
        X[first : first + 1000] = np.random.default_rng(first).integers(
            0, 256, (1000, *shape[1:]), np.uint8
        )
    model = OrthogonalCP(30, center=True, tol=0, max_iter=1)
    assert peak_bytes(lambda: model.fit(X).transform(X)) < X.nbytes


@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
def test_stored_arrays_are_never_read_whole(kind, convert):
    X = np.random.default_rng(0).random((600, 128, 256))
    data = convert(kind, X)
    model = OrthogonalCP(5, center=True, tol=0, max_iter=1)
    assert peak_bytes(lambda: model.fit(data).transform(data)) < X.nbytes / 2


@pytest.mark.parametrize("layout", [(300, 300), (90_000,)])
def test_large_sparse_array_fits_in_256_mib(layout):
    X = sparse.random_array((20_000, 90_000), density=1e-4, rng=0)
    X = X.reshape((20_000, *layout))
    model = OrthogonalCP(10, center=True, tol=0, max_iter=3, sample_shape=(300, 300))
    assert peak_bytes(lambda: model.fit(X).score(X)) < 2**28


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(("dtype", "offset"), [("f4", 300), ("f8", 3e6)])
def test_sparse_errors_survive_an_offset_that_is_not_centred(dtype, offset, gaps):
    X = hide(offset + 0.03 * normal(200, 9, 8), gaps).astype(dtype)
    options = {"tol": 0, "max_iter": 6}
    dense, found = (OrthogonalCP(1, **options).fit(A) for A in (X, sparse.coo_array(X)))
    expected = 3.56 * np.sqrt(1 - gaps)
    assert found.reconstruction_err_ == pytest.approx(expected, rel=0.01)
    assert found.score(sparse.coo_array(X)) == pytest.approx(dense.score(X), rel=1e-3)


@pytest.mark.parametrize("encoding", [{"dtype": "f4"}, {"source": "somewhere.nc"}])
def test_labelled_sparse_array_may_have_an_encoding(encoding):
    X = counts(23, 6, 5)
    data = xarray.DataArray(pydata.COO.from_numpy(X))
    data.encoding = encoding
    assert_same_model(OrthogonalCP().fit(data), OrthogonalCP().fit(X))
