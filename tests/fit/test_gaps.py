import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_digits, load_iris
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._data.levels import Anchors
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import assert_feasible, assert_same_model, hide, normal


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
    error = (X - literal.build(model.weights_, model.factors_)).compressed()
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(error))
    ours, means = (
        np.linalg.norm((truth - guess)[held_out].compressed())
        for guess in (model.inverse_transform(model.transform(X)), X.mean(axis=0))
    )
    assert ours < means / 3


SOLVERS = ["accelerated", "als"]


def fill_error(model, X, truth):
    """The root mean square error at the gaps of X, to which the model is fitted."""
    fills = model.inverse_transform(model.fit_transform(X))
    return np.sqrt(np.mean((fills - truth)[np.isnan(X)] ** 2))


def conditional(model, x):
    """The mean and covariance of a centred sample, given its observed entries."""
    K, nu = model.components_.T, model.noise_variance_
    signal = np.maximum(model.explained_variance_ - nu, 0)
    C, x = (K * signal) @ K.T + nu * np.eye(len(K)), x.ravel() - model.mean_
    seen = ~np.isnan(x)
    gain = np.linalg.solve(C[seen][:, seen], C[seen]).T
    return gain @ x[seen], C - gain @ C[seen]


@pytest.mark.parametrize("shape", [(6, 5), (200, 160)])
def test_transform_is_the_expected_projection(shape):
    model = OrthogonalCP(3, center=True, max_iter=0).fit(5 + normal(30, *shape))
    X = 5 + normal(6, *shape, seed=1)
    X[1], X[2].flat[2:], X[3].flat[20:], X[4:, :2, :4] = [np.nan] * 4
    K, nu = model.components_.T, model.noise_variance_
    prior = nu / (model.explained_variance_ - nu)
    for x, z in zip(X.reshape(6, -1) - model.mean_, model.transform(X), strict=True):
        seen = ~np.isnan(x)
        s = np.linalg.solve(K[seen].T @ K[seen] + np.diag(prior), K[seen].T @ x[seen])
        assert_allclose(z, np.where(seen, x, K @ s) @ K, atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(4, 3), (12,)])
