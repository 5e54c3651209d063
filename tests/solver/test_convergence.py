"""`converged_` is true only at a local maximum that the arithmetic has resolved."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from .. import literal
from ..helpers import assert_same_model, hide, normal

SOLVERS = ["accelerated", "als"]


def w_tensor(*shape):
    """A tensor whose start is a saddle point, with weight 1."""
    X = np.zeros(shape)
    X[0, 0, 1] = X[0, 1, 0] = X[1, 0, 0] = 1
    return X


def rotated(X):
    turns = [np.linalg.qr(normal(n, n)).Q for n in X.shape]
    return np.einsum("abc,ia,jb,kc->ijk", X, *turns, optimize=True)


@pytest.mark.parametrize("change", [np.asarray, np.float32, sparse.coo_array, rotated])
@pytest.mark.parametrize("shape", [(2, 2, 2), (2000, 5, 4), (100, 40, 30)])
def test_default_solver_leaves_a_saddle_point(shape, change):
    fit = orthogonal_cp(change(w_tensor(*shape)), 1)
    assert fit.weights == pytest.approx([2 / np.sqrt(3)], rel=1e-4)
    assert fit.converged
    assert len(fit.objective_history) == fit.n_iter + 1


def test_saddle_point_is_left_with_gaps_too():
    X = w_tensor(6, 4, 4)
    X[5, 3, 3] = np.nan
    assert orthogonal_cp(X, 1).weights == pytest.approx([2 / np.sqrt(3)], rel=1e-3)


def test_saddle_point_is_not_called_converged_when_the_sweeps_run_out():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not orthogonal_cp(w_tensor(2, 2, 2), 1, max_iter=1).converged


def test_binary_tensors_end_where_a_nudge_gains_nothing_and_deterministically():
    gained = 0
    for seed in range(40):
        X = (np.random.default_rng(seed).random((20, 10, 10)) < 0.01) * 1.0
        model = OrthogonalCP(2).fit(X)
        assert_same_model(OrthogonalCP(2).fit(X), model, tol=0)
        nudged = [U + 1e-6 * normal(*U.shape, seed=seed) for U in model.factors_]
        onward = OrthogonalCP(2, init=(None, nudged), solver="als", tol=0, max_iter=200)
        gained += (
            onward.fit(X).objective_history_[-1] > 1.01 * model.objective_history_[-1]
        )
    assert gained <= 1


def decaying(offset):
    return normal(100, 30) * 0.7 ** np.arange(30) + offset


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("offset", [0, 30, 1e3, 1e4])
def test_float32_on_an_offset_gives_the_svd(offset, convert, solver):
    X = decaying(offset).astype("f4")
    model = OrthogonalCP(4, solver=solver).fit(convert(X))
    assert_allclose(model.weights_, np.linalg.svdvals(X.astype(float))[:4], rtol=1e-4)
    assert model.weights_.dtype == np.float32


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(40, 9, 8), (120, 20, 20)])
def test_weak_components_of_a_tensor_on_an_offset_are_resolved(shape, dtype):
    X = make_orthogonal_cp(shape, 3, n_orthogonal=1, noise=0.5, random_state=0)[0]
    X = (X + 3e4 / np.sqrt(X.size)).astype(dtype)
    fit = orthogonal_cp(X, 3, n_orthogonal=1)
    factors = [U.astype(float) for U in fit.factors]
    for _ in range(200):
        factors = literal.sweep(X.astype(float), factors, 1, epsilon=0)
    assert_allclose(
        fit.weights, literal.weights_of(X.astype(float), factors), rtol=5e-3
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "X",
    [
        decaying(1e8),
        decaying(1e6).astype("f4"),
        hide(decaying(1e8), 0.1).reshape(-1, 5, 6),
    ],
)
def test_offset_beyond_float64_warns_and_centring_is_the_way_out(X, solver):
    with pytest.warns(ConvergenceWarning, match="center=True"):
        assert not OrthogonalCP(4, solver=solver, max_iter=50).fit(X).converged_
    assert OrthogonalCP(4, solver=solver, center=True).fit(X).converged_


def test_feature_in_vastly_larger_units_warns():
    with pytest.warns(ConvergenceWarning, match="like scales"):
        OrthogonalCP(3, center=True).fit(normal(50, 6) * [1e9, 1, 1, 1, 1, 1])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(13,), (13, 1), (1, 13)])
@pytest.mark.parametrize("init", ["random", "given"])
def test_a_matrix_gives_the_svd_from_any_start(init, shape, solver):
    X = load_wine().data
    if init == "given":
        init = None, [normal(n, 3) for n in (len(X), *shape)]
    model = OrthogonalCP(3, center=True, init=init, solver=solver, random_state=0)
    model.fit(X.reshape(-1, *shape))
    pca, tol = PCA(3).fit(X), 1e-4 if solver == "als" else 1e-9
    assert_allclose(model.explained_variance_ratio_, pca.explained_variance_ratio_, tol)
    assert_allclose(model.components_, pca.components_, atol=tol)


def planted(shape, weights, t=2, noise=0.0):
    options = {"n_orthogonal": t, "noise": noise, "weights": weights}
    return make_orthogonal_cp(shape, len(weights), **options, random_state=0)


@pytest.mark.parametrize("n_samples", [300, 1797])
def test_a_converged_fit_of_the_digits_has_little_left_to_gain(n_samples):
    X, model = load_digits().images[:n_samples], OrthogonalCP(6, orthogonal_modes=(1,))
    G = model.fit(X).objective_history_[-1]
    model.set_params(init=(None, model.factors_), tol=1e-9).fit(X)
    assert model.objective_history_[-1] < (1 + 1e-5) * G


def test_the_proximal_term_does_not_freeze_weak_components_beside_an_offset():
    X = planted((40, 9, 8), [1, 1, 1], 1, 0.5)[0] + 600
    fit = orthogonal_cp(X, 3, n_orthogonal=1)
    free = orthogonal_cp(X, 3, n_orthogonal=1, init=fit, epsilon=0, tol=0, max_iter=200)
    assert_allclose(fit.weights, free.weights, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "weights", "noise"),
    [((3000, 6, 5), [1, 1e-3, 2e-6], 0), ((300, 40, 30), [1, 0.1, 0.01], 1e-7)],
)
def test_nearly_exact_data_is_recovered_beyond_float32(shape, weights, noise):
    X, true = planted(shape, weights, noise=noise)
    assert factor_error(true, OrthogonalCP(3).fit(X)) < 1e-6


@pytest.mark.parametrize("signal", [1, planted((12, 8, 7), [2, 1], 1)[0]])
def test_surplus_components_at_the_level_of_rounding_give_no_warning(signal):
    assert OrthogonalCP(4).fit(signal + 1e-13 * normal(12, 8, 7)).converged_
