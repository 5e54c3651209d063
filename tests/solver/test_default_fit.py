"""The fit with its default settings, on both sides of every size that changes it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from tensorly.datasets import load_indian_pines

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import assert_feasible, assert_same_model, hide, normal, pictures

# In pairs: without and with compression, a shrunk axis, a root of X'X, and few samples.
SHAPES = [
    *[(62, 24, 22), (63, 24, 22)],
    *[(655, 40, 40), (656, 40, 40), (327, 16, 200), (328, 16, 200)],
    *[(720, 14, 13), (730, 14, 13), (6000, 14, 13)],
    *[(96, 110, 110), (97, 110, 110), (300, 20, 20, 10)],
]
SPECTRA = {
    "flat": lambda k: np.ones(k),
    "fading": lambda k: np.geomspace(1, 0.08, k),
    "clustered": lambda k: np.repeat([3, 1, 0.5], [2, k // 2 - 1, k - k // 2 - 1]),
}


def auto(rank, **options):
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto", **options)


def squared_error(model, X):
    return np.sum((X - model.inverse_transform(model.transform(X))) ** 2)


@settings(max_examples=80)
@given(
    shape=st.sampled_from(SHAPES),
    modes=st.sampled_from([(1,), (2,), (1, 2)]),
    spectrum=st.sampled_from(sorted(SPECTRA)),
    noise=st.sampled_from([0.01, 0.1, 0.5]),
    center=st.booleans(),
    seed=st.integers(0, 999),
)
def test_it_is_as_good_as_plain_sweeps_and_they_add_nothing(
    shape, modes, spectrum, noise, center, seed
):
    generator = np.random.default_rng(seed)
    true_rank = generator.integers(4, min(40, *(shape[mode] for mode in modes)) + 1)
    rank = generator.integers(2, min(true_rank, 20) + 1)
    X, _ = make_orthogonal_cp(
        shape,
        true_rank,
        orthogonal_modes=modes,
        weights=SPECTRA[spectrum](true_rank),
        noise=noise,
        random_state=seed,
    )
    model = OrthogonalCP(rank, orthogonal_modes=modes, center=center).fit(X)
    plain = clone(model).set_params(solver="als", tol=0, max_iter=25)
    error = squared_error(model, X)
    assert model.converged_
    assert error <= 1.02 * squared_error(plain.fit(X), X)
    plain.set_params(init=(None, model.factors_), max_iter=10)
    tol = 5e-3 if X.size > 2**20 else 1e-4
    assert error - squared_error(plain.fit(X), X) <= tol * error


@pytest.mark.parametrize("n_samples", [320, 330])
def test_a_flat_floor_of_real_sources_is_not_taken_for_noise(n_samples):
    channels = np.hstack([np.eye(16), normal(16, 2) / 4])
    channels /= np.linalg.norm(channels, axis=0)
    times = np.linalg.qr(normal(200, 18, seed=1)).Q
    scores = np.linalg.qr(normal(n_samples, 18, seed=3)).Q
    X = literal.build([1] * 16 + [3, 3], [scores, channels, times])
    X += 0.1 * X.std() * normal(*X.shape, seed=2)
    assert auto(18).fit(X).explained_variance_ratio_.sum() > 0.985


def test_ten_of_forty_equal_components_are_found_whole():
    X, _ = make_orthogonal_cp(
        (656, 40, 40),
        40,
        n_orthogonal=2,
        weights=np.ones(40),
        noise=0.1,
        random_state=0,
    )
    assert OrthogonalCP(10).fit(X).explained_variance_ratio_.sum() > 0.245


def test_the_weakest_of_fading_components_keep_their_weights():
    for seed in range(25):
        options = {"weights": 0.7 ** np.arange(8), "noise": 0.01, "random_state": seed}
        X, _ = make_orthogonal_cp((1600, 26, 26), 8, orthogonal_modes=(1,), **options)
        weights = auto(8).fit(X).weights_
        assert_allclose(weights / weights[0], options["weights"], rtol=0.01)


@pytest.mark.parametrize(
    ("shape", "modes", "true_rank", "rank", "noise", "seed"),
    [((656, 40, 40), (2,), 36, 20, 0.1, 408), ((1600, 26, 26), (1,), 23, 12, 0.5, 539)],
)
def test_a_component_that_settles_on_a_weak_pattern_is_replaced(
    shape, modes, true_rank, rank, noise, seed
):
    weights = SPECTRA["clustered"](true_rank)
    options = {"weights": weights, "noise": noise, "random_state": seed}
    X, _ = make_orthogonal_cp(shape, true_rank, orthogonal_modes=modes, **options)
    found = OrthogonalCP(rank, orthogonal_modes=modes).fit(X).weights_
    assert_allclose(3 * found / found[0], weights[:rank], rtol=0.05)


@pytest.mark.parametrize(("n_samples", "tol"), [(600, 1e-4), (700, 5e-3)])
@pytest.mark.parametrize("dtype", ["u1", "f8"])
def test_naming_the_default_tol_changes_nothing(dtype, n_samples, tol):
    X = pictures(n_samples, 40, 40).astype(dtype)
    assert_same_model(auto(5, tol=tol).fit(X), auto(5).fit(X), 0)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("tol", "precision"), [(None, 1e-6), (1e-4, 1e-12)])
def test_bytes_give_float64_results_as_precise_as_tol_asks(tol, precision, center):
    X = pictures(700, 40, 40)
    model = OrthogonalCP(5, center=center, orthogonal_modes=(1,), tol=tol)
    Z = model.fit_transform(X.astype("u1"))
    expected = literal.gradient(X - center * X.mean(axis=0), model.factors_, 0)
    assert Z.dtype == model.weights_.dtype == np.float64
    assert_feasible(model.factors_, (1,))
    for found in Z, model.transform(X.astype("u1")):
        assert_allclose(found, expected, 0, 3 * precision * abs(expected).max())
    assert_allclose(model.transform(X), expected, atol=1e-9)
    fitted = literal.build(model.weights_, model.factors_)
    error = np.sum((X - center * X.mean(axis=0) - fitted) ** 2)
    assert model.reconstruction_err_**2 == pytest.approx(error, rel=30 * precision)


def test_bytes_that_are_fitted_almost_exactly_get_float64():
    rows, columns = np.random.default_rng(0).integers(0, 4, (2, 40))
    X = np.einsum("n,i,j->nij", np.arange(700) % 25, rows, columns)
    X[:, 0, 0] += np.arange(700) % 2
    model = OrthogonalCP(1).fit(X.astype("u1"))
    error = squared_error(model, X)
    assert model.reconstruction_err_**2 == pytest.approx(error, rel=1e-6)


FORMS = {
    "dense": lambda model, X: model.fit(X),
    "sparse": lambda model, X: model.fit(sparse.coo_array(X)),
    "missing": lambda model, X: model.fit(hide(X, 0.1)),
    "weighted": lambda model, X: model.fit(X, sample_weight=np.arange(len(X)) % 4 / 3),
    "batches": lambda model, X: model.partial_fit(X[:30]).partial_fit(X[30:]),
}


@pytest.mark.parametrize(
    ("form", "dtype", "value", "n_samples"),
    [(form, "f8", 1e30, 70) for form in FORMS]
    + [("dense", "f8", 1e30, 1900), ("dense", "f4", 1e30, 70)]
    + [(form, "f8", -1e300, 70) for form in ("dense", "batches")],
)
def test_a_huge_constant_feature_is_centred_away(form, dtype, value, n_samples):
    options = {"weights": [3, 2, 1], "noise": 0.1, "random_state": 0}
    X, _ = make_orthogonal_cp((n_samples, 24, 24), 3, n_orthogonal=1, **options)
    X = X.astype(dtype)
    X[:, 0, 0] = 0
    huge = X.copy()
    huge[:, 0, 0] = value
    found, expected = (FORMS[form](auto(3, whiten=True), A) for A in (huge, X))
    ratios = found.explained_variance_ratio_, expected.explained_variance_ratio_
    assert_allclose(*ratios, rtol=1e-3)
    assert_allclose(found.transform(huge), expected.transform(X), atol=0.02)


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
def test_infinity_in_a_sample_without_weight_is_refused_only_by_transform(kind):
    X, weights = normal(30, 6, 5), np.r_[0, np.ones(29)]
    X[0, 1, 1] = np.inf
    model = auto(2).fit(kind(X), sample_weight=weights)
    assert_allclose(model.weights_, auto(2).fit(X[1:]).weights_)
    for call in model.transform, auto(2).fit:
        with pytest.raises(ValueError, match="infinity"):
            call(kind(X))


def behind_a_background(seed):
    """Four rank-one components, under a stronger background that has no such form."""
    generator = np.random.default_rng(seed)
    background = generator.normal(size=(700, 60)) @ generator.normal(size=(60, 1600))
    U, V = np.linalg.qr(generator.normal(size=(2, 40, 4))).Q
    planted = np.einsum("nr,ir,jr->nij", 4 * generator.normal(size=(700, 4)), U, V)
    return 0.15 * background.reshape(700, 40, 40) + planted


def test_a_start_on_x_is_not_given_up_for_a_worse_proposal():
    ratios = []
    for seed in range(10, 16):
        X, options = behind_a_background(seed), {"center": True, "n_orthogonal": 1}
        plain = OrthogonalCP(4, solver="als", tol=0, max_iter=60, **options).fit(X)
        model = OrthogonalCP(4, **options).fit(X)
        ratios.append(model.objective_history_[-1] / plain.objective_history_[-1])
    assert np.mean(ratios) > 0.97


def test_a_wider_basis_keeps_the_start_that_was_asked_for():
    X = load_indian_pines().tensor
    # With this tol, the first basis of the bands turns out too narrow.
    model = OrthogonalCP(10, center=True, orthogonal_modes=(1, 2), tol=1e-4)
    default = model.fit(X).components_
    for seed in range(2):
        model.set_params(init="random", random_state=seed)
        assert np.abs(model.fit(X).components_ - default).max() > 1e-4


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("n_samples", "tol"), [(655, 1e-12), (656, 2e-6)])
def test_new_8_bit_images_get_their_projections_in_any_batch(n_samples, tol, center):
    X = pictures(n_samples + 2000, 40, 40).astype(np.uint8)
    model = OrthogonalCP(5, center=center, n_orthogonal=1).fit(X[:n_samples])
    new = np.ma.array(X[n_samples:])
    new[3, :5] = np.ma.masked
    expected = model.transform(new.astype(float))
    literal_scores = (X[-1].ravel() - model.mean_) @ model.components_.T
    assert_allclose(expected[-1], literal_scores)
    for rows in np.s_[:1], np.s_[:10], np.s_[:]:
        found = model.transform(new[rows])
        assert found.dtype == np.float64
        assert_allclose(found, expected[rows], 0, tol * np.abs(expected).max())
