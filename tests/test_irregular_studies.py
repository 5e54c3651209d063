"""What is read from a study stays true with rare, repeated and irregular visits."""

import copy

import h5py
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from orthocp_sklearn import (
    MaskOutliers,
    OrthogonalCP,
    ScaleAxis,
    SmoothAxes,
    inspection,
    metrics,
    plotting,
)

from .helpers import normal

OPTIONS = {"n_resamples": 60, "random_state": 0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def model(rank=1):
    return OrthogonalCP(rank, center=True, orthogonal_modes=(1,))


def trial(seed=0):
    """Visits near days 0, 20 and 40, and for ten people 100. Odd rows rise after 10."""
    generator = np.random.default_rng(seed)
    X, people = np.full((60, 4, 110), np.nan), np.arange(60)
    levels = generator.normal(3.0 * (people % 2))
    for visit, n_people in (0, 60), (20, 60), (40, 60), (100, 10):
        days = visit + generator.integers(0, 10, n_people)
        noise = 0.5 * generator.normal(size=(n_people, 4))
        X[people[:n_people], :, days] = levels[:n_people, None] * (visit > 0) + noise
    dims = "person", "marker", "day"
    return xarray.DataArray(X, {"day": np.arange(110)}, dims).dropna("day", how="all")


def smoothed(*before, **options):
    step = SmoothAxes(("day",), bandwidth=15, **options)
    return make_pipeline(*before, step, model())


@pytest.mark.parametrize("before", [[], [ScaleAxis("marker")]])
def test_trajectories_count_only_those_who_came_and_leak_nothing_backwards(before):
    X = trial()
    pipeline = smoothed(*before, points=[5, 25, 45, 65, 85, 105]).fit(X)
    found = inspection.trajectories(pipeline, X, "day")
    assert found.groupby("day").size().to_dict() == {5: 60, 25: 60, 45: 60, 105: 10}
    means = found.groupby(["day", found.person % 2]).score.mean().unstack()
    gaps = (means[1] - means[0]).abs()
    assert gaps[5] < 0.06 * gaps[25]


def test_another_librarys_step_does_not_bring_the_smoothing_back():
    X, pipeline = trial(), smoothed(points=25)
    expected = inspection.trajectories(pipeline.fit(X), X, "day")
    pipeline.steps.insert(1, ("same", FunctionTransformer()))
    assert inspection.trajectories(pipeline.fit(X), X, "day").equals(expected)


def test_the_results_of_a_frame_have_its_days():
    frame = pd.DataFrame(normal(12, 4), columns=[1, 2, 30, 365])
    pipeline = make_pipeline(SmoothAxes((1,), bandwidth=2), model()).fit(frame)
    found = inspection.bootstrap(pipeline, frame, n_resamples=3)
    (ax,) = plotting.plot_factors(pipeline, modes=[1], intervals=found)
    assert list(found.label) == list(ax.lines[0].get_xdata()) == list(frame.columns)


@pytest.mark.parametrize(
    "columns", [range(400, 460, 10), pd.date_range("2020", periods=6)]
)
def test_points_that_count_a_frames_columns_still_do(columns):
    step, values = SmoothAxes((1,), bandwidth=1, points=[0, 2.5, 5]), normal(5, 6)
    found = step.fit_transform(pd.DataFrame(values, columns=columns))
    assert_allclose(found, step.fit_transform(values))


def test_dates_that_matplotlib_cannot_place_are_drawn_as_names():
    months = xarray.date_range("0001-01", periods=4, freq="MS", calendar="noleap")
    X = xarray.DataArray(normal(9, 3, 4), {"t": months}, ["n", "i", "t"])
    (ax,) = plotting.plot_factors(model().fit(X), modes="t")
    ax.figure.canvas.draw()
    assert len(ax.get_xticklabels()) == 4


def test_a_visit_beyond_the_points_has_no_trajectory():
    X = trial()
    found = inspection.trajectories(smoothed(points=[5, 25, 45]).fit(X), X, "day")
    expected = inspection.trajectories(
        smoothed(points=[5, 25, 45, 105]).fit(X), X, "day"
    )
    last = [table[table.day == 45].score.to_numpy() for table in (found, expected)]
    assert np.corrcoef(*last)[0, 1] > 0.9999


def test_points_that_few_came_near_are_hatched_although_they_are_smoothed():
    pipeline = smoothed(points=[5, 25, 45, 65]).fit(trial())
    ax = plotting.plot_factors(pipeline, modes="day")[0]
    (span,) = ax.patches
    assert list(span.get_bbox().intervalx) == [55, 75]
    assert span.get_hatch() and span.get_facecolor()[3] == 0


@pytest.mark.parametrize(
    "steps", [[SmoothAxes(("day",), bandwidth=2)], [MaskOutliers()]]
)
def test_a_refit_compares_the_same_days_in_whatever_order_they_come(steps):
    values = np.einsum("n,i,t->nit", normal(40), normal(5), np.arange(6.0) - 1)
    dims = "person", "marker", "day"
    X = xarray.DataArray(values + normal(40, 5, 6), {"day": [0, 1, 3, 7, 8, 12]}, dims)
    pipeline, reverse = make_pipeline(*steps, model()).fit(X), X[:, :, ::-1]
    scores = [metrics.stability_scorer(pipeline, A[:20]) for A in (X, reverse)]
    assert scores[1] == pytest.approx(scores[0]) and scores[0] > 0.3
    found = (
        inspection.bootstrap(pipeline, A, n_resamples=4, random_state=0)
        for A in (X, reverse)
    )
    pd.testing.assert_frame_equal(*found)


def test_a_refit_to_people_on_other_days_keeps_the_points():
    pipeline = smoothed().fit(trial(0))
    assert metrics.stability_scorer(pipeline, trial(1)) > 0.3


def wide(seed, signal=3):
    features = np.r_[np.ones(10), np.zeros(290)] / np.sqrt(10)
    scores = signal * normal(60, seed=seed) / np.sqrt(5)
    X = np.outer(scores, features)[..., None] + normal(60, 300, 5, seed=100 + seed)
    return X, features[0]


def test_the_few_real_loadings_of_wide_data_are_inside_their_intervals():
    covered = []
    for seed in range(4):
        X, true = wide(seed)
        found = inspection.bootstrap(model().fit(X), X, **OPTIONS)
        covered.append((found.low[:10] <= true) & (true <= found.high[:10]))
        assert found.low.min() >= -1 and found.high.max() <= 1
    assert np.mean(covered) >= 0.85


def test_a_lower_level_gives_narrower_intervals():
    X = wide(0, 6)[0]
    found = (
        inspection.bootstrap(model().fit(X), X, level=x, **OPTIONS) for x in (0.5, 0.95)
    )
    narrow, usual = (np.median(f.high - f.low) for f in found)
    # Those are the quantiles 0.67 and 1.96 of a normal distribution.
    assert narrow / usual == pytest.approx(0.67 / 1.96, abs=0.06)


def test_the_intervals_follow_the_samples_that_weigh_most():
    """Without its weights, a resample would find the pattern of the stronger half."""
    patterns = np.repeat([[2, 0, 0], [0, 1, 0]], 20, axis=0)
    X = np.einsum("n,ni,t->nit", normal(40), patterns, np.ones(4))
    X += 0.05 * normal(40, 3, 4, seed=1)
    weights = np.repeat([1, 100], 20)
    fitted = model().fit(X, sample_weight=weights)
    found = inspection.bootstrap(fitted, X, sample_weight=weights, **OPTIONS)
    assert_allclose(found[["low", "high"]][:3].T, [[0, 1, 0]] * 2, atol=0.1)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_a_rare_visit_gets_an_interval_only_from_resamples_that_have_it(convert):
    X = np.einsum("n,i,t->nit", np.tile([-1, 1, 2, -2], 10), normal(30), np.ones(5))
    X += 0.1 * normal(40, 30, 5)
    X[3:, :, 3] = X[1:, :, 4] = np.nan
    X = convert(X)
    found = inspection.bootstrap(model().fit(X), X, **OPTIONS).query("axis == 2")
    assert 0.3 < found.low.iloc[3] < found.high.iloc[3] < 0.6
    assert found[["low", "high"]].iloc[4].isna().all()


def test_groups_give_replicates_the_intervals_of_their_people():
    people = np.einsum("n,i,t->nit", normal(30), normal(8), np.full(4, 2))
    people += normal(30, 8, 4, seed=1)
    names = [f"p{n // 4}" for n in range(120)]
    X = xarray.DataArray(people.repeat(4, axis=0), {"who": ("dim_0", names)})

    def width(X, **options):
        found = inspection.bootstrap(model().fit(X), X, **OPTIONS, **options)
        return np.mean(found.high - found.low)

    assert width(X, groups="who") == width(X, groups=names)
    assert width(X, groups="who") == pytest.approx(width(people), rel=0.02)
    assert width(X) < 0.6 * width(people)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0, 1] * 5}, "at least 3 groups.*not the arm"),
        ({"groups": [np.nan, *range(9)]}, "no label for sample 0"),
        ({"groups": [0, 1]}, r"shape \(10,\)"),
        ({"n_resamples": 10**12}, "Lower n_resamples"),
    ],
)
def test_bad_arguments_of_bootstrap_are_named(options, message):
    X = normal(10, 4, 3)
    with pytest.raises(ValueError, match=message):
        inspection.bootstrap(model().fit(X), X, **options)


