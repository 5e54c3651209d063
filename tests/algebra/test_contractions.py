import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose
from tensorly.backend.numpy_backend import NumpyBackend

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._algebra.contractions import contract, squared_norm, squarest_split

from ..helpers import assert_same_model, mode_sets, normal


@pytest.mark.parametrize("shape", [(4, 3), (3, 1, 5), (2, 6, 3, 4), (3, 2, 2, 4, 3)])
def test_contract_agrees_with_einsum_on_every_set_of_modes(shape):
    X, d = normal(*shape), len(shape)
    for modes in mode_sets(d):
        factors = {j: normal(shape[j], 3, seed=j) for j in modes}
        operands = [x for j, U in factors.items() for x in (U, [j, d])]
        kept = [j for j in range(d) if j not in modes]
        expected = np.einsum(X, list(range(d)), *operands, [d, *kept])
        assert_allclose(contract(X, factors), expected, atol=1e-12)


def test_split_is_square_unless_the_order_would_cross_it_again():
    assert squarest_split((80, 80, 80, 80)) == 2
    assert squarest_split((1000, 128, 128)) == 1
    assert squarest_split((80, 80, 80, 90), (0, 2, 1, 3)) == 3


def test_long_single_precision_norm_does_not_drift():
    values = np.full(5_000_001, 0.1, np.float32)
    exact = len(values) * float(values[0]) ** 2
    assert squared_norm(values) == pytest.approx(exact, rel=2e-6)


class RefusingBackend(NumpyBackend, backend_name="refusing"):
    """Stands for any backend that cannot take NumPy arrays."""

    def refuse(self, *args, **kwargs):
        raise AssertionError("the user's backend was called")

    dot = einsum = reshape = moveaxis = ndim = refuse


@pytest.fixture(params=["refusing", "pytorch"])
def foreign_backend(request):
    if request.param == "pytorch":
        pytest.importorskip("torch")
    tensorly.set_backend("pytorch" if request.param == "pytorch" else RefusingBackend())
    yield request.param
    tensorly.set_backend("numpy")


@pytest.fixture
def reference():
    return OrthogonalCP(3).fit(normal(20, 6, 5))


def test_users_backend_is_neither_used_nor_changed(reference, foreign_backend):
    together = threading.Barrier(2, timeout=30)

    def fit(_):
        together.wait()
        return OrthogonalCP(3).fit(normal(20, 6, 5)), tensorly.get_backend()

    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(fit, range(2)))
    results.append((OrthogonalCP(3).fit(normal(20, 6, 5)), tensorly.get_backend()))
    for model, backend in results:
        assert backend == foreign_backend
        assert_same_model(model, reference)
        assert type(model.components_) is np.ndarray
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(tensorly.get_backend).result() == foreign_backend
