"""The rank, the intervals and the trajectories of a study."""

import h5py
import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.cluster import KMeans
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, ScaleAxis, inspection, metrics, plotting
from orthocp_sklearn.datasets import make_orthogonal_cp

from .helpers import hide, normal


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def auto(rank, **options):
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto", **options)


def planted(n=60, noise=0.5, seed=0, weights=(3, 2)):
    options = {"noise": noise, "weights": weights, "random_state": seed}
    return make_orthogonal_cp(
        (n, 12, 5), len(weights), orthogonal_modes=(1,), **options
    )


def study():
    """Only a quarter of the people come on day 30."""
    X = planted()[0]
    X[15:, :, 3] = np.nan
    labels = {"who": [f"p{n}" for n in range(60)], "day": [0, 3, 7, 30, 14]}
    labels |= {"test": list("abcdefghijk$"), "arm": ("who", ["drug", "none"] * 30)}
    return xarray.DataArray(X, labels, ["who", "test", "day"])


def near_tie():
    """Each component pair is nearly orthogonal along one axis only."""
    generator = np.random.default_rng(0)
    U, V = np.linalg.qr(generator.standard_normal((2, 10, 10))).Q.mT
    parts = [(U[0], V[0], 3), (U[0], V[1], 1), (U[1], V[0], 1)]
    scores = np.linalg.qr(normal(200, 3)).Q.T
    return sum(
        w * np.einsum("n,i,j->nij", s, u, v)
        for s, (u, v, w) in zip(scores, parts, strict=True)
    )


def test_the_halves_keep_the_axis_that_the_whole_fit_chose():
    X = near_tie() + 0.01 * normal(200, 10, 10)
    fitted = auto(2).fit(X)
    named = OrthogonalCP(2, center=True, orthogonal_modes=fitted.orthogonal_modes_)
    found = inspection.stability(auto(2), X, random_state=0)
    assert_allclose(found, inspection.stability(named, X, random_state=0), atol=1e-6)
    folds = ShuffleSplit(10, test_size=0.5, random_state=0).split(X)
    scores = [metrics.stability_scorer(auto(2).fit(X[a]), X[b]) for a, b in folds]
    assert min(found.min(), min(scores) + 0.2) > 0.9


@pytest.mark.parametrize("routed", [False, True])
def test_samples_without_weight_do_not_decide_the_rank(routed):
    X, weights = planted(120, weights=(3, 2.5, 2))[0], np.ones(120)
    X[:18], weights[:18] = 30 * X.std() * normal(18, 12, 5), 0
    with sklearn.config_context(enable_metadata_routing=routed):
        model = auto(1).set_fit_request(sample_weight=True) if routed else auto(1)
        search = GridSearchCV(
            model,
            {"n_components": [1, 2, 3, 4, 5]},
            scoring=metrics.stability_scorer,
            cv=ShuffleSplit(5, test_size=0.5, random_state=0),
            refit=metrics.one_standard_error,
        )
        assert search.fit(X, sample_weight=weights).best_params_ == {"n_components": 3}
    found = inspection.stability(auto(3), X, sample_weight=weights, random_state=0)
    assert_allclose(found, inspection.stability(auto(3), X[18:], random_state=0), 1e-3)


def test_a_dict_of_scorers_takes_unrouted_weights_as_a_single_one_does():
    X, y, weights = planted()[0], np.arange(60) % 2, np.arange(60) % 3
    pipeline = KMeans(2, n_init=1, random_state=0)

    def results(scoring):
        options = {"scoring": scoring, "cv": KFold(2), "refit": False}
        search = GridSearchCV(pipeline, {"n_clusters": [2]}, **options)
        return search.fit(X.reshape(60, -1), y, sample_weight=weights).cv_results_

    both = {"error": metrics.cluster_error_scorer, "other": metrics.silhouette_scorer}
    with pytest.warns(UserWarning, match="other=.*does not support sample_weight"):
        found = results(both)["mean_test_error"]
    assert found == results(metrics.cluster_error_scorer)["mean_test_score"]


