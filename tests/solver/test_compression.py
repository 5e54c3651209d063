"""The default solver's compression, against ordinary sweeps on X itself."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from sklearn.datasets import load_digits
from tensorly.datasets import load_indian_pines, load_kinetic

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._core.constraints import rough_polar
from orthocp_sklearn._data.blocks import Blocks
from orthocp_sklearn._solver import compression, plan
from orthocp_sklearn._solver.start import STARTS
from orthocp_sklearn.bounds import guaranteed_ratio
from orthocp_sklearn.datasets import load_coil100, make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from .. import literal
from ..helpers import (
    assert_feasible,
    assert_same_model,
    hide,
    mode_sets,
    normal,
    peak_bytes,
    pictures,
)


def without_cores(model, X, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(plan, "FEWEST_ENTRIES", np.inf)
        return OrthogonalCP(**model.get_params() | {"tol": 1e-5}).fit(X)


class Stored:
    """An array on disk, as far as the package can tell, that counts its passes."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.chunks, self.passes = (50, *array.shape[1:]), 0.0

    def __getitem__(self, rows):
        self.passes += len(self.array[rows]) / len(self.array)
        return self.array[rows]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("modes", "passes"), [((1,), 3), ((1, 2), 4)])
def test_real_images_on_disk_are_read_3_times_and_once_to_widen(modes, passes, center):
    data = Stored(load_indian_pines().tensor.astype(np.uint16)[:, :, ::2])
    model = OrthogonalCP(10, orthogonal_modes=modes, center=center)
    model.fit_transform(data)
    assert model.converged_
    assert data.passes == pytest.approx(passes)


@pytest.mark.parametrize(("n_objects", "passes"), [(14, {3}), (90, {4, 5})])
@pytest.mark.parametrize("modes", [(1,), (1, 2)])
def test_coil_on_disk_is_read_3_times_or_if_large_up_to_5(
    modes, n_objects, passes, coil_dir
):
    data = Stored(load_coil100(coil_dir, objects=range(1, 1 + n_objects)).images)
    OrthogonalCP(30, orthogonal_modes=modes).fit_transform(data)
    assert round(data.passes, 6) in passes


@pytest.mark.parametrize(
    ("load", "rank", "modes"),
    [
        (lambda: load_digits().images, 8, (1,)),
        (lambda: load_digits().images, 6, (0, 1, 2)),
        (lambda: load_kinetic().tensor, 4, (1,)),
        (lambda: load_kinetic().tensor, 4, (0, 3)),
        (lambda: load_indian_pines().tensor[:, ::3, ::4], 6, (1, 2)),
    ],
)
def test_real_data_ends_as_high_in_far_fewer_sweeps(load, rank, modes, monkeypatch):
    X = load()
    model = OrthogonalCP(rank, orthogonal_modes=modes).fit(X)
    ordinary = without_cores(model, X, monkeypatch)
    assert model.objective_history_[-1] > (1 - 1e-4) * ordinary.objective_history_[-1]
    assert model.n_iter_ <= max(ordinary.n_iter_ / 2, 2)  # no core stops sooner


def test_noise_is_not_left_short_of_its_maximum():
    for seed in range(3):
        X = normal(300, 40, 30, seed=seed)
        fit = orthogonal_cp(X, 4, n_orthogonal=1)
        onward = orthogonal_cp(
            X, 4, n_orthogonal=1, init=fit, solver="als", tol=0, max_iter=20
        )
        assert onward.objective_history[-1] < (1 + 1e-3) * fit.objective_history[-1]


@pytest.mark.parametrize("shape", [(300, 40, 30), (3000, 8, 7)])
@pytest.mark.parametrize(("t", "noise"), [(1, 1e-3), (2, 1e-3), (3, 1e-2), (1, 0)])
def test_weak_components_are_recovered_as_by_plain_sweeps(t, noise, shape):
    errors = {"als": 0, "accelerated": 0}
    for seed in range(3):
        X, true = make_orthogonal_cp(
            shape,
            5,
            n_orthogonal=t,
            noise=noise,
            weights=np.geomspace(1, 2e-3, 5),
            random_state=seed,
        )
        for name in errors:
            errors[name] += factor_error(
                true, orthogonal_cp(X, 5, n_orthogonal=t, solver=name)
            )
    assert errors["accelerated"] < 1.05 * errors["als"] + 1e-6


