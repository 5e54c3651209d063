import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from orthocp_sklearn import OrthogonalCP, _estimator, orthogonal_cp
from orthocp_sklearn.datasets import load_coil100, make_orthogonal_cp
from orthocp_sklearn.metrics import cluster_error

from . import literal
from .helpers import assert_feasible, assert_same_model, normal, peak_bytes, pictures


@estimator_checks.parametrize_with_checks(
    [OrthogonalCP(), OrthogonalCP(center=True, solver="als", max_iter=20, tol=0)]
)
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
def test_common_checks_of_names_and_frames(check):
    check("OrthogonalCP", OrthogonalCP())


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("t", [1, 2, 4])
def test_attributes_and_methods_mean_what_they_say(t, center):
    X, new = 1 + normal(9, 6, 5, 4), normal(3, 6, 5, 4, seed=1)
    model = OrthogonalCP(3, n_orthogonal=t, center=center)
    Z = model.fit_transform(X)
    mean = X.mean(axis=0).ravel() * center
    flat = X.reshape(9, -1) - mean
    K = np.einsum("ar,br,cr->abcr", *model.factors_[1:]).reshape(-1, 3)

    assert_array_equal(Z, model.transform(X))
    assert_allclose(Z, flat @ K, atol=1e-12)
    assert_allclose(model.mean_, mean)
    assert_allclose(model.components_, K.T)
    assert_allclose(K.T @ K, np.eye(3), atol=1e-12)
    projected = (new.reshape(3, -1) - mean) @ K @ K.T + mean
    assert_allclose(
        model.inverse_transform(model.transform(new)), projected.reshape(new.shape)
    )
    assert_allclose(model.explained_variance_, (Z**2).mean(axis=0))
    assert_allclose(
        model.explained_variance_ratio_, (Z**2).sum(axis=0) / np.sum(flat**2)
    )
    assert_allclose(model.noise_variance_, np.sum((flat - Z @ K.T) ** 2) / (9 * 117))
    fitted = literal.build(model.weights_, model.factors_).reshape(9, -1)
    assert_allclose(model.reconstruction_err_, np.linalg.norm(flat - fitted))
    assert_allclose(model.objective_history_[-1], np.sum(model.weights_**2))
    assert np.all(np.diff([*model.weights_, 0]) <= 0)
    for U in model.factors_[1:]:
        assert_array_equal(U.max(axis=0), np.abs(U).max(axis=0))
    assert model.n_features_in_ == 120
    assert model.orthogonal_modes_ == tuple(range(4 - t, 4))