def test_a_frozen_model_is_found_in_a_pipeline():
    X = study()
    scaled = ScaleAxis("test").fit(X)
    model = auto(2).fit(scaled.transform(X))
    pipeline = make_pipeline(FrozenEstimator(scaled), FrozenEstimator(model), KMeans(2))
    assert inspection.loadings(pipeline, "day").equals(
        inspection.loadings(model, "day")
    )
    found = inspection.bootstrap(pipeline, X, n_resamples=3, random_state=0)
    assert (found.high > found.low).all()


def results_of(ranks, scores):
    splits = {f"split{n}_test_score": row for n, row in enumerate(np.transpose(scores))}
    return {"params": [{"cp__n_components": rank} for rank in ranks], **splits}


def test_one_standard_error_takes_the_best_of_the_smallest_rank_that_is_near():
    scores = [
        [1, 3],
        [0.9, 1.1],
        [1.1, 1.1],
        [np.nan, 9],
        [0.9, 1.0],
    ]  # 2 less 1 is near
    assert metrics.one_standard_error(results_of([5, 3, 3, 1, 2], scores)) == 2


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (results_of([1, 2], [[1], [2]]), "two splits"),
        (results_of([1], [[np.nan, 1]]), "Every candidate failed"),
        (results_of([1], [[1, 1]]) | {"params": [{"C": 1}]}, "n_components"),
    ],
)
def test_one_standard_error_says_what_it_lacks(results, message):
    with pytest.raises(ValueError, match=message):
        metrics.one_standard_error(results)


def test_intervals_cover_planted_loadings_and_on_noise_they_hold_zero():
    covered = []
    for seed in range(6):
        X, (_, true) = planted(seed=seed)
        model = OrthogonalCP(2, center=True, orthogonal_modes=(1,)).fit(X)
        found = inspection.bootstrap(model, X, n_resamples=60, random_state=0)
        pairs = zip(true[1:], model.factors_[1:], strict=True)
        values = np.vstack([U * np.sign(np.vecdot(U.T, V.T)) for U, V in pairs]).ravel()
        covered.append((found.low <= values) & (values <= found.high))
    assert 0.85 < np.mean(covered) < 0.99
    noise = normal(40, 30, 8)
    found = inspection.bootstrap(auto(2).fit(noise), noise, random_state=0)
    assert np.mean(found.low * found.high > 0) <= 0.02


def test_the_frame_keeps_the_labels_and_depends_only_on_the_seed(capsys):
    X = study()
    pipeline = make_pipeline(ScaleAxis("test"), auto(2)).fit(X)
    options = {"n_resamples": 4, "random_state": 1}
    found = inspection.bootstrap(pipeline, X, **options)
    assert list(found) == ["axis", "label", "component", "loading", "low", "high"]
    row = found.query("axis == 'day' and label == 30 and component == 1")
    assert row.loading.item() == inspection.loadings(pipeline, "day").loc[30, 1]
    with sklearn.utils.parallel.joblib.parallel_config("threading"):
        again = inspection.bootstrap(pipeline, X.T, n_jobs=2, verbose=1, **options)
    pd.testing.assert_frame_equal(again, found)
    assert "4/4" in capsys.readouterr().err


def test_every_kind_of_array_is_resampled_and_samples_without_weight_are_not(tmp_path):
    X, options = planted()[0], {"n_resamples": 3, "random_state": 0}
    model = auto(2).fit(X)
    expected = inspection.bootstrap(model, X, **options)
    assert set(expected.axis) == {1, 2}
    spoilt, weights = np.concatenate([X, 99 * X[:5, ::-1]]), np.r_[np.ones(60), [0] * 5]
    with h5py.File(tmp_path / "X", "w") as file:
        for data in (
            spoilt,
            sparse.coo_array(spoilt),
            file.create_dataset("X", data=spoilt),
        ):
            found = inspection.bootstrap(model, data, sample_weight=weights, **options)
            assert_allclose(found.low, expected.low, atol=1e-6)
    with pytest.raises(ValueError, match="between 0 and 1"):
        inspection.bootstrap(model, X, level=95)