@pytest.mark.parametrize("modes", mode_sets(4))
def test_a_tight_fit_is_stationary_for_the_whole_tensor(modes):
    X = pictures(120, 40, 30, 3) - 100
    fit = orthogonal_cp(X, 2, orthogonal_modes=modes, tol=1e-12)
    for mode, U in enumerate(fit.factors):
        gradient = literal.gradient(X, fit.factors, mode) * fit.weights
        inside = U.T @ gradient
        normal_part = (
            (inside + inside.T) / 2 if mode in modes else np.diag(np.diag(inside))
        )
        assert_allclose(gradient, U @ normal_part, atol=1e-5 * fit.weights[0] ** 2)


@settings(max_examples=40)
@given(
    st.sampled_from([(200, 30, 28), (12, 90, 80), (2000, 5, 6), (90, 26, 4, 27)]),
    st.integers(1, 4),
    st.data(),
)
def test_any_fit_on_cores_is_feasible_monotone_and_exact(shape, rank, data):
    X = normal(*shape) + pictures(*shape, seed=1) / 10
    if data.draw(st.booleans()):  # of too low a rank
        X = literal.build([1.0], [normal(n, 1) for n in shape])
    X = X.astype(data.draw(st.sampled_from(["f8", "f4"])))
    model = OrthogonalCP(
        rank,
        orthogonal_modes=data.draw(st.sampled_from(mode_sets(X.ndim)[1:])),
        center=data.draw(st.booleans()),
        init=data.draw(st.sampled_from(["svd", "random"])),
        n_init=data.draw(st.integers(1, 2)),
        random_state=0,
    )
    if data.draw(st.booleans()):  # or else the default route
        model.set_params(tol=0, max_iter=data.draw(st.integers(1, 6)))
    Z, history = model.fit_transform(X), model.objective_history_
    centred = X - model.center * X.mean(axis=0, dtype=float)
    tol = 1e-5 if X.dtype == "f4" else 1e-12
    factors, atol = [U.astype(float) for U in model.factors_], tol * np.linalg.norm(X)
    assert_feasible(factors, model.orthogonal_modes_, tol)
    assert_allclose(model.weights_, literal.weights_of(centred, factors), atol=atol)
    assert_allclose(Z, literal.gradient(centred, factors, 0), atol=atol)
    assert model.converged_ if model.tol is None else len(history) == model.max_iter + 1
    assert np.all(np.diff(history) >= -tol * history[-1])
    assert history[-1] == pytest.approx(np.sum(model.weights_**2), rel=tol)


KINDS = {
    "uint8": lambda X: X.astype(np.uint8),
    "fortran": np.asfortranarray,
    "transposed images": lambda X: X.mT.copy().mT,
    "flat fortran": lambda X: np.asfortranarray(X.reshape(len(X), -1)),
    "stored": Stored,
    "sparse": sparse.coo_array,
    "dask": lambda X: da.from_array(X, chunks=(70, -1, -1)),
}


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(200, 36, 30), (12, 90, 80), (1500, 6, 5)])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_array_gives_the_same_compressed_fit(kind, shape, center):
    X = pictures(*shape)
    options = {"center": center, "sample_shape": shape[1:], "tol": 0, "max_iter": 2}
    expected, model = OrthogonalCP(3, **options).fit(X), OrthogonalCP(3, **options)
    Z = model.fit_transform(KINDS[kind](X))
    assert_same_model(model, expected, 1e-7)
    assert_allclose(Z, expected.transform(X), atol=1e-4)


def test_vast_sparse_samples_are_not_made_dense():
    vast = sparse.random_array((500, 10**6), density=1e-4, rng=0)
    model = OrthogonalCP(10, tol=0, max_iter=1, sample_shape=(1000, 1000))
    assert peak_bytes(lambda: model.fit(vast)) < 8 * 10 * vast.shape[1]  # R dense rows


@pytest.mark.parametrize("rank", [3, 12, 50])
@pytest.mark.parametrize("n_samples", [60, 200])
@pytest.mark.parametrize("modes", [(1,), (1, 2)])
def test_no_size_or_rank_falls_back_on_sweeping_x(modes, n_samples, rank):
    data = Stored(load_indian_pines().tensor.T[:n_samples].astype(np.uint16))
    OrthogonalCP(rank, orthogonal_modes=modes, center=True).fit_transform(data)
    assert round(data.passes) <= 5