def test_fit_is_a_fixed_point_of_literal_em(shape, solver):
    signal, _ = make_orthogonal_cp(
        (80, *shape), 2, noise=0.5, weights=[3, 2], random_state=0
    )
    X = hide(1 + signal, 0.3)
    model = OrthogonalCP(
        2, center=True, solver=solver, tol=1e-13 if solver != "als" else 1e-8
    )
    Z, K = model.fit_transform(X), model.components_.T
    filled, covariances = map(
        np.array, zip(*(conditional(model, x) for x in X), strict=True)
    )
    assert_allclose(Z, filled @ K, atol=1e-12)
    assert_allclose(filled.mean(axis=0), 0, atol=1e-6)
    moments = filled.T @ filled / 80 + covariances.mean(axis=0)
    assert_allclose(model.explained_variance_, np.diag(K.T @ moments @ K), rtol=1e-4)
    noise = (np.trace(moments) - model.explained_variance_.sum()) / 10
    assert noise < model.noise_variance_ < 1.03 * noise  # allowing for the parameters
    tensor, t = filled.reshape(X.shape), len(shape)
    for U, V in zip(
        model.factors_, literal.sweep(tensor, model.factors_, t), strict=True
    ):
        assert_allclose(U, V, atol=1e-5)
    assert model.objective_history_[-1] == pytest.approx(np.sum(Z**2), rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_iris_is_filled_well_and_keeps_its_components(solver):
    X, model = load_iris().data, OrthogonalCP(2, center=True, solver=solver)
    assert fill_error(model, hide(X, 0.1), X) < 0.5
    assert_allclose(model.explained_variance_ratio_, [0.92, 0.05], atol=0.02)
    first = model.set_params(n_components=3).fit(X).components_[0]
    assert model.fit(hide(X, 0.2)).components_[0] @ first > 0.99


def test_serology_with_most_entries_hidden_is_filled_better_than_by_means():
    X = load_covid19_serology().tensor
    assert fill_error(OrthogonalCP(5, center=True), hide(X, 0.85), X) < 1.1


def test_digits_with_most_pixels_hidden_are_no_worse_than_means():
    X, model = load_digits().images[:400], OrthogonalCP(4, center=True)
    assert fill_error(model, hide(X, 0.7), X) < 4.34
    assert model.explained_variance_ratio_.sum() == pytest.approx(0.34, abs=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_offset_without_centring_is_filled_exactly(solver):
    for seed in range(12):
        X = 288 + normal(80, 2, seed=seed) @ normal(2, 30, seed=100 + seed)
        model, gappy = OrthogonalCP(3, solver=solver), hide(X, 0.05, seed)
        assert_allclose(
            model.inverse_transform(model.fit_transform(gappy)), X, atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dead", [np.s_[:, 5, 7], np.s_[:, 5], np.s_[:, 3:7, 4:9]])
def test_what_was_never_observed_gets_its_neighbours_level(dead, center, init, convert):
    time, y, x = np.ogrid[:48, :12, :16]
    X = 288 + 3 * np.sin(time / 4) * np.cos(y / 4) * np.sin(x / 5)
    X = X + 2 * np.cos(time / 7) * np.sin(y / 3) * np.cos(x / 3)
    gappy = X.copy()
    gappy[dead] = np.nan
    model = OrthogonalCP(3, center=center, init=init, random_state=0)
    fills = model.inverse_transform(model.fit_transform(convert(gappy)))
    assert_allclose(fills[dead].mean(axis=0), X[dead].mean(axis=0), atol=1, rtol=0)
    assert_allclose(fills[dead], X[dead], rtol=0.025)
    assert model.weights_[int(not center)] < 1.2 * np.linalg.norm(X - 288)


def test_dead_pixel_takes_the_level_of_its_own_channel():
    X = normal(30, 20, 20, 3) + np.array([200, 100, 0])
    X[:, 4, 4, 0] = np.nan
    mean = OrthogonalCP(center=True, max_iter=0).fit(X).mean_.reshape(20, 20, 3)
    assert mean[4, 4, 0] == pytest.approx(200, abs=5)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("t", [2, 3])
def test_empty_sample_is_the_mean_and_changes_nothing(t, convert):
    X = (
        3
        + make_orthogonal_cp((40, 6, 5), 2, noise=0.3, weights=[3, 2], random_state=0)[
            0
        ]
    )
    X[4] = np.nan
    model, without = (OrthogonalCP(2, n_orthogonal=t, center=True) for _ in range(2))
    Z = model.fit_transform(convert(X))
    assert_allclose([Z[4], model.factors_[0][4]], 0, atol=1e-9)
    assert model.score_samples(convert(X))[4] == 0
    without.fit(np.delete(X, 4, axis=0))
    assert_allclose(model.explained_variance_, without.explained_variance_, rtol=1e-3)
    assert_allclose(model.mean_, without.mean_)


def test_nearly_empty_sample_does_not_change_the_variances():
    X, _ = make_orthogonal_cp(
        (150, 12, 10), 3, noise=1, weights=[3, 2, 1], random_state=0
    )
    expected = OrthogonalCP(3).fit(X).explained_variance_ratio_
    X[0].flat[3:] = np.nan
    assert_allclose(
        OrthogonalCP(3).fit(X).explained_variance_ratio_, expected, atol=0.01
    )


@pytest.mark.parametrize("modes", [(0,), (0, 2), (1,)])
def test_function_fills_gaps_under_any_constraint(modes):
    X, true = make_orthogonal_cp(
        (30, 12, 10),
        3,
        orthogonal_modes=modes,
        noise=0.05,
        weights=[3, 2, 1],
        random_state=0,
    )
    fit = orthogonal_cp(
        hide(X, 0.5), 3, orthogonal_modes=modes, n_init=2, random_state=0
    )
    assert (
        np.linalg.norm(literal.build(fit.weights, fit.factors) - literal.build(*true))
        < 0.03
    )


def test_vast_sparse_samples_may_have_gaps():
    places = ([0, 1, 2, 0, 1, 2], [0, 0, 0, 7, 7, 7], [1] * 6, [2] * 6)
    X = sparse.coo_array(([1, 2, 3, 2, 4, np.nan], places), (3, *[10**5] * 3))
    assert OrthogonalCP(1).fit(X).weights_ == pytest.approx([np.sqrt(70)], rel=1e-3)


def test_dead_feature_of_rough_data_is_predicted_from_its_row_and_column():
    X, _ = make_orthogonal_cp((40, 9, 8), 2, weights=[3, 2], random_state=0)
    gappy = X.copy()
    gappy[:, 4, 4] = np.nan
    assert fill_error(OrthogonalCP(2), gappy, X) < 1e-6


def ending_early(X, seed=0):
    lengths = np.random.default_rng(seed).integers(1, X.shape[2] + 1, (len(X), 1, 1))
    return np.where(np.arange(X.shape[2]) < lengths, X, np.nan)


def test_components_do_not_grow_where_few_series_reach(monkeypatch):
    X = load_indian_pines().tensor[::3, ::12, ::12].astype(float)
    model = OrthogonalCP(10, center=True)
    bounded = fill_error(model, ending_early(X), X)
    monkeypatch.setattr(
        Anchors, "bound", lambda self, *_: (1 + 0 * self.levels, 0 * self.levels)
    )
    assert bounded < 0.9 * fill_error(model, ending_early(X), X)


@pytest.mark.parametrize("seed", range(4))
def test_exact_series_that_end_early_are_completed_exactly(seed):
    X, _ = make_orthogonal_cp((100, 10, 9), 3, weights=[3, 2, 1], random_state=seed)
    assert fill_error(OrthogonalCP(3), ending_early(X, seed), X) < 1e-6


@pytest.mark.parametrize("center", [False, True])
def test_sparse_data_has_the_same_bounds_on_rare_features(center):
    X = ending_early(load_digits().images[:150])
    X[:, 3, 3] = np.nan
    options = {"center": center, "tol": 0, "max_iter": 6}
    expected = OrthogonalCP(3, **options).fit(X)
    assert_same_model(OrthogonalCP(3, **options).fit(sparse.coo_array(X)), expected)
