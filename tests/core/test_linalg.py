import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose
from tensorly.backend.numpy_backend import NumpyBackend

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn._core.complement import orthogonal_complement
from orthocp_sklearn._core.linalg import (
    Matricised,
    change_bases,
    contract,
    squared_norm,
    squarest_split,
)

from .. import literal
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


def test_a_thread_that_fitted_still_follows_the_global_backend(foreign_backend):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(OrthogonalCP(3).fit, normal(20, 6, 5)).result()
        tensorly.set_backend("numpy")
        assert thread.submit(tensorly.get_backend).result() == "numpy"


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_products_agree_with_einsum_in_every_memory_layout(order):
    X = normal(3, 4, 5, 6).transpose(order).copy().transpose(np.argsort(order))
    factors = {j: normal(n, 2, seed=j) for j, n in enumerate(X.shape)}
    for split in (1, 2, 3):
        seen = Matricised.of(X, split)
        assert np.shares_memory(seen.matrix, X) == Matricised.can_view(X, split)
        for mode in factors:
            found = seen.product(mode, factors).contract_others(mode, factors)
            assert_allclose(found, literal.gradient(X, list(factors.values()), mode))
    sums = Matricised.of(X, 1).combine_rows(factors[0].T)
    assert_allclose(sums, np.einsum("nabc,nr->rabc", X, factors[0]))


@pytest.mark.parametrize("modes", [(), (1,), (3,), (1, 3), (1, 2, 3)])
def test_change_of_bases_agrees_with_einsum(modes):
    X = normal(3, 4, 5, 6)
    bases = {j: normal(X.shape[j], 2, seed=j) for j in modes}
    full = [bases.get(j, np.eye(X.shape[j])) for j in (1, 2, 3)]
    assert_allclose(change_bases(X, bases), np.einsum("nabc,ai,bj,ck->nijk", X, *full))


def test_the_complement_extends_a_basis_by_what_is_new_and_no_more():
    basis, new = np.split(np.linalg.qr(normal(50, 7)).Q, [5], axis=1)
    vectors = basis @ normal(5, 4) + 1e-7 * new @ normal(2, 4)
    found = orthogonal_complement(basis, vectors)
    assert_allclose(found @ found.T, new @ new.T, atol=1e-6)
    assert_allclose(basis.T @ found, 0, atol=1e-15)
    assert orthogonal_complement(basis, basis @ normal(5, 4)).shape == (50, 0)
