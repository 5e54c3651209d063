import pickle
import warnings

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import MaskOutliers, OrthogonalCP, SmoothAxes, TileAxes, inspection
from orthocp_sklearn._core import limits
from orthocp_sklearn._steps.robust import quantile

from ..helpers import hide, normal, pictures

pytestmark = pytest.mark.filterwarnings("error")
SEROLOGY = np.array(load_covid19_serology().tensor)


def auto(rank):
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto")


def newly_masked(X, step=None):
    result = step.transform(X) if step else MaskOutliers().fit_transform(X)
    return np.isnan(np.asarray(result)) & ~np.isnan(np.asarray(X, float))


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([MaskOutliers()])
def test_common_checks(estimator, check):
    check(estimator)


@given(st.floats(0, 1), st.integers(0, 2), st.floats(0, 0.9), st.integers(0, 99))
def test_the_fast_quantile_is_numpys(level, axis, missing, seed):
    X = hide(normal(6, 1, 5, seed=seed), missing, seed)
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(X, level, axis, keepdims=True, method="lower")
    assert_allclose(quantile(X, level, axis), expected, atol=1e-12)


@given(
    st.sampled_from(
        [(40, 7), (40, 3), (30, 1, 6), (40, 2, 9), (30, 6, 5), (20, 4, 5, 3), (6, 8, 9)]
    ),
    st.sampled_from([0, 0.2]),
    st.integers(-100, 100),
    st.integers(0, 99),
)
def test_one_wild_entry_is_masked_alone_in_any_shape_unit_and_order(
    shape, missing, power, seed
):
    X = normal(*shape, seed=seed) + 5 * normal(*shape[1:], seed=seed + 1)
    X[4:] = hide(X[4:], missing, seed)
    X.flat[1] = -999
    X *= 2.0**power
    X.flags.writeable = False
    result = MaskOutliers().fit_transform(X)
    found = np.isnan(result) & ~np.isnan(X)
    assert found.flat[1] and found[0].sum() == 1 and found.mean() < 0.01 + 1 / X.size
    assert_array_equal(result[~found], X[~found])
    order = np.random.default_rng(seed).permutation(len(X))
    assert_array_equal(MaskOutliers().fit_transform(X[order]), result[order])


def test_with_the_step_a_code_for_missing_leaves_the_clean_components():
    X = SEROLOGY.copy()
    X[7, 3, 5] = -999
    with pytest.warns(UserWarning, match=r"One sample.*\['7'\].*MaskOutliers"):
        auto(2).fit(X)
    robust = make_pipeline(MaskOutliers(), auto(2)).fit(X)[-1]
    assert_allclose(robust.components_, auto(2).fit(SEROLOGY).components_, atol=0.01)


def test_a_wild_visit_is_masked_whole_and_alone():
    X = SEROLOGY.copy()
    X[np.argsort(np.abs(X[..., 4]).mean(axis=1))[300], :, 4] *= 10
    assert_array_equal(newly_masked(X), X != SEROLOGY)


def test_wild_images_are_masked_and_named_and_leave_the_model_as_it_was():
    clean = pictures(280, 24, 24)
    X = clean.copy()
    X[:8] += 500 * normal(8, 24, 24)
    pipeline = make_pipeline(TileAxes(), MaskOutliers(), auto(8))
    with pytest.warns(UserWarning, match=r"whole of 8 samples: \['0', '1'"):
        pipeline.fit(X)
    without = make_pipeline(TileAxes(), auto(8)).fit(clean[8:])
    ours, theirs = (
        np.std(model.inverse_transform(model.transform(clean[8:])) - clean[8:])
        for model in (pipeline, without)
    )
    assert ours < 1.02 * theirs


def test_a_sample_that_was_already_empty_is_not_named():
    X = normal(30, 4, 5)
    X[3] = np.nan
    assert not newly_masked(X).any()


