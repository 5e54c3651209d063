import pickle
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from orthocp_sklearn import OrthogonalCP, SmoothAxes, inspection
from orthocp_sklearn._core import limits
from orthocp_sklearn._steps import bandwidth as search
from orthocp_sklearn.datasets import from_table
from orthocp_sklearn.metrics import stability_scorer

from ..helpers import hide, normal, peak_bytes, pictures

GUESS = 1e-3


def weights_between(points, places, bandwidth):
    """Both are (count, number of smoothed axes)."""
    return np.exp(-0.5 * np.sum((points[:, None] - places) ** 2, 2) / bandwidth**2)


def literal_mean(series, places, at, bandwidth, without=None):
    """`series` is one measurement, as (samples, places)."""
    overall, series = np.nanmean(series), series.copy()
    if without:
        series[without] = np.nan
    weights = weights_between(at, places, bandwidth)
    total = weights @ np.nansum(series, 0) + GUESS * overall
    return total / (weights @ np.isfinite(series).sum(0) + GUESS)


def literal_smooth(training, places, new, new_places, points, bandwidth):
    seen, result = np.isfinite(new), literal_mean(training, places, points, bandwidth)
    deviations = new - literal_mean(training, places, new_places, bandwidth)
    for number, weights in enumerate(weights_between(points, new_places, bandwidth)):
        if weights[seen].sum() < 0.999 * np.exp(-4.5):
            result[number] = np.nan
        else:
            result[number] += np.average(deviations[seen], weights=weights[seen])
    return result


def literal_error(series, places, bandwidth):
    deviations = np.full(series.shape, np.nan)
    for n, p in np.argwhere(np.isfinite(series)):
        mean = literal_mean(series, places, places[[p]], bandwidth, without=(n, p))
        deviations[n, p] = series[n, p] - mean[0]
    others = weights_between(places, places, bandwidth) - np.eye(len(places))
    guesses = np.nan_to_num(deviations) @ others
    guesses /= np.isfinite(series) @ others + GUESS
    return np.nansum((deviations - guesses) ** 2)


def by_day(values, days):
    return xarray.DataArray(values, {"day": days}, ["person", "test", "day"])


