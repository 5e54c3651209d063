"""The loadings of incomplete data come from its observed entries."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import ConvergenceWarning
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._solver.descent import Descent
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import hide, normal, pictures

ATTENDING = {"odd visits": [40, 10] * 4, "dropout": [40, 40, 40, 32, 24, 16, 10, 10]}


def visits(pattern, noise, seed, features=(200,)):
    """One component with the same loading at each of 8 visits, which not all attend."""
    generator = np.random.default_rng(seed)
    X = generator.standard_normal(40)
    for length in features:
        X = np.multiply.outer(X, generator.standard_normal(length))
    X = X[..., None] + noise * generator.standard_normal((*X.shape, 8))
    for visit, count in enumerate(ATTENDING[pattern]):
        X[count:, ..., visit] = np.nan
    return X


def rare_over_full(loadings, pattern):
    counts = np.array(ATTENDING[pattern])
    return loadings[counts == 10].mean() / loadings[counts == 40].mean()


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("modes", [(1,), (2,), (0, 1, 2)])
@pytest.mark.parametrize("noise", [1, 3])
@pytest.mark.parametrize("pattern", ATTENDING)
def test_a_visit_that_a_quarter_attend_keeps_its_loading(pattern, noise, modes, center):
    model = OrthogonalCP(1, center=center, orthogonal_modes=modes)
    fits = (model.fit(visits(pattern, noise, seed)) for seed in range(20, 28))
    assert 0.85 < np.mean([rare_over_full(m.factors_[2], pattern) for m in fits]) < 1.15


@pytest.mark.parametrize(("features", "noise"), [((), 0.3), ((20, 10), 2)])
@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array, da.from_array])
def test_so_it_does_in_any_order_and_kind_of_array_with_weights(kind, features, noise):
    model, weights = OrthogonalCP(1, center=True, n_orthogonal=1), 1 + np.arange(40) % 2
    arrays = (kind(visits("odd visits", noise, seed, features)) for seed in range(4))
    fits = (model.fit(X, sample_weight=weights) for X in arrays)
    ratios = [rare_over_full(m.factors_[-1], "odd visits") for m in fits]
    assert 0.85 < np.mean(ratios) < 1.15


def test_with_little_noise_the_loadings_are_those_of_masked_least_squares():
    X = visits("dropout", 0.3, 0, (30,)) * np.linspace(1, 2, 8)
    model = OrthogonalCP(1, center=True, tol=1e-10).fit(X)
    observed, (a, b, c) = ~np.isnan(X), (U[:, 0] for U in model.factors_)
    mean = np.nanmean(X, axis=0)
    for _ in range(300):
        left = np.nan_to_num(X - mean)
        a = np.einsum("nij,i,j->n", left, b, c) / np.einsum(
            "nij,i,j->n", observed, b**2, c**2
        )
        b = np.einsum("nij,n,j->i", left, a, c) / np.einsum(
            "nij,n,j->i", observed, a**2, c**2
        )
        c = np.einsum("nij,n,i->j", left, a, b) / np.einsum(
            "nij,n,i->j", observed, a**2, b**2
        )
        mean = np.nanmean(X - np.einsum("n,i,j->nij", a, b, c), axis=0)
    for found, expected in zip(model.factors_[1:], (b, c), strict=True):
        assert_allclose(found[:, 0], expected / np.linalg.norm(expected), atol=2e-3)


@pytest.mark.filterwarnings("ignore:One sample holds")
@pytest.mark.parametrize("in_training", [True, False])
def test_a_component_that_one_sample_carries_is_not_trusted_for_others(in_training):
    for seed in range(4):
        truth = normal(100, 12, 10, seed=seed)
        truth[0, 3, 3] = 1e4
        X = np.concatenate([truth[:1], hide(truth[1:], 0.1, seed)])
        model = OrthogonalCP(4, center=True, orthogonal_modes="auto")
        model.fit(training := X if in_training else truth)
        guesses = model.inverse_transform(model.transform(X)), np.nanmean(training, 0)
        ours, means = (np.linalg.norm((A - truth)[np.isnan(X)]) for A in guesses)
        assert ours < 1.03 * means


def over_means(model, X, truth):
    guesses = model.inverse_transform(model.fit_transform(X)), np.nanmean(X, axis=0)
    return np.divide(*(np.linalg.norm((A - truth)[np.isnan(X)]) for A in guesses))


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 1000}])
def test_a_table_of_unlike_units_does_not_drift(options):
    truth = load_breast_cancer().data
    first = np.random.default_rng(100).integers(16, size=(len(truth), 1))
    X = np.where(np.isin(np.arange(30) - first, range(15)), np.nan, truth)
    assert over_means(OrthogonalCP(8, center=True, **options), X, truth) < 0.5


def test_noise_can_take_thousands_of_steps():
    truth = normal(20, 5, 4)
    model = OrthogonalCP(2, center=True, orthogonal_modes=(1,), tol=0, max_iter=5000)
    assert over_means(model, hide(truth, 0.2), truth) < 1.1
    assert model.n_iter_ == 5000


def test_a_fit_is_converged_only_if_more_steps_change_nothing():
    X = hide(load_covid19_serology().tensor, 0.3)
    model = OrthogonalCP(4, center=True, orthogonal_modes=(2,), tol=1e-10).fit(X)
    assert model.converged_
    K = model.components_
    model.set_params(tol=0, max_iter=3 * model.n_iter_).fit(X)
    assert_allclose(model.components_, K, atol=1e-3)
    with pytest.warns(ConvergenceWarning):
        assert not model.set_params(tol=1e-10, max_iter=20).fit(X).converged_


def test_the_loss_of_a_whole_fit_never_rises_while_h_stays(monkeypatch):
    seen, steps = [], Descent.steps

    def watched(self):
        for measure in steps(self):
            seen.append((self.best.parameters.h, self.best.loss))
            yield measure

    monkeypatch.setattr(Descent, "steps", watched)
    OrthogonalCP(5, center=True, n_orthogonal=1, tol=1e-8).fit(
        hide(load_digits().images[:200], 0.6)
    )
    h, losses = np.transpose(seen)
    assert len(seen) > 30
    assert np.all(np.diff(losses)[np.diff(h) == 0] <= 0)


@pytest.mark.parametrize("n_features", [200, 3400])
def test_a_visit_that_a_tenth_attend_keeps_its_loading_at_any_size(n_features):
    ratios = []
    for seed in range(8):
        X = visits("odd visits", 1, seed, (n_features,))
        X[4:, :, 1::2] = np.nan
        loadings = OrthogonalCP(1, center=True, n_orthogonal=1).fit(X).factors_[2]
        ratios.append(rare_over_full(loadings, "odd visits"))
    assert 0.85 < np.mean(ratios) < 1.1


def test_a_loose_tol_still_fits_the_observed_entries():
    model, ratios = OrthogonalCP(1, center=True, orthogonal_modes=(1,), tol=1e-3), []
    for seed in range(8):
        X = visits("odd visits", 3, seed)
        X[4:, :, 1::2] = np.nan
        ratios.append(rare_over_full(model.fit(X).factors_[2], "odd visits"))
    assert np.mean(ratios) > 0.6


@pytest.mark.parametrize("shape", [(200, 20, 20), (300, 200)])
@pytest.mark.parametrize("seed", range(4))
def test_a_component_that_the_first_fit_misses_is_found(seed, shape):
    truth, _ = make_orthogonal_cp(shape, 3, weights=[3, 2, 1], random_state=seed)
    assert over_means(OrthogonalCP(3), hide(truth, 0.9, seed), truth) < 1e-6


@pytest.mark.parametrize("modes", [(0,), (0, 1), (0, 1, 2)])
def test_an_orthonormal_sample_axis_shapes_the_fit_of_correlated_scores(modes):
    truth = load_digits().images[:200]
    X = hide(truth, 0.2)
    fits = (orthogonal_cp(A, 4, orthogonal_modes=modes) for A in (X, truth))
    ours, complete = (
        np.linalg.norm(literal.build(fit.weights, fit.factors) - truth) for fit in fits
    )
    assert ours < 1.03 * complete


def test_large_images_with_missed_columns_take_fewer_steps_and_impute_as_well():
    truth = pictures(700, 40, 40)
    X = np.where(normal(700, 1, 40, seed=1) > 0.5, np.nan, truth)
    quick, thorough = (
        OrthogonalCP(12, center=True, n_orthogonal=1, tol=tol) for tol in (None, 5e-3)
    )
    assert over_means(quick, X, truth) < 1.01 * over_means(thorough, X, truth)
    assert quick.n_iter_ < thorough.n_iter_