@pytest.mark.parametrize("kind", [np.asarray, Stored, KINDS["dask"]])
@pytest.mark.parametrize("modes", [(1,), (0, 1, 2)])
def test_samples_too_vast_to_sketch_have_their_features_shrunk_first(
    modes, kind, monkeypatch
):
    X, options = pictures(150, 60, 50), {"orthogonal_modes": modes, "center": True}
    sketched = OrthogonalCP(3, **options).fit(X)
    monkeypatch.setattr(plan, "_MOST_DENSE", 48 * 60 * 20)
    kept = OrthogonalCP(3, **options).fit(X)
    assert kept.weights_ == pytest.approx(sketched.weights_, rel=0.01)
    # Computing the smaller arrays again and again changes nothing.
    monkeypatch.setattr(Blocks, "most_kept_bytes", 0)
    assert_same_model(OrthogonalCP(3, **options).fit(kind(X)), kept, 1e-7)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("modes", [(1,), (1, 2)])
def test_a_given_tol_bounds_what_is_left_to_gain_on_x(modes, tol):
    X = load_indian_pines().tensor[:, ::2, ::2].astype(float)
    X -= X.mean(axis=0)
    fit = orthogonal_cp(X, 8, orthogonal_modes=modes, tol=tol)
    onward = orthogonal_cp(
        X, 8, orthogonal_modes=modes, init=fit, solver="als", tol=0, max_iter=10
    )
    G, best = fit.objective_history[-1], onward.objective_history[-1]
    assert best - G <= tol * (np.sum(X**2) - G)


def test_the_check_widens_bases_that_leave_out_too_much(monkeypatch):
    X = pictures(400, 40, 36) + 20 * normal(400, 40, 36)
    monkeypatch.setattr(compression, "_WEAKEST_FRACTION", np.inf)
    monkeypatch.setattr(compression, "FEWEST_ENTRIES", 0)
    as_high_as_on_x(X, 4, monkeypatch)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_components_too_weak_for_float32_are_found(dtype):
    X, true = make_orthogonal_cp(
        (400, 60, 50), 3, n_orthogonal=1, weights=[1, 1e-2, 1e-4], random_state=0
    )
    assert factor_error(true, OrthogonalCP(3, n_orthogonal=1).fit(X.astype(dtype))) < (
        1e-2 if dtype == "f4" else 1e-6
    )