@settings(max_examples=30)
@given(st.integers(0, 999), st.floats(0.3, 9), st.sampled_from([0, 0.5]))
def test_new_places_and_points_agree_with_a_literal_transcription(seed, width, missing):
    generator = np.random.default_rng(seed)
    days, new_days, points = (generator.uniform(0, 90, n) for n in (45, 70, 37))
    X, new = hide(normal(5, 2, 45) + days / 9, missing), hide(normal(2, 2, 70), missing)
    step = SmoothAxes(("day",), bandwidth=width, points=points).fit(by_day(X, days))
    found = step.transform(by_day(new, new_days))
    assert_array_equal(found.day, points)
    for person, test in np.ndindex(2, 2):
        arguments = X[:, test], days[:, None], new[person, test], new_days[:, None]
        expected = literal_smooth(*arguments, points[:, None], width)
        assert_allclose(found[person, test], expected, atol=1e-7)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_two_axes_agree_with_a_literal_transcription(missing):
    X, pixels = hide(normal(4, 7, 40, 3), missing), np.argwhere(np.ones((7, 40)))
    found = SmoothAxes((1, -2), bandwidth=1.3).fit_transform(X)
    series = X[..., 2].reshape(4, -1)
    expected = literal_smooth(series, pixels, series[1], pixels, pixels, 1.3)
    assert_allclose(found[1, ..., 2].ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("noise", [0.01, 0.3, 1])
@pytest.mark.parametrize("form", ["regular", "missing", "irregular", "shuffled"])
def test_the_bandwidth_has_the_least_literal_leave_one_out_error(form, noise):
    days = np.arange(24.0) + (form == "irregular") * normal(24) / 4
    X = 3 * ndimage.gaussian_filter1d(normal(6, 2, 24), 3) + days / 6
    X = hide(X + noise * normal(6, 2, 24, seed=1), 0.3 * (form == "missing"))
    order = np.argsort(normal(24)) if form == "shuffled" else np.arange(24)
    found = SmoothAxes(("day",)).fit(by_day(X[..., order], days[order])).bandwidth_
    widths = np.median(np.diff(np.sort(days))) / 2 * 2 ** np.arange(0, 4.6, 0.5)
    errors = [
        sum(literal_error(X[:, j], days[:, None], h) for j in (0, 1)) for h in widths
    ]
    assert found == pytest.approx(widths[np.argmin(errors)])


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_samples_that_weigh_most_decide_the_bandwidth(missing):
    curves = 3 * ndimage.gaussian_filter1d(normal(6, 4, 60), 2)
    noise = np.r_[[0.05] * 3, [1] * 3][:, None, None] * normal(6, 4, 60, seed=1)
    X, weights = hide(curves + noise, missing), np.r_[[100] * 3, [1] * 3]
    found = SmoothAxes((2,)).fit(X, sample_weight=weights).bandwidth_
    assert found == SmoothAxes((2,)).fit(X.repeat(weights, axis=0)).bandwidth_
    assert found < SmoothAxes((2,)).fit(X).bandwidth_


@pytest.mark.parametrize("width", [2, 10, 50])
def test_complete_regular_series_are_smoothed_with_few_of_the_candidates(
    width, monkeypatch
):
    """There are 22 candidates, and each that is tried costs as much as a transform."""
    tried, trial = [], search._Trial
    monkeypatch.setattr(search, "_Trial", lambda *a: tried.append(a) or trial(*a))
    curves = np.sqrt(width) * ndimage.gaussian_filter1d(normal(8, 2000), width)
    SmoothAxes((1,)).fit(curves + normal(8, 2000, seed=1))
    assert 3 <= len(tried) <= 4


def test_clean_images_are_left_as_they_are_and_noisy_ones_are_denoised():
    clean = pictures(40, 32, 32)
    assert_array_equal(SmoothAxes((1, 2)).fit_transform(clean), clean)
    holed = SmoothAxes((1, 2)).fit_transform(gappy := hide(clean, 0.05))
    assert_array_equal(holed[~np.isnan(gappy)], clean[~np.isnan(gappy)])
    assert np.abs(holed - clean).max() < clean.std()
    noisy = clean + 60 * normal(*clean.shape, seed=1)
    blurs = (
        ndimage.gaussian_filter(noisy, h, axes=(1, 2)) for h in np.arange(1, 5, 0.25)
    )
    best = min(np.std(blurred - clean) for blurred in blurs)
    assert np.std(SmoothAxes((1, 2)).fit_transform(noisy) - clean) < 1.05 * best


def noisy(missing=0.0):
    return hide(pictures(12, 20, 9) + 40 * normal(12, 20, 9, seed=1), missing)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_weights_count_as_copies_and_the_order_of_the_rows_does_not_matter(missing):
    X, weights = noisy(missing), np.arange(12) % 3
    copies = SmoothAxes((1, 2)).fit(np.repeat(X, weights, axis=0)[::-1])
    spoilt = np.where(weights[:, None, None], X, np.inf)
    step = SmoothAxes((1, 2)).fit(spoilt, sample_weight=weights)
    assert step.bandwidth_ == copies.bandwidth_
    assert_allclose(step.transform(X), copies.transform(X))
    assert_allclose(step.transform(X[3:4]), step.transform(X)[3:4])


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.ma.masked_invalid,
        xarray.DataArray,
        lambda X: da.from_array(X, 5),
        lambda X: xarray.DataArray(da.from_array(X, 5)),
    ],
)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_every_kind_of_array_gives_the_same_and_is_not_changed(convert, missing):
    data = convert(noisy(missing))
    found = pickle.loads(pickle.dumps(SmoothAxes((1, 2)).fit(data))).transform(data)
    assert_allclose(found, SmoothAxes((1, 2)).fit_transform(noisy(missing)))
    assert bool(getattr(found, "chunks", 0)) == bool(getattr(data, "chunks", 0))
    assert_array_equal(np.ma.filled(data, np.nan), noisy(missing))


