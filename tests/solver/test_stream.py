import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris
from sklearn.decomposition import PCA

from orthocp_sklearn import OrthogonalCP, _estimator
from orthocp_sklearn.datasets import load_coil100, make_orthogonal_cp

from ..helpers import assert_feasible, assert_same_model, hide, normal

DATA = load_digits()
DIGITS = DATA.images[np.argsort(DATA.target, kind="stable")]  # the hardest order


def feed(model, X, size):
    for first in range(0, len(X), size):
        model.partial_fit(X[first : first + size])
    return model


def explained(model, X):
    return np.sum(model.transform(X) ** 2)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("step", "size"), [(12, 1), (4, 7), (1, 180), (1, 1000)])
def test_stream_explains_nearly_as_much_as_the_batch_fit(step, size, center):
    X, whole = DIGITS[::step], OrthogonalCP(6, orthogonal_modes=(1,), center=center)
    model = feed(clone(whole), X, size)
    assert explained(model, X) > 0.99 * explained(whole.fit(X), X)
    assert_feasible(model.factors_[1:], (0,))
    assert_allclose(model.mean_, whole.mean_, atol=1e-12)
    assert_allclose(
        model.explained_variance_, np.mean(model.transform(X) ** 2, 0), 0.15
    )
    assert (model.n_samples_seen_, model.n_components_) == (len(X), 6)
    last = X[(len(X) - 1) // size * size :]
    assert_allclose(
        model.factors_[0] * model.weights_, model.transform(last), atol=1e-9
    )


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
@pytest.mark.parametrize("size", [1, 40, 150])
def test_a_sketch_that_holds_every_feature_gives_pca(size, unit):
    X = load_iris().data + 1e4
    model, pca = (
        feed(OrthogonalCP(2, center=True), X * unit, size),
        PCA(2, svd_solver="full").fit(X),
    )
    assert_allclose(model.components_, pca.components_, atol=1e-8)
    assert_allclose(model.weights_ / unit, pca.singular_values_)
    assert_allclose(model.explained_variance_ratio_, pca.explained_variance_ratio_)
    error = np.linalg.norm(X - pca.inverse_transform(pca.transform(X)))
    assert model.reconstruction_err_ / unit == pytest.approx(error)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("size", [1, 60])
def test_stream_with_gaps_fills_nearly_as_well_as_the_batch_fit(size, center):
    X = DATA.images[:240]
    gappy, whole = hide(X, 0.3), OrthogonalCP(4, center=center)
    models = feed(clone(whole), gappy, size), whole.fit(gappy)
    ours, theirs = (
        np.linalg.norm(m.inverse_transform(m.transform(gappy)) - X) for m in models
    )
    assert ours < 1.05 * theirs
    assert models[0].noise_variance_ == pytest.approx(whole.noise_variance_, rel=0.15)


@pytest.mark.parametrize("center", [False, True])
def test_partial_fit_goes_on_from_fit_and_fit_starts_again(center):
    X, model = DATA.images, OrthogonalCP(5, center=center)
    whole = clone(model).fit(X)
    model.fit(X[:1200])
    assert model._sketch is None
    model.partial_fit(X[1200:])
    assert model.n_samples_seen_ == len(X)
    assert explained(model, X) > 0.99 * explained(whole, X)
    assert model.noise_variance_ == pytest.approx(whole.noise_variance_, rel=0.05)
    assert_same_model(model.fit(X), whole, tol=0)


def test_model_can_be_pickled_between_batches_and_does_not_grow():
    straight, model, sizes = (
        feed(OrthogonalCP(4, center=True), DIGITS[:600], 50),
        OrthogonalCP(4, center=True),
        [],
    )
    for batch in np.split(DIGITS[:600], 12):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
        sizes.append(len(pickle.dumps(model)) - model.objective_history_.nbytes)
    assert_same_model(model, straight, tol=0)
    assert np.ptp(sizes) < 100


def test_refused_or_interrupted_batch_leaves_the_model_as_it_was(monkeypatch):
    model = feed(OrthogonalCP(3, center=True), DIGITS[:40], 20)
    before = pickle.dumps(model)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    for batch, cause in [
        (DIGITS[:5, 1:], "shape"),
        (DIGITS[:5] + np.inf, "infinity"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.partial_fit(batch)
    monkeypatch.setattr(_estimator, "_attributes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(DIGITS[40:60])
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "change", [{"n_components": 3}, {"center": True}, {"n_orthogonal": 1}]
)
def test_the_model_cannot_change_between_batches(change):
    with pytest.raises(ValueError, match="Set them back"):
        OrthogonalCP().partial_fit(DIGITS[:9]).set_params(**change).partial_fit(
            DIGITS[:9]
        )


@pytest.mark.parametrize("change", [(4, 16), None])
def test_the_sample_shape_cannot_change_between_batches(change):
    X = DIGITS[:9].reshape(9, -1)
    model = OrthogonalCP(sample_shape=(8, 8)).partial_fit(X)
    with pytest.raises(ValueError, match=r"sample shape \(8, 8\).*Set them back"):
        model.set_params(sample_shape=change).partial_fit(X)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_later_batch_with_nothing_in_it_changes_nothing(first, convert):
    model = getattr(OrthogonalCP(center=True), first)(DIGITS[:40])
    before = pickle.dumps(model)
    model.partial_fit(convert(DIGITS[:5] * np.nan))
    model.partial_fit(convert(DIGITS[:5]), sample_weight=np.zeros(5))
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="Every entry"):
        OrthogonalCP().partial_fit(convert(DIGITS[:5] * np.nan))


def test_a_first_guess_at_an_unseen_feature_is_forgotten():
    X = load_iris().data + np.array([0, 100, 0, 0])
    X[0, 1] = np.nan
    model = feed(OrthogonalCP(2, center=True), X, 1)
    assert_allclose(model.explained_variance_, [4.20, 0.24], atol=0.01)


@pytest.mark.parametrize("center", [False, True])
def test_a_feature_that_first_appears_late_does_no_harm(center):
    whole = np.random.default_rng(0).permutation(load_iris().data)
    X = whole.copy()
    X[:15, 0] = np.nan
    model, expected = OrthogonalCP(2, center=center), OrthogonalCP(2, center=center)
    feed(model, X, 15), expected.fit(whole)
    assert_allclose(model.mean_, center * np.nanmean(X, axis=0))
    assert_allclose(model.explained_variance_, expected.explained_variance_, rtol=0.1)


@pytest.mark.parametrize("center", [False, True])
def test_a_large_batch_is_not_filled_from_a_few_earlier_samples(center):
    X = make_orthogonal_cp(
        (200, 12, 10), 3, noise=0.1, weights=[3, 2, 1], random_state=0
    )[0]
    X, model = hide(X, 0.3), OrthogonalCP(3, center=center)
    expected = clone(model).fit(X).weights_
    assert_allclose(
        model.partial_fit(X[:1]).partial_fit(X[1:]).weights_, expected, 0.02
    )


def test_samples_that_were_all_gaps_do_not_hold_the_mean_back():
    X = DATA.images[:20]
    model = OrthogonalCP(center=True).fit(np.concatenate([X, *[X * np.nan] * 3]))
    assert_allclose(model.partial_fit(X + 10).mean_, X.mean(axis=0).ravel() + 5)


@pytest.mark.parametrize("center", [False, True])
def test_one_more_sample_with_gaps_barely_moves_the_error(center):
    X = hide(normal(200, 6, 5), 0.6)
    model = OrthogonalCP(center=center).fit(X[:-1])
    error, share = model.reconstruction_err_, model.explained_variance_ratio_.sum()
    model.partial_fit(X[-1:])
    assert model.reconstruction_err_ == pytest.approx(error, rel=0.01)
    assert model.explained_variance_ratio_.sum() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("center", [False, True])
def test_exact_float32_batches_give_no_warning(center):
    X = make_orthogonal_cp((90, 9, 8), 2, random_state=0)[0].astype("f4")
    assert feed(OrthogonalCP(4, center=center), X, 30).converged_


def test_what_cannot_be_streamed_is_refused():
    with pytest.raises(ValueError, match="sample axis orthonormal"):
        OrthogonalCP(n_orthogonal=3).partial_fit(DIGITS)
    vast = sparse.coo_array(([1.0, 2.0], ([0, 1],) * 4), (2, *[10**5] * 3))
    with pytest.raises(MemoryError, match="use fit"):
        OrthogonalCP(1).partial_fit(vast)


def test_given_start_and_float32_hold_for_the_whole_stream():
    init = None, [normal(n, 3) for n in (30, 8, 8)]
    model = feed(OrthogonalCP(3, init=init, max_iter=0), DIGITS[:30].astype("f4"), 30)
    expected = OrthogonalCP(3, init=init, max_iter=0).fit(DIGITS[:30])
    assert_allclose(
        abs(model.components_ @ expected.components_.T).max(axis=1), 1, 1e-5
    )
    assert model.partial_fit(DIGITS[30:41]).components_.dtype == np.float32


def test_coil_in_sorted_batches_is_within_a_thousandth_of_the_batch_fit(coil_dir):
    X = load_coil100(coil_dir, objects=range(1, 15)).images
    whole = OrthogonalCP(30).fit(X)
    assert explained(feed(clone(whole), X, 100), X) > 0.999 * explained(whole, X)