def test_other_processes_can_resample_an_open_file(tmp_path):
    X, options = normal(20, 4, 3), {"n_resamples": 4, "random_state": 0}
    with h5py.File(tmp_path / "X", "w") as file:
        stored = file.create_dataset("X", data=X)
        found = inspection.bootstrap(model().fit(X), stored, n_jobs=2, **options)
    assert_allclose(found.low, inspection.bootstrap(model().fit(X), X, **options).low)


@pytest.mark.parametrize("wanted", [False, True])
def test_a_step_gets_the_weights_only_if_it_has_not_refused_them(wanted, monkeypatch):
    X, weights, given, fit = normal(20, 4, 3), 1 + np.arange(20) % 3, [], ScaleAxis.fit

    def spy(self, X, y=None, sample_weight=None):
        given.append(sample_weight is not None)
        return fit(self, X, y, sample_weight)

    with sklearn.config_context(enable_metadata_routing=True):
        step = ScaleAxis().set_fit_request(sample_weight=wanted)
        pipeline = make_pipeline(step, model().set_fit_request(sample_weight=True))
        pipeline.fit(X, sample_weight=weights)
        monkeypatch.setattr(ScaleAxis, "fit", spy)
        inspection.bootstrap(pipeline, X, n_resamples=2, sample_weight=weights)
    assert given == [wanted] * 2


