"""`orthogonal_modes="auto"`, the warning for a plain call, and advice on ranks."""

import itertools
import re
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic

import orthocp_sklearn
from orthocp_sklearn import DefaultAxesWarning, OrthogonalCP, TileAxes, orthogonal_cp
from orthocp_sklearn.datasets import load_coil100, make_orthogonal_cp

from . import literal
from .helpers import assert_feasible, assert_same_model, hide, normal

pytestmark = pytest.mark.filterwarnings("error")


def auto(rank, **options):
    return OrthogonalCP(rank, orthogonal_modes="auto", **options)


def planted(shape, modes, rank=4, noise=0.1):
    """The free factors are nearly alike, so no other axis can be orthonormal."""
    factors = [normal(n, rank, seed=mode) for mode, n in enumerate(shape)]
    factors = [
        np.linalg.qr(U).Q if mode in modes else U + 2 * (mode > 0) * U[:, :1]
        for mode, U in enumerate(factors)
    ]
    factors = [U / np.linalg.norm(U, axis=0) for U in factors]
    X = literal.build(np.linspace(2, 1, rank), factors)
    return X + noise * np.std(X) * normal(*shape, seed=9)


@pytest.mark.parametrize(
    "shape", [(30, 9, 7, 6), (300, 12, 9, 10), (3000, 5, 6, 4), (500, 40, 30, 5)]
)
@pytest.mark.parametrize("modes", [(1,), (2,), (3,), (1, 3), (2, 3)])
def test_it_finds_the_planted_axes_and_fits_as_if_they_were_named(modes, shape):
    X = planted(shape, modes)
    model = auto(4, n_orthogonal=len(modes)).fit(X)
    named = OrthogonalCP(4, orthogonal_modes=modes).fit(X)
    assert model.orthogonal_modes_ == modes
    assert model.orthogonal_modes == "auto"
    assert_feasible(model.factors_, modes)
    assert_allclose(model.weights_, literal.weights_of(X, model.factors_))
    assert model.objective_history_[-1] > (1 - 1e-3) * named.objective_history_[-1]


KINDS = {
    "float32": lambda X: X.astype("f4"),
    "fortran": np.asfortranarray,
    "sparse": sparse.coo_array,
    "dask": lambda X: da.from_array(X, chunks=(70, -1, -1)),
    "missing": lambda X: hide(X, 0.3),
}


@pytest.mark.parametrize("shape", [(40, 12, 9), (200, 30, 20)])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_takes_every_kind_of_array(kind, method, shape):
    for modes in (1,), (2,):
        fit = getattr(auto(4, center=True), method)
        model = fit(KINDS[kind](planted(shape, modes)))
        assert model.orthogonal_modes_ == modes
        assert_feasible(model.factors_[1:], [modes[0] - 1], 1e-5)


def test_the_weights_decide_between_two_kinds_of_sample():
    X = np.concatenate([planted((50, 9, 9), (1,)), planted((50, 9, 9), (2,))])
    for mode, weights in (1, [30, 1]), (2, [1, 30]):
        model = auto(4).fit(X, sample_weight=np.repeat(weights, 50))
        assert model.orthogonal_modes_ == (mode,)


@pytest.mark.parametrize(
    "options",
    [{"solver": "als"}, {"max_iter": 0}, {"solver": "als", "init": "random"}],
)
def test_plain_sweeps_and_the_start_give_just_what_the_named_axis_gives(options):
    X, options = planted((200, 30, 20), (2,)), options | {"random_state": 0}
    named = OrthogonalCP(4, orthogonal_modes=(2,), **options).fit(X)
    assert_same_model(auto(4, **options).fit(X), named)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_given_factors_are_projected_on_the_chosen_axis_alone(method):
    X = planted((60, 12, 9), (2,))
    fit = OrthogonalCP(4, orthogonal_modes=(2,)).fit(X)
    model = getattr(auto(4, init=(None, fit.factors_), max_iter=0), method)(X)
    assert_allclose(model.components_, fit.components_, atol=1e-6)


def test_later_batches_keep_the_axis_of_the_first():
    model = auto(4).partial_fit(planted((20, 9, 9), (2,)))
    assert model.partial_fit(planted((500, 9, 9), (1,))).orthogonal_modes_ == (2,)
    with pytest.raises(ValueError, match="gave the axes"):
        model.set_params(n_orthogonal=2).partial_fit(normal(5, 9, 9))


