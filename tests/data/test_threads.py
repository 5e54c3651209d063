import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._data.dense import blocks
from orthocp_sklearn._data.dense.blocks import LocalBlocks

from ..helpers import assert_same_model, hide, normal


def blas_threads():
    return [
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    ]


@pytest.fixture(autouse=True)
def threads_for_small_arrays(monkeypatch):
    monkeypatch.setattr(blocks, "_THREADED_ENTRIES", 0)
    with threadpool_limits(2, "blas"):
        if min(blas_threads(), default=1) < 2:
            pytest.skip("BLAS has no threads to take over")
        yield


def test_blocks_run_on_other_threads_and_come_back_in_order():
    X, seen = normal(50, 4), set()

    def kernel(block):
        seen.add((threading.get_ident(), *blas_threads()))
        return block

    assert np.array_equal(LocalBlocks(X, X.shape, 12).join(kernel), X)
    assert all(
        name != threading.get_ident() and min(counts) == 1 for name, *counts in seen
    )
    assert set(blas_threads()) == {2}


@pytest.mark.parametrize("failing", ["kernel", "combine"])
def test_an_error_gives_blas_its_threads_back(failing):
    def fail(*arguments):
        raise KeyError

    X, steps = normal(50, 4), {"kernel": np.sum, "combine": np.add} | {failing: fail}
    with pytest.raises(KeyError) as error:
        LocalBlocks(X, X.shape, 12).total(**steps)
    assert error.traceback  # which keeps the frames of the pass alive
    assert set(blas_threads()) == {2}


def test_threads_do_not_change_a_fit():
    X, options = hide(normal(700, 64, 64), 0.2), {"tol": 0, "max_iter": 1}
    with threadpool_limits(1, "blas"):
        expected = OrthogonalCP(3, **options).fit(X)
    assert_same_model(OrthogonalCP(3, **options).fit(X), expected)