def test_covered_tiles_are_masked_and_the_rest_of_the_image_is_kept():
    images = pictures(330, 32, 32) / 2
    step = make_pipeline(TileAxes((4, 4)), MaskOutliers(threshold=2.5))
    new, cover = images[300:].copy(), np.zeros((30, 32, 32), bool)
    cover[:, 8:20, 12:24] = True
    new[cover] = 255
    found = np.isnan(step.inverse_transform(step.fit(images[:300]).transform(new)))
    assert found[cover].mean() > 0.95
    assert found[~cover].mean() < 0.05


def with_constant_features(X):
    X[:, :4] = [[0], [1e6], [0.1], [7]]
    return X


def with_rare_features(X, rare):
    X = X + 100 * np.arange(X.shape[-1])
    X[rare] = np.nan
    return X


CLEAN = {
    "rare columns": with_rare_features(normal(60, 10), np.s_[6:, :6]),
    "a rare feature": with_rare_features(normal(60, 4, 5), np.s_[2:, 0, 0]),
    "constant features": with_constant_features(normal(50, 6, 5)),
    "all constant": np.full((20, 4, 3), 0.1),
    "zeros": np.zeros((20, 4)),
    "exact": np.einsum("n,i,j->nij", normal(40), normal(6), normal(5)),
    "rare counts": np.random.default_rng(0).poisson(0.05, (60, 30, 4)),
    "black backdrops": load_digits().images,
    "iris": load_iris().data,
    "wine": load_wine().data,
    "serology": SEROLOGY,
    **{f"{n} samples": normal(n, 20, 5) for n in (1, 2, 3, 4, 5)},
}


@pytest.mark.parametrize("name", CLEAN)
def test_awkward_but_clean_data_is_left_nearly_as_it_is(name):
    X = CLEAN[name]
    found = newly_masked(X)
    assert found.sum() <= (0 if "rare" in name else 0.005 * np.count_nonzero(X))


@pytest.mark.parametrize("name", ["constant features", "rare counts", "3 samples"])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_and_a_wild_value_in_it_is_still_found(name, unit):
    X = CLEAN[name].astype(float)
    X[1, 0, 2] = -999
    assert newly_masked(X * unit)[1, 0, 2]


@pytest.mark.filterwarnings("ignore:MaskOutliers masked the whole")
def test_a_skewed_table_loses_few_entries():
    assert newly_masked(load_breast_cancer().data).mean() < 0.02


@pytest.mark.parametrize("study", ["suez2018", "farmm", "shao2019", "covid_mgh"])
def test_a_clean_study_keeps_its_components(study, multiway_dir):
    X = np.load(multiway_dir / f"{study}.npz")["X"].astype(float)
    centred = np.nan_to_num(X - np.ma.masked_invalid(X).mean(axis=0).filled(0))
    ours, plain = (
        np.sum((centred.reshape(len(X), -1) @ auto(3).fit(A).components_.T) ** 2)
        for A in (MaskOutliers().fit_transform(X), X)
    )
    assert ours > 0.95 * plain


def irregular(seed, n_people=40):
    """Six visits each, on days that hardly anyone shares."""
    generator = np.random.default_rng(seed)
    days = np.sort(generator.choice(1000, 200, replace=False))
    course = np.multiply.outer([1, 1, -1, 0], np.sin(days / 150))
    X = generator.normal(size=(n_people, 1, 1)) * course + [[0], [50], [5], [9]]
    X += 0.3 * generator.normal(size=X.shape)
    came = generator.random((n_people, 1, 200)).argsort() < 6
    dims = "person", "marker", "day"
    return xarray.DataArray(np.where(came, X, np.nan), {"day": days}, dims)


def with_code(X):
    X, day = X.copy(), int(np.flatnonzero(X[3, 0].notnull())[0])
    X[3, 0, day] = -999
    return X


def test_on_irregular_visits_it_keeps_a_wild_value_from_the_bandwidth():
    X, new = irregular(0), with_code(irregular(1, 5))
    steps = make_pipeline(MaskOutliers(), SmoothAxes(("day",), points=20))
    clean = SmoothAxes(("day",)).fit(X).bandwidth_
    assert SmoothAxes(("day",)).fit(with_code(X)).bandwidth_ > 1.5 * clean
    assert steps.fit(with_code(X))[1].bandwidth_ == clean
    assert_array_equal(newly_masked(with_code(X), steps[0]), with_code(X) == -999)
    # New people come on other days.
    assert_array_equal(newly_masked(new, steps[0]), new == -999)
    assert steps.transform(new).shape == (5, 4, 20)