def test_ties_go_to_the_later_axis_and_short_axes_are_passed_over():
    X = planted((50, 9, 9), (1,))
    assert auto(3).fit(X + X.mT).orthogonal_modes_ == (2,)
    assert auto(1).fit(normal(20, 9, 5)).orthogonal_modes_ == (2,)
    with pytest.warns(DefaultAxesWarning, match="axis 2 of X is too short"):
        assert auto(5).fit(planted((50, 9, 4), (2,))).orthogonal_modes_ == (1,)
    assert auto(3).fit(normal(20, 6)).orthogonal_modes_ == (1,)


def channels_by_times(n_samples):
    """Twelve independent channels that all follow one course in time."""
    X = normal(n_samples, 12, 1) * (1 + 0.2 * normal(25))
    return X + 0.2 * normal(n_samples, 12, 25, seed=1)


@pytest.mark.parametrize("modes", ["auto", None])
@pytest.mark.parametrize("n_samples", [60, 400, 4000])
def test_a_rank_that_rules_out_the_best_axis_warns_and_tiles_help(n_samples, modes):
    X = channels_by_times(n_samples)
    best = auto(12, center=True).fit(X).explained_variance_ratio_.sum()
    with pytest.warns(DefaultAxesWarning, match=r"n_components=12.*TileAxes\(\)"):
        OrthogonalCP(13, center=True, orthogonal_modes=modes).fit(X)
    OrthogonalCP(13, center=True, orthogonal_modes=(2,)).fit(X)  # named, so no warning
    tiled = make_pipeline(TileAxes(), auto(13, center=True)).fit(X)[-1]
    assert tiled.explained_variance_ratio_.sum() > 0.9 * best


@pytest.mark.parametrize(
    "options",
    [{"n_components": 13, "orthogonal_modes": (1,)}, {"n_components": 30}],
)
def test_no_advice_leads_to_a_model_that_has_lost_the_best_axis(options):
    X = channels_by_times(100)
    with pytest.raises(ValueError, match="cannot have rank") as raised:
        OrthogonalCP(**options).fit(X)
    assert "25 or less" not in str(raised.value)
    models = [getattr(m, "_final_estimator", m) for m in follow_advice(raised.value, X)]
    assert min(model.explained_variance_ratio_.sum() for model in models) > 0.85


def test_orthogonal_cp_may_choose_the_first_axis():
    X = np.moveaxis(planted((40, 30, 50), (1,)), 1, 0)
    result = orthogonal_cp(X, 4, orthogonal_modes="auto")
    assert result.orthogonal_modes == (0,)
    assert_feasible(result.factors, (0,))


@pytest.mark.parametrize("rank", [2, 5])
@pytest.mark.parametrize(
    "load",
    [
        lambda: load_digits().images,
        lambda: load_covid19_serology().tensor,
        lambda: load_kinetic().tensor,
        lambda: load_indian_pines().tensor[:, :, ::2],
    ],
)
def test_on_real_data_it_is_within_1_percent_of_the_best_axis(load, rank):
    X = load()
    G = [
        OrthogonalCP(rank, center=True, orthogonal_modes=modes)
        .fit(X)
        .objective_history_[-1]
        for modes in ["auto", *itertools.combinations(range(1, X.ndim), 1)]
    ]
    assert G[0] > 0.99 * max(G)


def test_a_search_over_r_and_t_works_as_it_stands():
    grid = {"n_components": [3, 4, 5], "n_orthogonal": [1, 2]}
    search = GridSearchCV(auto(2), grid).fit(planted((100, 12, 9), (1,)))
    assert search.best_params_ == {"n_components": 4, "n_orthogonal": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"orthogonal_modes": "Auto"}, "must be 'auto' or"),
        ({"orthogonal_modes": "auto", "n_orthogonal": 3}, "number of feature axes"),
    ],
)
def test_a_wrong_setting_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        OrthogonalCP(**options).fit(normal(9, 5, 4))