def test_trajectories_project_each_observed_visit():
    X = study()
    X[0, 2, 0] = np.nan
    model = auto(2).fit(X)
    found = inspection.trajectories(model, X.T, "day")
    assert list(found) == ["who", "day", "component", "score"]
    assert len(found) == 2 * (5 * 60 - 45)
    rebuilt = model.inverse_transform(model.transform(X))
    centred = X.fillna(X.copy(data=rebuilt)) - model.mean_.reshape(12, 5)
    expected = np.einsum("nit,ir->ntr", centred, model.factors_[1])
    by_label = found.set_index(["who", "day", "component"]).score
    assert_allclose(by_label["p0"], expected[0].ravel())
    assert_allclose(by_label["p59", 14], expected[59, 4])
    with pytest.raises(ValueError, match="holds the samples"):
        inspection.trajectories(model, X, "who")


@pytest.mark.parametrize("shape", [(9, 4), (9, 4, 3, 5)])
def test_trajectories_of_a_plain_array_add_up_to_its_scores(shape):
    X = normal(*shape)
    model = auto(2).fit(X)
    found = inspection.trajectories(model, X, 1)
    assert list(found)[:2] == ["sample", "label"]
    scores = found.score.to_numpy().reshape(9, 4, 2)
    assert_allclose(np.sum(scores * model.factors_[1], axis=1), model.transform(X))


def shaded(ax, along=0):
    spans = [p.get_bbox().get_points()[:, along] for p in ax.patches if p.get_gid()]
    return [tuple(span) for span in spans]


def test_the_plot_of_trajectories_shows_each_groups_mean_and_its_interval():
    X = study()
    model = auto(2).fit(X)
    ax = plotting.plot_trajectories(model, X, "day", "arm")[1]
    table = inspection.trajectories(model, X, "day").query("component == 1")
    drug = table[table.who.isin(X.who[::2].values)].groupby("day").score
    assert_allclose(ax.lines[0].get_xydata(), drug.mean().reset_index())
    band = ax.collections[0].get_paths()[0].vertices
    limits = stats.ttest_1samp(drug.get_group(7), 0).confidence_interval()
    assert_allclose(np.unique(band[band[:, 0] == 7, 1]), limits)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["drug", "none"]
    assert shaded(ax) == [(22, 38)]
    with pytest.raises(ValueError, match="Bin them"):
        plotting.plot_trajectories(model, X, "day", normal(60))


@pytest.mark.parametrize("layout", ["overlay", "grid"])
def test_plots_draw_the_intervals_by_label_and_shade_rare_visits(layout):
    X = study()
    model = auto(2).fit(X)
    found = inspection.bootstrap(model, X, n_resamples=5, random_state=0)
    options = {"intervals": found.sort_values("low", ignore_index=True)}
    panels = plotting.plot_factors(model, layout=layout, **options)
    _, tests, days = panels.reshape(-1, 3)[0]
    first = found.query("component == 0").set_index("label")[["low", "high"]]
    assert_allclose(np.array(tests.collections[0].get_segments())[..., 1], first[:12])
    band = days.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 30, 1]), first.loc[30])
    assert (shaded(tests), shaded(days)) == ([], [(22, 38)])

    ax = plotting.plot_loadings(model, "day", **options)[0]
    labels = [int(tick.get_text()) for tick in ax.get_yticklabels()]
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], first.loc[labels]
    )
    assert np.mean(shaded(ax, 1)) == labels.index(30)
    assert "few samples" in ax.get_xlabel()
    with pytest.raises(ValueError, match="other loadings"):
        plotting.plot_factors(auto(2).fit(hide(X, 0.1) + 0 * X), **options)


@pytest.mark.parametrize("layout", ["overlay", "grid"])
def test_a_visit_that_nobody_attended_is_left_blank(layout):
    X = study()
    X = X.where(X.day != 7)
    model = auto(2).fit(X)
    found = inspection.bootstrap(model, X, n_resamples=5, random_state=0)
    panels = plotting.plot_factors(model, layout=layout, intervals=found)
    for ax in (
        panels.reshape(-1, 3)[0, 2],
        plotting.plot_trajectories(model, X, "day")[0],
    ):
        days, heights = ax.lines[0].get_xydata().T
        assert list(days[np.isnan(heights)]) == [7]
        assert all(
            7 not in path.vertices[:, 0] for path in ax.collections[0].get_paths()
        )
