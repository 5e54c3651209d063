import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from tensorly.datasets import load_kinetic

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import assert_feasible, hide, normal


def test_sweeps_are_literal_em():
    X = hide(normal(9, 7, 6), 0.3)
    zero_filled = np.nan_to_num(X)
    U = literal.start(zero_filled, 3, 2, "svd")
    w = literal.weights_of(zero_filled, U)
    for _ in range(4):
        filled = np.where(np.isnan(X), literal.build(w, U), X)
        U = literal.sweep(filled, U, 2)
        w = literal.weights_of(filled, U)
    result = orthogonal_cp(X, 3, n_orthogonal=2, solver="als", tol=0, max_iter=4)
    found = literal.build(result.weights, result.factors)
    assert_allclose(found, literal.build(w, U), atol=1e-7)


def test_transform_is_least_squares_on_the_observed_entries():
    training = hide(5 + normal(30, 6, 5), 0.2)
    model = OrthogonalCP(3, center=True).fit(training)
    assert_allclose(model.mean_, np.nanmean(training, axis=0).ravel())
    X = hide(normal(8, 6, 5, seed=1), 0.5, seed=1)
    X[0], X[1], X[2].flat[2:] = 1.0, np.nan, np.nan  # whole, empty, underdetermined
    for x, z in zip(X.reshape(8, -1), model.transform(X), strict=True):
        seen = ~np.isnan(x)
        expected = np.linalg.lstsq(model.components_.T[seen], (x - model.mean_)[seen])
        assert_allclose(z, expected[0], atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_hidden_entries_of_new_samples_come_back_within_four_percent(seed):
    X, true = make_orthogonal_cp(
        (300, 20, 20), 5, n_orthogonal=2, noise=0.1, random_state=seed
    )
    X, clean = hide(X, 0.3, seed), literal.build(*true)[200:]
    model = OrthogonalCP(5).fit(X[:200])
    hidden = np.isnan(X[200:])
    error = model.inverse_transform(model.transform(X[200:])) - clean
    assert np.linalg.norm(error[hidden]) < 0.04 * np.linalg.norm(clean[hidden])
    assert model.noise_variance_ == pytest.approx(0.01 / X.size, rel=0.1)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_noise_free_gaps_are_filled_exactly(dtype, atol):
    X, _ = make_orthogonal_cp((20, 10, 9), 3, weights=[3, 2, 1], random_state=0)
    model = OrthogonalCP(3).fit(hide(X, 0.4).astype(dtype))
    assert np.linalg.norm(literal.build(model.weights_, model.factors_) - X) < atol


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("t", [2, 3])
def test_what_was_never_observed_gets_the_mean(t, init, convert):
    X = 3 + normal(15, 6, 5)
    X[4], X[:, 2], X[:, 0, 0] = np.nan, np.nan, np.nan
    model = OrthogonalCP(2, n_orthogonal=t, center=True, init=init, random_state=0)
    Z = model.fit_transform(convert(X))
    assert_allclose([Z[4], model.factors_[0][4], model.factors_[1][2]], 0, atol=1e-9)
    assert model.score_samples(convert(X))[4] == 0
    assert model.mean_[0] == 0


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_nothing_observed_is_an_error(convert):
    with pytest.raises(ValueError, match="Every entry"):
        OrthogonalCP().fit(convert(np.full((4, 3, 3), np.nan)))


def test_gaps_in_kinetic_fluorescence_are_filled_better_than_by_means():
    data = load_kinetic()
    truth = np.ma.array(data.tensor, mask=data.missing_values_position)
    held_out = np.random.default_rng(0).random(truth.shape) < 0.3
    X = np.ma.masked_where(held_out, truth)
    model = OrthogonalCP(4, orthogonal_modes=(1,)).fit(X)
    assert_feasible(model.factors_, (1,))
    assert np.all(np.diff(model.objective_history_) >= 0)
    error = (X - literal.build(model.weights_, model.factors_)).compressed()
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(error))
    ours, means = (
        np.linalg.norm((truth - guess)[held_out].compressed())
        for guess in (model.inverse_transform(model.transform(X)), X.mean(axis=0))
    )
    assert ours < means / 3