@pytest.mark.parametrize(("unit", "offset"), [(1e200, 0), (1e-200, 0), (1, 1e9)])
def test_the_result_follows_the_units(unit, offset):
    found = SmoothAxes((1, 2)).fit_transform(noisy(0.3) * unit + offset)
    expected = SmoothAxes((1, 2)).fit_transform(noisy(0.3))
    assert_allclose((found - offset) / unit, expected, atol=1e-4)


def test_dates_give_dates_and_other_labels_are_kept_and_aligned():
    dates = pd.to_datetime(["2021-03-09", "2021-03-01", "2021-03-02", "2021-03-20"])
    X = by_day(normal(5, 2, 4), dates).assign_coords(test=["iron", "zinc"])
    X = X.assign_coords(arm=("person", list("aabbb")), visit=("day", list("wxyz")))
    step = SmoothAxes(("day",), bandwidth=pd.Timedelta(weeks=1), points=3).fit(X)
    found = step.transform(X[:, ::-1, :3].transpose("day", ...))
    expected = ["2021-03-01", "2021-03-10T12", "2021-03-20"]
    assert_array_equal(found.day, np.array(expected, "M8[h]"))
    assert (step.bandwidth_, set(found.coords)) == (7, {"test", "arm", "day"})
    numbered = X.assign_coords(day=[8, 0, 1, 19])
    plain = SmoothAxes((2,), bandwidth=7, points=3).fit(numbered)
    assert_allclose(found, plain.transform(numbered[:, :, :3]))
    assert step.inverse_transform(found) is found
    with pytest.raises(ValueError, match="are numbers, but.*dates"):
        step.transform(numbered)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (by_day(normal(3, 2, 2), ["pre", "post"]), {}, "labels such as.*assign_coords"),
        (by_day(normal(3, 2, 3), [1, 4, 1]), {}, r"repeat \['1'\]"),
        (by_day(normal(3, 2, 2), [1, np.nan]), {}, "missing or infinite"),
        (sparse.coo_array(normal(3, 2, 2)), {}, "sparse.*toarray"),
        (normal(3, 2, 2) * np.inf, {}, "infinity"),
        (normal(3, 2, 2) * np.nan, {}, "Every entry"),
        (normal(3, 2, 2), {"axes": (0,)}, "holds the samples"),
        (normal(3, 2, 2), {"axes": (1, 2), "points": 3}, "single axis"),
        (normal(3, 2, 2), {"points": 1}, "points must be"),
        (normal(3, 2, 2), {"points": [1, 1]}, "points repeat"),
        (normal(3, 2, 2), {"bandwidth": 0}, "above 0"),
        (normal(3, 2, 2), {"bandwidth": "best"}, '"auto" or'),
        (
            normal(3, 10**5, 2),
            {"points": 10**6, "bandwidth": 1},
            "memory.*fewer points",
        ),
        (normal(3, 2, 2), {"points": 10**13}, "memory.*fewer points"),
    ],
)
def test_bad_input_is_named_with_the_way_out(X, options, message):
    with pytest.raises(ValueError, match=message):
        SmoothAxes(**{"axes": (2,)} | options).fit_transform(X)


def test_an_array_without_coordinates_must_keep_its_shape():
    with pytest.raises(ValueError, match="samples of shape"):
        SmoothAxes((1,)).fit(noisy()).transform(noisy()[:, 1:])