@pytest.mark.parametrize("rank", [10, 30])
def test_the_recipe_classifies_digits_about_as_well_as_pca(rank):
    X, y = load_digits(return_X_y=True)
    recipe = make_pipeline(TileAxes(), auto(rank, center=True), SVC(C=10))
    theirs = cross_val_score(make_pipeline(PCA(rank), SVC(C=10)), X, y, cv=3)
    assert (
        cross_val_score(recipe, X.reshape(-1, 8, 8), y, cv=3).mean()
        > theirs.mean() - 0.02
    )


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("center", [False, True])
def test_a_plain_call_on_the_digits_warns_at_the_users_line(center, method):
    X = load_digits().images
    with pytest.warns(DefaultAxesWarning, match='orthogonal_modes="auto"') as caught:
        plain = getattr(OrthogonalCP(6, center=center), method)(X)
    assert [warning.filename for warning in caught] == [__file__]
    kept = OrthogonalCP(6, center=center, orthogonal_modes=plain.orthogonal_modes_)
    assert_same_model(getattr(kept, method)(X), plain, 0)


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("rank", [5, 30])
def test_a_plain_call_on_coil_warns(rank, color, coil_dir):
    X = load_coil100(coil_dir, objects=range(1, 8), color=color).images
    with pytest.warns(DefaultAxesWarning):
        OrthogonalCP(rank).fit(X)


@settings(max_examples=100)
@given(
    shape=st.sampled_from([(12, 5, 4), (100, 12, 10), (60, 9, 8, 7), (400, 60, 50)]),
    true_rank=st.integers(1, 4),
    rank=st.integers(1, 4),
    noise=st.sampled_from([0, 0.01, 0.3, 3]),
    missing=st.sampled_from([0, 0, 0.3]),
    dtype=st.sampled_from(["f4", "f8"]),
    center=st.booleans(),
    seed=st.integers(0, 999),
)
def test_planted_data_with_the_default_axes_never_warns(
    shape, true_rank, rank, noise, missing, dtype, center, seed
):
    X, _ = make_orthogonal_cp(
        shape, true_rank, n_orthogonal=len(shape) - 1, noise=noise, random_state=seed
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        OrthogonalCP(rank, center=center).fit(hide(X, missing).astype(dtype))
    assert DefaultAxesWarning not in [warning.category for warning in caught]


def test_a_search_prints_the_warning_once():
    code = """
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from orthocp_sklearn import OrthogonalCP
GridSearchCV(OrthogonalCP(), {"n_components": [4, 6]}, cv=2).fit(load_digits().images)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stderr.count("DefaultAxesWarning")) == (0, 1)


def follow_advice(error, X):
    """Run each call that an error shows, and return the results."""
    names = vars(orthocp_sklearn) | {"make_pipeline": make_pipeline, "np": np, "X": X}
    return [eval(call, names) for call in re.findall("`(.*?)`", str(error))]


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    ("shape", "options", "ranks"),
    [
        ((28, 28), {"n_components": 30}, [30, 28]),
        ((16, 16, 3), {"n_components": 30, "orthogonal_modes": "auto"}, [30, 16]),
        ((16, 16, 3), {"n_components": 5, "n_orthogonal": 1}, [5]),
        ((9, 4), {"n_components": 5, "orthogonal_modes": (2,)}, [5]),
        (
            (9, 4),
            {"n_components": 5, "orthogonal_modes": "auto", "n_orthogonal": 2},
            [5],
        ),
        ((9, 4), {"n_components": 50, "n_orthogonal": 3}, [9]),
        ((8, 8), {"n_components": 40}, [8, 40]),
        ((12,), {"n_components": 13}, [12]),
    ],
)
def test_the_advice_for_a_rank_that_is_too_high_runs(shape, options, ranks, flat):
    X = normal(45, *shape)
    X, given = (X.reshape(45, -1), shape) if flat else (X, None)
    with pytest.raises(ValueError, match="cannot have rank") as raised:
        OrthogonalCP(**options, sample_shape=given).fit(X)
    models = [getattr(m, "_final_estimator", m) for m in follow_advice(raised.value, X)]
    assert [model.n_components_ for model in models] == ranks


@pytest.mark.parametrize(("rank", "modes", "found"), [(9, None, 7), (6, (1,), 6)])
def test_the_advice_of_orthogonal_cp_runs(rank, modes, found):
    with pytest.raises(ValueError, match="cannot have rank") as raised:
        orthogonal_cp(X := normal(7, 5, 4), rank, orthogonal_modes=modes)
    assert [len(fit.weights) for fit in follow_advice(raised.value, X)] == [found]


@pytest.mark.parametrize(("name", "rank"), [("shao2019", 4), ("covid_mgh", 2)])
def test_missed_visits_do_not_decide_the_axis(name, rank, multiway_dir):
    X = np.load(multiway_dir / f"{name}.npz")["X"]
    errors = [
        OrthogonalCP(rank, center=True, orthogonal_modes=modes)
        .fit(X)
        .reconstruction_err_
        for modes in ["auto", *itertools.combinations(range(1, X.ndim), 1)]
    ]
    assert errors[0] < 1.001 * min(errors)
