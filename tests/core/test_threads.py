"""Worker threads, and the limit on BLAS that they need."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._core.threads import in_order
from orthocp_sklearn._data.blocks import Blocks

from ..helpers import normal, pictures


def blas_limits():
    return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpool_limits(2):
        if blas_limits() != {2}:
            pytest.skip("this BLAS has no threads")
        yield


@pytest.mark.parametrize("limit", [1, 2])
def test_a_pass_has_as_many_threads_as_the_user_allows_blas(limit, two_threads):
    together = threading.Barrier(limit, timeout=30)

    def kernel(block):
        together.wait()
        return {(threading.get_ident(), *blas_limits())}

    with threadpool_limits(limit):
        blocks = Blocks.of(np.zeros((8, 2**18))).on_threads(2**18)
        seen = blocks.total(kernel, combine=set.union)
        assert blas_limits() == {limit}
    assert [limits for _, *limits in seen] == [[1]] * limit


def test_the_number_of_workers_changes_no_bit_of_a_sum(two_threads):
    X = normal(500, 3000) * np.logspace(0, 9, 500)[:, None]
    blocks = Blocks.of(X).on_threads(3000)
    with threadpool_limits(1):
        alone = blocks.total(np.sum)
    assert blocks.total(np.sum) == alone


def test_overlapping_fits_agree_and_put_the_limit_back(two_threads):
    X, threads = pictures(600, 64, 64).astype(np.uint8), threading.active_count()
    with ThreadPoolExecutor(3) as pool:
        weights = list(pool.map(lambda _: OrthogonalCP(3).fit(X).weights_, range(6)))
    np.testing.assert_allclose(weights, [weights[0]] * 6, rtol=1e-5)
    assert (blas_limits(), threading.active_count()) == ({2}, threads)


def test_an_interrupted_fit_puts_the_limit_back_and_leaves_no_thread(two_threads):
    class Interrupted:
        shape, dtype, chunks = (2000, 64, 64), np.dtype(np.uint8), (50, 64, 64)

        def __getitem__(self, rows):
            if rows.start:
                raise KeyboardInterrupt
            return np.ones(self.shape, self.dtype)[rows]

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        OrthogonalCP(3).fit(Interrupted())
    assert (blas_limits(), threading.active_count()) == ({2}, threads)


def test_few_tasks_are_drawn_ahead_of_their_results():
    drawn = []
    results = in_order((drawn.append(i) or (lambda i=i: i) for i in range(100)), 2)
    assert [next(results), next(results)] == [0, 1]
    assert len(drawn) < 10
    assert list(results) == list(range(2, 100))