def test_it_takes_less_than_twice_the_memory_of_its_result():
    X = np.tile(noisy(0.3), (50, 4, 8)).astype("f4")
    assert peak_bytes(
        lambda: SmoothAxes((1, 2)).fit_transform(np.tile(X, (3, 1, 1)))
    ) < (
        3 * 3 * X.nbytes  # one of the three is the input
    )


def curves(days):
    return np.array([np.sin(days / 60), np.exp(-days / 120) + 0.3])


def visits(people, seed, trend=0, first_day=lambda person: 0):
    """A long table of two planted components, with each person on their own days."""
    generator, rows = np.random.default_rng(seed), []
    tests = np.linalg.qr(normal(12, 2)).Q * [9, 6]
    for person in people:
        scores = generator.standard_normal(2)
        for day in first_day(person) + generator.choice(
            360 - first_day(person), 10, False
        ):
            levels = tests @ (scores * curves(day)) + trend * day / 360
            levels += 0.5 * generator.standard_normal(12)
            rows += [(person, *scores, day, j, x) for j, x in enumerate(levels)]
    table = pd.DataFrame(rows, columns=["person", "a", "b", "day", "test", "level"])
    with pytest.warns(UserWarning, match=r"SmoothAxes\(\('day',\), points=25\)"):
        return from_table(table, sample="person", axes=["test", "day"], value="level")


def smooth_model(rank):
    model = OrthogonalCP(rank, center=True, orthogonal_modes="auto")
    return make_pipeline(SmoothAxes(("day",), points=25), model)


def test_irregular_visits_work_from_the_table_to_new_people():
    X, grid = visits(range(80), 0), {"orthogonalcp__n_components": [1, 2]}
    folds = ShuffleSplit(3, test_size=0.5, random_state=0)
    search = GridSearchCV(smooth_model(1), grid, scoring=stability_scorer, cv=folds)
    pipeline = search.fit(X).best_estimator_
    in_time = inspection.loadings(pipeline, "day")
    planted = curves(in_time.index.to_numpy())
    cosines = np.vecdot(planted, in_time.T) / np.linalg.norm(planted, axis=1)
    assert np.abs(cosines).min() > 0.95  # An average flattens a curve at its ends.
    assert inspection.stability(pipeline, X, n_splits=2, random_state=0).min() > 0.9
    new = visits(range(80, 110), 1)
    assert set(new.day.values) - set(X.day.values)
    for scores, name in zip(pipeline.transform(new).T, "ab", strict=True):
        assert abs(np.corrcoef(scores, new[name])[0, 1]) > 0.95


def test_a_trend_in_the_mean_does_not_separate_early_people_from_late_ones():
    found = []
    for trend in 0, 10:
        X = visits(range(80), 0, trend, first_day=lambda person: 180 * (person % 2))
        found.append(smooth_model(2).fit_transform(X))
    differences = [(Z[::2].mean(0) - Z[1::2].mean(0)) / Z.std(0) for Z in found]
    assert_allclose(*np.abs(differences), atol=0.15)


@pytest.mark.parametrize("name", ["farmm", "hangzhou_metro", "suez2018"])
def test_a_thinned_real_series_is_restored_better_than_by_its_means(name, multiway_dir):
    whole = np.load(multiway_dir / f"{name}.npz")["X"].astype(float)
    dropped = np.random.default_rng(0).random((len(whole), 1, whole.shape[2])) < 0.4
    X = np.where(dropped, np.nan, whole)
    smoothed, means = SmoothAxes((2,)).fit_transform(X), np.nanmean(X, axis=0)
    tested = dropped & np.isfinite(whole + smoothed + means)
    assert tested.sum() > 0.8 * (dropped & np.isfinite(whole)).sum()
    ours, theirs = (np.linalg.norm((A - whole)[tested]) for A in (smoothed, means))
    assert ours < 0.95 * theirs


