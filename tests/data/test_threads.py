import threading

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._data import dense_tensor


def test_a_fit_starts_no_threads_and_leaves_the_limits_on_blas_alone(monkeypatch):
    X = np.random.default_rng(0).integers(0, 256, (1200, 64, 64), np.uint8)
    seen, read = set(), dense_tensor.as_floats

    def state():
        limits = tuple(pool["num_threads"] for pool in threadpool_info())
        return threading.get_ident(), threading.active_count(), limits

    def watching(*arguments):
        seen.add(state())
        return read(*arguments)

    monkeypatch.setattr(dense_tensor, "as_floats", watching)
    with threadpool_limits(2):
        OrthogonalCP(3, tol=0, max_iter=1).fit(X)
        assert seen == {state()}
