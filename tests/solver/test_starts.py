import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_digits

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._data import as_tensor
from orthocp_sklearn._solver.start import procedure_c, procedure_d
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from .. import literal
from ..helpers import INITS, assert_feasible, assert_same_model, normal, peak_bytes


@pytest.mark.parametrize("init", INITS[:5])
@pytest.mark.parametrize(("d", "t"), [(d, t) for d in (3, 4) for t in range(2, d + 1)])
def test_start_alone_recovers_a_noise_free_tensor(d, t, init):
    X, true = make_orthogonal_cp(
        (9, 8, 7, 6)[:d], 4, n_orthogonal=t, weights=[4, 3, 2, 1], random_state=d
    )
    result = orthogonal_cp(X, 4, n_orthogonal=t, init=init, max_iter=0, random_state=0)
    assert factor_error(true, result) < 1e-10
    assert_allclose(result.weights, true[0])


@pytest.mark.parametrize("init", INITS)
@pytest.mark.parametrize("t", [1, 2, 3])
def test_tied_singular_values_give_no_nan(t, init):
    X = np.zeros((2, 2, 2))
    X[0, 0, 1] = X[1, 1, 0] = 1
    model = OrthogonalCP(2, n_orthogonal=t, init=init, random_state=0).fit(X)
    assert_feasible(model.factors_, model.orthogonal_modes_)
    assert np.isfinite(model.objective_history_).all()
    if init == "svd":
        assert model.objective_history_[-1] == pytest.approx(2)


def _matrices(X):
    return as_tensor(X).unfoldings(0, {})


@pytest.mark.parametrize("M", [normal(4, 6), normal(4, 2)], ids=["wide", "tall"])
def test_procedure_c_draws_evenly_among_the_non_zero_rows(M):
    M = M * np.array([1, 0, 5, 0.01])[:, None]
    choices = np.array([M @ M[k] / np.linalg.norm(M[k]) for k in (0, 2, 3)])
    generator, matrices = np.random.default_rng(0), _matrices(M)
    draws = np.array([procedure_c(matrices, generator)[:, 0] for _ in range(600)])
    counts = np.isclose(draws[:, None], choices).all(axis=2).sum(axis=0)
    assert counts.sum() == 600
    assert_allclose(counts, 200, atol=45)


def test_procedure_d_has_the_second_moment_of_the_sphere():
    M, generator = normal(3, 5), np.random.default_rng(0)
    matrices = _matrices(M)
    V = np.hstack([procedure_d(matrices, generator) for _ in range(4000)])
    assert_allclose(V @ V.T / 4000, M @ M.T / 5, atol=0.05)


def test_random_row_copes_with_black_borders():
    images = np.pad(load_digits().images[:200], ((0, 0), (3, 3), (3, 3)))
    for seed in range(5):
        model = OrthogonalCP(5, init="random_row", max_iter=0, random_state=seed)
        assert_feasible(model.fit(images).factors_, (1, 2))
        assert model.weights_.min() > 1


@pytest.mark.parametrize("init", INITS)
def test_a_seed_fixes_the_fit_and_the_global_generator_is_untouched(init):
    X, before = normal(12, 6, 5), np.random.get_state()  # noqa: NPY002
    fits = [
        OrthogonalCP(3, init=init, n_init=3, random_state=seed).fit(X)
        for seed in (4, 4)
    ]
    assert_same_model(fits[0], fits[1], tol=0)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize("n_init", [1, 3])
@pytest.mark.parametrize("init", INITS)
def test_without_a_seed_only_random_fits_draw_on_the_global_generator(init, n_init):
    fits, next_draws = [], []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        fits.append(OrthogonalCP(3, init=init, n_init=n_init).fit(normal(12, 6, 5)))
        next_draws.append(np.random.random())  # noqa: NPY002
    assert_same_model(*fits, tol=0)
    untouched = next_draws[0] == np.random.RandomState(0).random()
    assert untouched == (n_init == 1 and "random" not in init)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_generators_are_accepted_and_advanced(make):
    X, generator = normal(12, 6, 5), make(0)
    first, second, again = (
        orthogonal_cp(X, 3, init="random", max_iter=0, random_state=state).weights
        for state in (generator, generator, make(0))
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, second)


def test_more_starts_never_lose_and_sometimes_win():
    gains = []
    for seed in range(5):
        X = normal(10, 9, 8, seed=seed)
        one, many = (
            orthogonal_cp(X, 3, n_init=n, random_state=0).objective_history[-1]
            for n in (1, 6)
        )
        gains.append(many - one)
    assert min(gains) >= 0
    assert max(gains) > 1


def test_given_start_is_used_and_not_written_to():
    X = normal(12, 6, 5)
    first = orthogonal_cp(X, 3, solver="als", tol=0, max_iter=4)
    for array in (first.weights, *first.factors):
        array.flags.writeable = False
    init = (first.weights, first.factors)
    resumed = orthogonal_cp(X, 3, init=init, solver="als", tol=0, max_iter=3)
    whole = orthogonal_cp(X, 3, solver="als", tol=0, max_iter=7)
    assert_allclose(resumed.objective_history, whole.objective_history[4:])


@pytest.mark.parametrize(
    ("shape", "t"), [((20000, 4, 4), 3), ((10, 200000), 1), ((20000, 4), 2)]
)
@pytest.mark.parametrize("init", ["svd", "hosvd"])
def test_no_gram_matrix_of_a_long_side(shape, t, init):
    X = normal(*shape)
    model = OrthogonalCP(3, n_orthogonal=t, init=init, max_iter=0)
    assert peak_bytes(lambda: model.fit(X)) < 2**26
    expected = literal.fit(X, 3, range(X.ndim - t, X.ndim), init, 0)[0]
    assert_allclose(model.objective_history_, expected)


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, sparse.coo_array])
def test_start_iterates_to_the_same_answer_when_both_sides_are_long(convert):
    X = normal(30, 2100, 3) * np.geomspace(1, 0.1, 30)[:, None, None]
    for modes in [(1,), (1, 2), (0, 1)]:
        result = orthogonal_cp(convert(X), 2, orthogonal_modes=modes, max_iter=0)
        expected = literal.fit(X, 2, modes, "svd", 0)[1]
        assert_allclose(
            literal.build(result.weights, result.factors), expected, atol=1e-8
        )