def test_a_data_array_is_aligned_and_keeps_its_labels():
    labels = {"who": np.arange(40) + 100, "test": list("abcd"), "day": [0, 3, 9]}
    X = xarray.DataArray(normal(40, 4, 3) + 100 * normal(4, 3), labels, name="level")
    X[5, 1, 2] = -999
    step = MaskOutliers().fit(X)
    xarray.testing.assert_identical(step.transform(X), X.where(X != -999))
    mixed = X.isel(test=[3, 0, 1, 2], day=[2, 0, 1]).transpose("day", "who", "test")
    xarray.testing.assert_identical(
        step.transform(mixed).sortby("day"), step.transform(X)
    )


def test_a_data_frame_keeps_its_labels_up_to_the_loadings():
    frame = load_wine(as_frame=True).data.set_axis(np.arange(178) * 2)
    frame.loc[10, "ash"] = -999
    masked = MaskOutliers().fit_transform(frame)
    pd.testing.assert_frame_equal(masked.fillna(frame), frame)
    assert np.isnan(masked.loc[10, "ash"])
    pipeline = make_pipeline(MaskOutliers(), auto(2)).fit(frame)
    assert list(inspection.loadings(pipeline, 1).index) == list(frame.columns)


def test_a_samples_result_depends_on_nothing_else_in_its_batch_or_file(tmp_path):
    X = hide(SEROLOGY, 0.1)
    X[::7, 2] += 10 * normal(len(X[::7]), 11)
    step = pickle.loads(pickle.dumps(MaskOutliers().fit(X)))
    expected = step.transform(X)
    assert newly_masked(X, step).sum() > 100
    assert_array_equal([step.transform(x[None])[0] for x in X[:30]], expected[:30])
    assert_array_equal(step.transform(np.ma.masked_invalid(X)), expected)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored = file.create_dataset("X", data=X)
        assert_array_equal(MaskOutliers().fit_transform(stored), expected)


def test_a_dask_array_stays_lazy():
    X, reads = normal(40, 5, 4), []
    X[3, 2, 1] = 99
    lazy = da.from_array(X, (7, 5, 2)).map_blocks(
        lambda block: reads.append(1) or block, meta=X[:0, :0, :0]
    )
    step = MaskOutliers().fit(lazy)
    reads.clear()
    result = step.transform(lazy)
    assert not reads
    assert_array_equal(result.compute(), np.where(X == 99, np.nan, X))


def test_it_works_in_a_search_in_stability_and_in_bootstrap():
    X = SEROLOGY[::4].copy()
    X[7, 3, 5] = -999
    pipeline = make_pipeline(MaskOutliers(), auto(1))
    search = GridSearchCV(pipeline, {"maskoutliers__threshold": [4, 6]}, cv=2).fit(X)
    assert inspection.stability(pipeline, X, n_splits=2, random_state=0).min() > 0.9
    found = inspection.bootstrap(
        search.best_estimator_, X, n_resamples=10, random_state=0
    )
    assert (found.high - found.low).max() < 0.2


@pytest.mark.parametrize(
    ("step", "X", "message"),
    [
        (MaskOutliers(), sparse.csr_array(np.eye(5)), "sparse.*toarray"),
        (MaskOutliers(), np.full((5, 3), np.nan), "Every entry"),
        (MaskOutliers(), np.full((5, 3), np.inf), "infinity"),
        (MaskOutliers(0), np.eye(5), "n_components"),
        (MaskOutliers(threshold=0.5), np.eye(5), "threshold"),
    ],
)
def test_bad_input_is_named(step, X, message):
    with pytest.raises(ValueError, match=message):
        step.fit(X)


def test_a_fit_beyond_memory_says_to_take_fewer_samples(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 2**30)
    with pytest.raises(MemoryError, match="fewer samples"):
        MaskOutliers().fit(da.zeros((10**5, 100, 100)))
