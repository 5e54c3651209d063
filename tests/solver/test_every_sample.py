"""The default fit finds what only a few samples hold, wherever in X they lie."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, TileAxes
from orthocp_sklearn.datasets import load_coil100

from ..helpers import hide, normal, pictures

SEEDS = range(10)


def patterns(side, generator):
    """Orthonormal images, each the outer product of two vectors."""
    U, V = np.linalg.qr(generator.standard_normal((2, side, side))).Q
    return np.einsum("ir,jr->rij", U, V)


def with_a_small_group(seed, n_samples=1500):
    generator = np.random.default_rng(seed)
    P, spreads = patterns(32, generator), np.array([3, 2, 1.5] + [0.3] * 27)
    X = np.tensordot(generator.standard_normal((n_samples, 30)) * spreads, P[:30], 1)
    X[generator.choice(n_samples, n_samples // 50, replace=False)] = 3.5 * P[30]
    return X + 0.02 * generator.standard_normal(X.shape), P[30].ravel()


def in_one_batch(X):
    return OrthogonalCP(4, center=True).partial_fit(X)


FITS = {
    "default": lambda X: OrthogonalCP(4, center=True).fit(X),
    "small tol": lambda X: OrthogonalCP(4, center=True, tol=1e-8).fit(X),
    "one axis": lambda X: OrthogonalCP(4, center=True, n_orthogonal=1).fit(X),
    "gaps": lambda X: OrthogonalCP(4, center=True).fit(hide(X, 0.02)),
    "sparse": lambda X: OrthogonalCP(4, center=True).fit(sparse.coo_array(X)),
    "dask": lambda X: OrthogonalCP(4, center=True).fit(da.from_array(X, (400, -1, -1))),
    "partial_fit": in_one_batch,
}


@pytest.mark.parametrize("fit", FITS)
def test_a_group_of_2_percent_gets_its_component(fit):
    for seed in SEEDS if fit == "default" else SEEDS[:3]:
        X, pattern = with_a_small_group(seed)
        assert abs(FITS[fit](X).components_[3] @ pattern) > 0.99


def test_a_small_group_in_small_data_gets_its_component():
    for seed in SEEDS:
        X, pattern = with_a_small_group(seed, 500)
        assert abs(FITS["default"](X).components_[3] @ pattern) > 0.99


@pytest.mark.parametrize("side", [32, 64])
def test_a_pattern_in_every_tenth_sample_comes_first(side):
    for seed in SEEDS:
        generator = np.random.default_rng(seed)
        P = patterns(side, generator)
        X = np.tensordot(0.18 * generator.standard_normal((960, 30)), P[:30], 1)
        X[seed::10] = P[30]
        assert abs(OrthogonalCP(3).fit(X).components_[0] @ P[30].ravel()) > 0.99


@pytest.mark.parametrize(("n_samples", "side"), [(800, 40), (500, 40), (400, 100)])
def test_of_many_close_patterns_the_strongest_are_found(n_samples, side):
    for seed in SEEDS:
        generator = np.random.default_rng(seed)
        P, weights = patterns(side, generator), np.linspace(2, 1, side)
        scores = np.linalg.qr(generator.standard_normal((n_samples, side))).Q
        model = OrthogonalCP(10).fit(np.tensordot(scores * weights, P, 1))
        np.testing.assert_allclose(model.weights_, weights[:10], rtol=1e-3)


def test_a_faint_mark_on_a_few_real_images_is_found(coil_dir):
    X = load_coil100(coil_dir, objects=range(1, 15)).images.astype(float)
    mark = np.outer(*np.linalg.qr(normal(128, 2)).Q.T)
    X[::67] += 9000 * mark
    model = OrthogonalCP(20, center=True, orthogonal_modes=(1,)).fit(X)
    assert np.abs(model.components_ @ mark.ravel()).max() > 0.95


def worst_cosine(model, other):
    return np.abs(np.vecdot(model.components_, other.components_)).min()


@settings(max_examples=25)
@given(
    shape=st.sampled_from([(150, 24, 20), (700, 40, 40), (400, 32, 30, 3)]),
    modes=st.sampled_from([(1,), (1, 2), (0, 2)]),
    center=st.booleans(),
    weighted=st.booleans(),
    missing=st.sampled_from([0, 0.1]),
    seed=st.integers(0, 99),
)
def test_the_order_of_the_samples_does_not_matter(
    shape, modes, center, weighted, missing, seed
):
    generator = np.random.default_rng(seed)
    X = hide(pictures(*shape, seed=seed), missing)
    weights = generator.integers(0, 4, len(X)) if weighted else np.ones(len(X))
    first, second = (
        OrthogonalCP(5, orthogonal_modes=modes, center=center).fit(
            X[order], sample_weight=weights[order] if weighted else None
        )
        for order in (np.arange(len(X)), generator.permutation(len(X)))
    )
    assert worst_cosine(first, second) > 0.9999


@pytest.mark.parametrize("seed", [72, 91, 122, 212])
def test_the_order_does_not_decide_whether_momentum_is_dropped(seed):
    """In each of these fits, one sweep lowers G by about the rounding of float32."""
    X = pictures(400, 32, 30, 3, seed=seed)
    shuffled = np.random.default_rng(0).permutation(X)
    models = (OrthogonalCP(5, orthogonal_modes=(1,)).fit(A) for A in (X, shuffled))
    assert worst_cosine(*models) > 0.9999


@pytest.mark.parametrize("fit", ["sparse", "partial_fit"])
def test_the_order_does_not_matter_in_sparse_data_or_in_a_batch(fit):
    X = pictures(600, 30, 30)
    assert worst_cosine(FITS[fit](X), FITS[fit](X[::-1][np.r_[1:600, 0]])) > 0.9999


@pytest.mark.parametrize("tiles", [False, True])
def test_shuffled_images_give_the_same_components(tiles, coil_dir):
    X = load_coil100(coil_dir, objects=range(1, 11)).images

    def fit(X):
        model = OrthogonalCP(30, center=True, orthogonal_modes=(1,))
        return make_pipeline(*[TileAxes((8, 8))] * tiles, model).fit(X)[-1]

    assert worst_cosine(fit(X), fit(np.random.default_rng(0).permutation(X))) > 0.99


@pytest.mark.parametrize("name", ["covid_mgh", "farmm", "hangzhou_metro", "shao2019"])
def test_a_shuffled_study_gives_the_same_components(name, multiway_dir):
    X = np.load(multiway_dir / f"{name}.npz")["X"]
    shuffled = np.random.default_rng(0).permutation(X)
    models = (OrthogonalCP(4, center=True).fit(A) for A in (X, shuffled))
    assert worst_cosine(*models) > 0.99
