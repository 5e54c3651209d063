import numpy as np
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP

from .helpers import assert_same_model, hide, normal, peak_bytes

DIGITS = load_digits().images[:60]
COPIES = np.random.default_rng(0).integers(0, 4, 60)
ATTRIBUTES = [
    "weights",
    "components",
    "mean",
    "explained_variance",
    "noise_variance",
    "reconstruction_err",
    "objective_history",
    "n_samples_seen",
]


def assert_alike(model, expected):
    for name in ATTRIBUTES:
        assert_allclose(
            getattr(model, f"{name}_"), getattr(expected, f"{name}_"), 1e-6, 1e-7
        )


@given(
    st.sampled_from([np.asarray, sparse.coo_array]),
    st.sampled_from([(1,), (1, 2), (0, 2)]),
    st.sampled_from(["accelerated", "als"]),
    st.booleans(),
    st.sampled_from([0, 0.3]),
)
def test_a_whole_weight_is_that_many_copies(convert, modes, solver, center, gaps):
    X = hide(DIGITS, gaps)
    X[COPIES > 0, 4, 4] = np.nan if gaps else 1
    options = {
        "orthogonal_modes": modes,
        "solver": solver,
        "center": center,
        "tol": 0,
        "max_iter": 4,
    }
    expected = OrthogonalCP(3, **options).fit(X.repeat(COPIES, axis=0))
    model = OrthogonalCP(3, **options)
    Z = model.fit_transform(convert(X), sample_weight=COPIES)
    assert_alike(model, expected)
    assert_allclose(Z, expected.transform(X), atol=1e-5)
    score = model.score(convert(X), sample_weight=COPIES)
    assert score == pytest.approx(expected.score(X.repeat(COPIES, axis=0)))


@pytest.mark.parametrize("shape", [(1500, 8, 8), (200, 40, 30)])
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_weights_hold_on_cores(convert, shape):
    X, copies = normal(*shape).cumsum(1).cumsum(2) + 3, np.arange(shape[0]) % 3
    options = {"center": True, "tol": 0, "max_iter": 2}
    model = OrthogonalCP(3, **options).fit(convert(X), sample_weight=copies)
    expected = OrthogonalCP(3, **options).fit(X.repeat(copies, axis=0))
    assert_allclose(model.weights_, expected.weights_, rtol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("junk", [np.nan, 1e100])
def test_a_sample_of_no_weight_may_hold_anything(junk, convert):
    X = DIGITS.copy()
    X[0, 2:] = junk
    model = OrthogonalCP(3, center=True).fit(
        convert(X), sample_weight=np.arange(60) > 0
    )
    assert_alike(model, OrthogonalCP(3, center=True).fit(X[1:]))


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("each", [1e-200, 1 / 60, 1])
def test_equal_weights_only_scale_the_sums(each, gaps):
    X = hide(DIGITS, gaps)
    expected = OrthogonalCP(3, center=True).fit(X)
    model = OrthogonalCP(3, center=True).fit(X, sample_weight=np.full(60, each))
    assert_same_model(model, expected, scale=np.sqrt(each))
    assert model.noise_variance_ == pytest.approx(expected.noise_variance_)


def test_streams_take_weights_too():
    model, expected = (
        OrthogonalCP(3, center=True, tol=0, max_iter=5) for _ in range(2)
    )
    for rows in np.split(np.arange(60), 3):
        model.partial_fit(DIGITS[rows], sample_weight=COPIES[rows])
        expected.partial_fit(DIGITS[rows].repeat(COPIES[rows], axis=0))
    assert_alike(model, expected)


def test_weights_make_no_copy_of_the_data():
    X, weights = np.random.default_rng(0).random((2000, 128, 128)), np.arange(2000.0)
    model = OrthogonalCP(5, center=True, tol=0, max_iter=1)
    assert (
        peak_bytes(lambda: model.fit_transform(X, sample_weight=weights)) < X.nbytes / 3
    )


@pytest.mark.parametrize("method", ["fit", "fit_transform", "partial_fit", "score"])
@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (COPIES - 1, "non-negative"),
        (np.r_[np.nan, COPIES[1:]], "finite, but is nan for sample 0"),
        (np.r_[COPIES[1:], np.inf], "finite"),
        (np.ma.masked_equal(COPIES, 2), "finite"),
        (0 * COPIES, "zero throughout"),
        (COPIES[1:], r"shape \(60,\)"),
        (COPIES[:, None], r"shape \(60,\)"),
        (COPIES.astype(str), "real numbers"),
        (COPIES + 1j, "real numbers"),
    ],
)
def test_bad_weights_are_named(weights, cause, method):
    model = OrthogonalCP().fit(DIGITS) if method == "score" else OrthogonalCP()
    with pytest.raises(ValueError, match=f"sample_weight.*{cause}"):
        getattr(model, method)(DIGITS, sample_weight=weights)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_pass_through_pipelines_and_searches(routing):
    weights, folds = COPIES + 0.5, KFold(2)
    expected = OrthogonalCP(3).fit(DIGITS, sample_weight=weights)
    train, test = next(folds.split(DIGITS))
    fold = OrthogonalCP(3).fit(DIGITS[train], sample_weight=weights[train])
    with sklearn.config_context(enable_metadata_routing=routing):
        model, kmeans = OrthogonalCP(3), KMeans(2, random_state=0)
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(
                sample_weight=True
            )
            kmeans.set_fit_request(sample_weight=False)
        name = "sample_weight" if routing else "orthogonalcp__sample_weight"
        assert_alike(
            make_pipeline(model, kmeans).fit(DIGITS, **{name: weights})[0], expected
        )
        search = GridSearchCV(model, {"n_components": [3]}, cv=folds)
        search.fit(DIGITS, sample_weight=weights)
    assert_alike(search.best_estimator_, expected)
    score = fold.score(DIGITS[test], sample_weight=weights[test])
    assert search.cv_results_["split0_test_score"] == pytest.approx([score])


def test_a_large_mean_of_the_sparse_samples_that_count_does_not_cancel():
    X, weights = 1e8 + normal(90, 5, 4), np.arange(90) < 40
    model = OrthogonalCP(2, center=True).fit(sparse.coo_array(X), sample_weight=weights)
    assert_alike(model, OrthogonalCP(2, center=True).fit(X[:40]))
    assert model.noise_variance_ == pytest.approx(0.866, abs=2e-3)