@pytest.mark.parametrize("n_samples", [3000, 5000, 15000])
def test_a_fit_of_stored_images_takes_bounded_memory(n_samples):
    X = Stored(np.tile(pictures(100, 64, 64).astype("u1"), (n_samples // 100, 1, 1)))
    assert peak_bytes(lambda: OrthogonalCP(15).fit(X)) < 80 * 2**20


def test_a_fit_in_memory_keeps_less_than_a_float32_copy_would_take():
    X = np.tile(pictures(100, 64, 64).astype("u1"), (150, 1, 1))
    assert peak_bytes(lambda: OrthogonalCP(15).fit(X)) < 4 * X.size


@pytest.mark.parametrize("center", [False, True])
def test_one_gap_costs_a_few_passes_and_leaves_the_fit_as_it_was(center):
    X = pictures(600, 40, 40)
    complete, gappy = Stored(X), Stored(X.copy())
    gappy.array[7, 20, 20] = np.nan
    expected, model = (OrthogonalCP(5, center=center).fit(A) for A in (complete, gappy))
    assert gappy.passes <= complete.passes + 5
    assert model.score(X) == pytest.approx(expected.score(X), rel=1e-5)
    assert model.noise_variance_ == pytest.approx(expected.noise_variance_, rel=1e-4)


@pytest.mark.parametrize("kind", ["fortran", "stored", "sparse", "dask"])
@pytest.mark.parametrize("share", [1e-4, 0.3])
def test_gaps_are_filled_on_cores_as_well_as_without(share, kind):
    X = pictures(200, 36, 30)
    gappy = hide(X, share)
    model = OrthogonalCP(3, center=True).fit(KINDS[kind](gappy))
    assert_same_model(model, OrthogonalCP(3, center=True).fit(gappy), 1e-6)
    plain = OrthogonalCP(
        3, center=True, solver="als", init=(None, model.factors_), tol=0, max_iter=30
    ).fit(gappy)
    assert model.score(X) == pytest.approx(plain.score(X), rel=1e-4)


@pytest.mark.parametrize("center", [False, True])
def test_many_small_integers_find_directions_in_float32_but_end_exact(center):
    X = np.tile(pictures(300, 64, 64), (8, 1, 1))
    options = {"center": center, "tol": 0, "max_iter": 2}
    expected, model = OrthogonalCP(4, **options).fit(X), OrthogonalCP(4, **options)
    assert_allclose(
        model.fit_transform(X.astype(np.uint8)), model.transform(X), atol=1e-9
    )
    assert_allclose(model.objective_history_, expected.objective_history_, rtol=1e-7)
    assert_feasible(model.factors_, (1, 2))


@pytest.fixture
def starts(monkeypatch):
    """The shapes of the tensors that Algorithm 1 ran on."""
    shapes, start = [], STARTS["svd"]

    def recording(tensor, constraints, generator):
        if constraints.rank > 1:  # and not the search for one better component
            shapes.append(tensor.shape)
        return start(tensor, constraints, generator)

    monkeypatch.setitem(STARTS, "svd", recording)
    return shapes


@pytest.mark.parametrize("modes", [(1,), (1, 2), (0, 1, 2)])
@pytest.mark.parametrize("signal", [0, 1])
def test_the_papers_guarantee_holds_for_x(signal, modes, starts):
    X = normal(400, 40, 36) + signal * (pictures(400, 40, 36) - 100)
    history = OrthogonalCP(2, orthogonal_modes=modes).fit(X).objective_history_
    ratio = guaranteed_ratio(X.shape, 2, modes)
    if history[0] >= ratio * np.sum(X**2):  # which no G exceeds
        assert len(starts) == 1
        assert np.prod(starts[0]) < X.size / 10
    else:
        assert (signal, starts[-1]) == (0, X.shape)
        assert history[0] == pytest.approx(literal.fit(X, 2, modes, "svd", 0)[0][0])


@pytest.mark.parametrize(
    "options", [{"solver": "als", "tol": 0, "max_iter": 1}, {"max_iter": 0}]
)
def test_plain_sweeps_and_the_start_alone_run_algorithm_1_on_x(options, starts):
    OrthogonalCP(3, **options).fit(pictures(300, 40, 36))
    assert starts == [(300, 40, 36)]


def as_high_as_on_x(X, rank, monkeypatch):
    model = OrthogonalCP(rank, center=True).fit(X)
    ordinary = without_cores(model, X, monkeypatch)
    assert model.objective_history_[-1] > (1 - 1e-3) * ordinary.objective_history_[-1]
    return model


def test_a_faint_texture_is_found_along_a_free_axis(monkeypatch):
    """It holds under 1% of the data, so keeping 98% of each axis would lose it."""
    X = pictures(600, 64, 64) - 100
    stripes = np.outer((-1) ** np.arange(64), (-1) ** np.arange(64)) / 64
    X += np.sqrt(0.008 * np.sum(X**2) / len(X)) * normal(600, 1, 1, seed=1) * stripes
    model = OrthogonalCP(16, orthogonal_modes=(1,), center=True).fit(X)
    assert np.abs(model.components_ @ stripes.ravel()).max() > 0.99


def test_a_fine_texture_is_found_beside_smooth_pictures(monkeypatch):
    stripes = np.outer((-1) ** np.arange(40), (-1) ** np.arange(36)) / np.sqrt(1440)
    X = pictures(400, 40, 36) + 400 * normal(400, 1, 1) * stripes
    model = as_high_as_on_x(X, 6, monkeypatch)
    assert np.abs(model.components_ @ stripes.ravel()).max() > 0.99


@pytest.mark.parametrize("shape", [(2000, 40, 36), (9000, 14, 12)])
def test_a_few_huge_samples_are_found_among_many(shape, monkeypatch):
    X = pictures(*shape) - 100
    X[:, :3] = X[:, :, :3] = 0  # so no other sample says anything of them
    X[[7, 1234], 0, 0] = np.sqrt(0.2 * np.sum(X**2))
    assert np.abs(as_high_as_on_x(X, 4, monkeypatch).components_[:, 0]).max() > 0.99


def test_many_small_samples_take_few_passes(monkeypatch):
    X = pictures(16000, 14, 12)
    data = Stored(X)
    OrthogonalCP(4, center=True).fit_transform(data)
    assert data.passes < 5
    as_high_as_on_x(X, 4, monkeypatch)


@pytest.mark.parametrize(("scale", "tol"), [(1, None), (1, 1e-6), (1e40, None)])
def test_float64_data_gets_float64_results_even_beyond_the_range_of_float32(scale, tol):
    X = scale * pictures(300, 40, 36)
    model = OrthogonalCP(4, center=True, tol=tol)
    Z = model.fit_transform(X)
    assert_feasible(model.factors_, (1, 2))
    assert_allclose(
        Z, literal.gradient(X - X.mean(axis=0), model.factors_, 0), atol=1e-9 * scale
    )


@given(st.integers(1, 6), st.integers(0, 99), st.floats(0, 9))
def test_the_rough_polar_factor_is_as_good_as_float32_needs(rank, seed, decades):
    matrix = normal(9, rank, seed=seed) * np.logspace(0, -decades, rank)
    assert_allclose(rough_polar(matrix), linalg.polar(matrix)[0], atol=1e-3)
