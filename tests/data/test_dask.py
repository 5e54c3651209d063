import os

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._solver.als import Problem

from ..helpers import assert_same_model, hide, normal

OPTIONS = {"n_components": 3, "center": True, "tol": 0, "max_iter": 3}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def only_on_workers(X):
    here = os.getpid()

    def check(chunk):
        assert os.getpid() != here
        return chunk

    chunks = ((3, 20, 9, 28), (4, 3), 6)
    return da.from_array(X, chunks=chunks).map_blocks(check, meta=X[:0, :0, :0])


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_cluster_gives_the_in_memory_result(client, gaps):
    X = hide(normal(60, 7, 6), gaps)
    expected, data = OrthogonalCP(**OPTIONS).fit(X), only_on_workers(X)
    model = OrthogonalCP(**OPTIONS).fit(data)
    assert_same_model(model, expected, 1e-8)
    assert_allclose(model.transform(data).compute(), expected.transform(X), atol=1e-8)
    assert model.score(data) == pytest.approx(expected.score(X), abs=1e-8)


def test_fit_survives_a_worker_that_dies_inside_a_pass(client, tmp_path, monkeypatch):
    X, fuse = normal(60, 7, 6), tmp_path / "fuse"
    expected = OrthogonalCP(**OPTIONS).fit(X)
    before, sweeps, sweep = (
        set(client.run(os.getpid).values()),
        [],
        Problem.sweep,
    )

    def die_once(chunk):
        try:
            fuse.unlink()
        except FileNotFoundError:
            return chunk
        os._exit(1)

    def light_the_fuse(*arguments):
        sweeps.append(None)
        if len(sweeps) == 3:
            fuse.touch()
        return sweep(*arguments)

    monkeypatch.setattr(Problem, "sweep", light_the_fuse)
    data = only_on_workers(X).map_blocks(die_once, meta=X[:0, :0, :0])
    assert_same_model(OrthogonalCP(**OPTIONS).fit(data), expected, 1e-8)
    client.wait_for_workers(2, timeout=60)
    assert len(before - set(client.run(os.getpid).values())) == 1


# The default solver also fetches the few dozen pseudo-samples of its sketch.
@pytest.mark.parametrize(("solver", "samples"), [("als", 8), ("accelerated", 49)])
def test_only_small_arrays_come_back(solver, samples):
    data = da.random.default_rng(0).random((400, 30, 30), chunks=(100, 30, 30))
    sizes = []

    def measuring(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(dask.sizeof.sizeof(results))
        return results

    with dask.config.set(scheduler=measuring):
        OrthogonalCP(**OPTIONS, solver=solver).fit(data)
    assert 0 < max(sizes) < samples * data[0].nbytes


def test_transform_and_its_inverse_are_lazy():
    X = normal(20, 7, 6)
    model = OrthogonalCP(**OPTIONS).fit(X)

    def refuse(*arguments, **options):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        back = model.inverse_transform(model.transform(da.from_array(X, chunks=6)))
    assert_allclose(
        back.compute(scheduler="sync"), model.inverse_transform(model.transform(X))
    )


def test_unknown_chunk_sizes_are_refused():
    data = da.from_array(normal(20, 4), chunks=5)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        OrthogonalCP().fit(data[data[:, 0] > 0])


def test_infinity_is_refused_when_the_chunk_is_computed():
    model = OrthogonalCP().fit(normal(20, 4))
    with pytest.raises(ValueError, match="infinity"):
        model.transform(da.full((5, 4), np.inf)).compute(scheduler="sync")