@parametrize_with_checks([SmoothAxes((1,))])
def test_it_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("days", [slice(None, None, -1), slice(1, None)])
def test_data_that_is_left_alone_is_so_at_any_of_its_places(days):
    walks = np.cumsum(normal(40, 3, 12), axis=2) ** 3
    X = xarray.DataArray(walks, {"day": range(12)}, ("who", "test", "day"))
    step = SmoothAxes(("day",)).fit(X)
    assert_array_equal(step.transform(X), X)
    assert_array_equal(step.transform(X[:, :, days])[:, :, 1:], X[:, :, 1:])


def test_a_duration_is_no_bandwidth_for_places_without_a_unit():
    with pytest.raises(ValueError, match="places are numbers"):
        SmoothAxes((1,), bandwidth=np.timedelta64(6, "h")).fit(normal(5, 9))


@pytest.mark.parametrize("bandwidth", [12, 60, 2000])
def test_a_wide_kernel_agrees_with_the_literal_transcription(bandwidth):
    days = np.r_[np.arange(500.0), 700 + 300 * np.random.default_rng(0).random(200)]
    X = hide(normal(3, 1, 700) + days / 50, 0.3)
    found = SmoothAxes(("day",), bandwidth=bandwidth).fit_transform(by_day(X, days))
    places = days[:, None]
    expected = literal_smooth(X[:, 0], places, X[1, 0], places, places, bandwidth)
    assert_allclose(found[1, 0], expected, atol=1e-8)


def test_the_search_on_a_long_series_takes_about_linear_memory():
    short, long = (
        peak_bytes(partial(SmoothAxes((2,)).fit, hide(normal(4, 2, n), 0.3)))
        for n in (500, 5000)
    )
    assert long < 20 * short


@pytest.mark.parametrize("as_text", [False, True])
def test_the_columns_of_a_frame_are_its_places(as_text):
    days, values = np.array([0, 1, 365]), normal(5, 3)
    frame = pd.DataFrame(values, columns=days.astype(str) if as_text else days)
    step = SmoothAxes((1,), bandwidth=2)
    expected = clone(step).fit_transform(
        xarray.DataArray(values, {"d": days}, ["n", "d"])
    )
    assert_allclose(step.fit_transform(frame), expected)
    assert_allclose(step.transform(frame)[:, 2], values[:, 2], atol=1e-3)


def test_places_of_a_narrow_type_do_not_overflow():
    X = by_day(normal(4, 2, 3), np.array([-100, 20, 100], np.int8))
    found = SmoothAxes(("day",), bandwidth=50, points=3).fit_transform(X)
    assert list(found.day) == [-100, 0, 100]


def test_dates_a_microsecond_apart_keep_their_distances():
    steps, values = np.array([0, 1, 2, 5, 6, 9]), normal(4, 2, 6)
    dates = np.datetime64("2024-05-01T12", "us") + steps
    step = SmoothAxes(("day",), bandwidth=np.timedelta64(2, "us"))
    expected = SmoothAxes((2,), bandwidth=2).fit_transform(by_day(values, steps))
    assert_allclose(step.fit_transform(by_day(values, dates)), expected)


def test_a_fit_keeps_its_own_copy_of_the_points():
    points, X = np.array([0.5, 2.0]), normal(4, 5)
    step = SmoothAxes((1,), bandwidth=1, points=points).fit(X)
    expected = step.transform(X)
    points += 1
    assert_array_equal(step.transform(X), expected)


def test_too_many_points_are_refused_before_any_are_made(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 2**34)

    def refused():
        with pytest.raises(MemoryError, match="30,000,000 points.*fewer points"):
            SmoothAxes((2,), points=3 * 10**7).fit(normal(3, 2, 4))

    assert peak_bytes(refused) < 2**20


def test_a_month_is_no_bandwidth():
    X = by_day(normal(3, 2, 4), pd.date_range("2020", periods=4))
    with pytest.raises(ValueError, match="no fixed length.*in days"):
        SmoothAxes(("day",), bandwidth=np.timedelta64(1, "M")).fit(X)