def test_intervals_with_text_and_numbers_go_to_parquet_and_back_to_a_plot(tmp_path):
    labels = {"who": range(20), "test": list("abcd"), "day": [0, 7, 30]}
    X = xarray.DataArray(normal(20, 4, 3), labels)
    fitted = model().fit(X)
    found = inspection.bootstrap(fitted, X, n_resamples=5, random_state=0)
    found.sort_values("low").to_parquet(tmp_path / "intervals")
    back = pd.read_parquet(tmp_path / "intervals").sort_index()
    assert list(found.label) == [*"abcd", 0, 7, 30]
    assert list(back.label) == [*"abcd", "0", "7", "30"]
    assert_allclose(back.low, found.low)
    assert plotting.plot_factors(fitted, intervals=back)[2].collections


def test_a_request_on_a_copy_leaves_the_shared_scorer_alone():
    own = copy.copy(metrics.stability_scorer).set_score_request(sample_weight=False)
    scorers = own, metrics.stability_scorer
    requests = [s.get_metadata_routing().score.requests for s in scorers]
    assert requests == [{"sample_weight": False}, {"sample_weight": True}]


@pytest.mark.parametrize("layout", ["overlay", "grid"])
@pytest.mark.parametrize("spectrum", [False, True])
def test_many_numbered_loadings_are_joined_only_if_they_make_a_curve(spectrum, layout):
    loadings = np.sin(np.arange(200) / 20) if spectrum else normal(200)
    X = np.einsum("n,i,t->nit", normal(30), loadings, np.ones(3)) + normal(30, 200, 3)
    fitted = model().fit(X)
    found = inspection.bootstrap(fitted, X, n_resamples=5, random_state=0)
    ax = plotting.plot_factors(fitted, modes=[1], layout=layout, intervals=found).flat[
        0
    ]
    joined = [
        x for x in ax.lines if len(x.get_xdata()) > 2 and x.get_linestyle() == "-"
    ]
    assert len(joined) == spectrum
    assert len(ax.collections[0].get_paths()) == (1 if spectrum else 200)