@pytest.mark.parametrize(("dtype", "noise"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_error_of_a_close_fit_is_not_lost_to_cancellation(dtype, noise):
    X, _ = make_orthogonal_cp(
        (20, 9, 8), 3, noise=noise, weights=[3, 2, 1], random_state=0
    )
    model = OrthogonalCP(3).fit(X.astype(dtype))
    assert model.reconstruction_err_ == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize("shape", [(40, 9), (9, 40)])
def test_centred_matrix_gives_pca(shape):
    X = normal(*shape)
    model, pca = OrthogonalCP(3, center=True).fit(X), PCA(3).fit(X)
    assert_allclose(model.components_, pca.components_, atol=1e-9)
    assert_allclose(model.weights_, pca.singular_values_)
    assert_allclose(model.explained_variance_ratio_, pca.explained_variance_ratio_)


def test_function_is_the_same_fit_and_constrains_the_first_axis_by_default():
    X = normal(7, 6, 2)
    result = orthogonal_cp(X, 3)
    model = OrthogonalCP(3, orthogonal_modes=(0, -2)).fit(X)
    assert_array_equal(result.weights, model.weights_)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_iter = 0


@pytest.mark.parametrize(
    ("shape", "rank", "modes"),
    [
        ((20, 6, 3), 4, (1,)),
        ((3, 8, 8), 5, (1, 2)),
        ((1, 8, 8), 5, (1, 2)),
        ((1, 8), 5, (1,)),
        ((10, 1, 8), 3, (2,)),
        ((10, 8, 1), 3, (1,)),
        ((1, 1, 1), 1, (1, 2)),
    ],
)
@pytest.mark.parametrize("center", [False, True])
def test_short_axes_and_few_samples_fit(shape, rank, modes, center):
    X = normal(*shape)
    model = OrthogonalCP(rank, center=center).fit(X)
    assert model.orthogonal_modes_ == modes
    assert_feasible(model.factors_, modes)
    assert np.isfinite(model.score(X))


def test_shuffled_samples_give_the_same_feature_factors():
    X, order = normal(30, 6, 5), np.random.default_rng(0).permutation(30)
    model, shuffled = OrthogonalCP(3).fit(X), OrthogonalCP(3).fit(X[order])
    model.factors_[0] = model.factors_[0][order]
    assert_same_model(shuffled, model)


def test_frames_keep_their_names_and_index_through_a_pipeline():
    X = normal(30, 6, 5)
    frame = pd.DataFrame(X.reshape(30, -1), index=range(100, 130)).add_prefix("pixel")
    model = OrthogonalCP(3, sample_shape=(6, 5))
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas")
    Z = pipeline.fit_transform(frame)
    assert list(Z.columns) == ["orthogonalcp0", "orthogonalcp1", "orthogonalcp2"]
    assert list(Z.index) == list(frame.index)
    assert list(model.feature_names_in_) == list(frame.columns)
    assert_allclose(Z, OrthogonalCP(3).fit_transform((X - X.mean(0)) / X.std(0)))
    assert pipeline.inverse_transform(Z).shape == (30, 30)
    assert not hasattr(model.fit(X), "feature_names_in_")


def test_tensors_work_with_pipeline_clone_pickle_and_set_output():
    labels = np.arange(60) % 3
    X = 3 * normal(3, 6, 5)[labels] + normal(60, 6, 5, seed=1)
    pipeline = make_pipeline(OrthogonalCP(3), KMeans(3, n_init=3, random_state=0))
    pipeline = clone(pipeline.set_output(transform="pandas"))
    assert cluster_error(labels, pipeline.fit_predict(X)) == 0
    copy = pickle.loads(pickle.dumps(pipeline))
    pd.testing.assert_frame_equal(copy[0].transform(X), pipeline[0].transform(X))


def test_using_a_model_or_failing_to_refit_it_leaves_it_unchanged(monkeypatch):
    X = normal(30, 6, 5)
    frame = pd.DataFrame(normal(10, 8)).add_prefix("x")
    model = OrthogonalCP(3, center=True).fit(X)

    def state():
        return pickle.dumps([x for x in vars(model).items() if x[0] != "max_iter"])

    def interrupt(*arguments):
        raise KeyboardInterrupt

    before = state()
    model.inverse_transform(model.transform(X))
    model.score(X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(frame * np.inf)
    with pytest.raises(ConvergenceWarning):
        model.set_params(max_iter=1).fit(normal(20, 7, 7))
    monkeypatch.setattr(_estimator, "projection_of", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(frame)
    assert state() == before


@pytest.mark.parametrize("name", ["components_", "mean_"])
def test_computed_attributes_need_a_fit(name):
    with pytest.raises(NotFittedError):
        getattr(OrthogonalCP(), name)


def test_components_are_not_stored_or_shared():
    model = OrthogonalCP(10).fit(normal(5, 100, 100))
    assert len(pickle.dumps(model)) < 30_000
    flat = OrthogonalCP(2).fit(normal(5, 4))
    assert not np.shares_memory(flat.components_, flat.factors_[1])


@pytest.mark.parametrize("options", [{}, {"orthogonal_modes": (1,), "center": True}])
def test_fit_makes_no_copy_of_the_data(options):
    X = np.tile(pictures(250, 128, 128), (8, 1, 1))
    model = OrthogonalCP(30, **options)
    assert peak_bytes(lambda: model.fit_transform(X)) < 0.25 * X.nbytes


def test_pipeline_clusters_coil100_better_than_the_papers_table(coil_dir):
    generator, errors = np.random.default_rng(0), []
    for seed in range(5):
        coil = load_coil100(coil_dir, objects=1 + generator.choice(100, 11, False))
        model = OrthogonalCP(30, orthogonal_modes=(1,))
        pipeline = make_pipeline(model, KMeans(11, random_state=seed))
        errors.append(cluster_error(coil.target, pipeline.fit_predict(coil.images)))
    assert np.mean(errors) < 0.075


@pytest.mark.parametrize("shape", [(3, 4000, 4000), (3, 10**5, 10**5, 10**5)])
def test_showing_a_model_builds_nothing_large(shape):
    model = OrthogonalCP().fit(
        sparse.coo_array(([1.0, 2.0], ([0, 1],) * len(shape)), shape)
    )
    assert peak_bytes(model._repr_html_) < 2**24
    assert "components_" in dir(OrthogonalCP().fit(normal(5, 4)))
