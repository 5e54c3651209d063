import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits, load_iris
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._model import imputation
from orthocp_sklearn._solver import noise
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import assert_feasible, assert_same_model, hide, normal


@pytest.mark.parametrize("seed", range(5))
def test_hidden_entries_of_new_samples_come_back_within_four_percent(seed):
    X, true = make_orthogonal_cp(
        (300, 20, 20), 5, n_orthogonal=2, noise=0.1, random_state=seed
    )
    X, clean = hide(X, 0.3, seed), literal.build(*true)[200:]
    model = OrthogonalCP(5).fit(X[:200])
    hidden = np.isnan(X[200:])
    error = model.inverse_transform(model.transform(X[200:])) - clean
    assert np.linalg.norm(error[hidden]) < 0.04 * np.linalg.norm(clean[hidden])
    assert model.noise_variance_ == pytest.approx(0.01 / X.size, rel=0.1)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_noise_free_gaps_are_filled_exactly(dtype, atol):
    X, _ = make_orthogonal_cp((20, 10, 9), 3, weights=[3, 2, 1], random_state=0)
    model = OrthogonalCP(3).fit(hide(X, 0.4).astype(dtype))
    assert np.linalg.norm(literal.build(model.weights_, model.factors_) - X) < atol


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_nothing_observed_is_an_error(convert):
    with pytest.raises(ValueError, match="Every entry"):
        OrthogonalCP().fit(convert(np.full((4, 3, 3), np.nan)))


def test_gaps_in_kinetic_fluorescence_are_filled_better_than_by_means():
    data = load_kinetic()
    truth = np.ma.array(data.tensor, mask=data.missing_values_position)
    held_out = np.random.default_rng(0).random(truth.shape) < 0.3
    X = np.ma.masked_where(held_out, truth)
    model = OrthogonalCP(4, orthogonal_modes=(1,)).fit(X)
    assert_feasible(model.factors_, (1,))
    error = (X - literal.build(model.weights_, model.factors_)).compressed()
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(error))
    ours, means = (
        np.linalg.norm((truth - guess)[held_out].compressed())
        for guess in (model.inverse_transform(model.transform(X)), X.mean(axis=0))
    )
    assert ours < means / 3


SOLVERS = ["accelerated", "als"]


def fill_error(model, X, truth):
    """The root mean square error at the gaps of X, to which the model is fitted."""
    fills = model.inverse_transform(model.fit_transform(X))
    return np.sqrt(np.mean((fills - truth)[np.isnan(X)] ** 2))


def over_means(model, X, truth):
    """The error of the fills over that of feature means, where the truth is known."""
    hidden = np.isnan(X) & ~np.isnan(truth)
    means = np.ma.masked_invalid(X).mean(axis=0).filled(np.nanmean(X))
    fills = model.inverse_transform(model.fit_transform(X))
    return np.divide(*(np.linalg.norm((A - truth)[hidden]) for A in (fills, means)))


def missing_visits(X, share=0.3, seed=0):
    draws = np.random.default_rng(seed).random((len(X), 1, X.shape[2]))
    return np.where(draws < share, np.nan, X)


def ending_early(X, seed=0, shortest=1):
    generator = np.random.default_rng(seed)
    lengths = generator.integers(shortest, X.shape[2] + 1, (len(X), 1, 1))
    return np.where(np.arange(X.shape[2]) < lengths, X, np.nan)


def pattern(seen):
    """The largest correlation ratio of one sample's gaps with an axis."""
    if not seen.var():
        return 0
    slices = (literal.unfold(seen, mode).mean(axis=1) for mode in range(seen.ndim))
    return max(shares.std() for shares in slices) / seen.std()


def filled(x, mean, K, penalties):
    x, seen = x.ravel(), ~np.isnan(x.ravel())
    system = K[seen].T @ K[seen] + np.diag(penalties)
    s = np.linalg.solve(system, K[seen].T @ (x - mean)[seen])
    return np.where(seen, x, mean + K @ s)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("shape", [(6, 5), (200, 160)])
def test_transform_follows_the_rule_written_out(shape, convert, center):
    training = 5 + normal(30, *shape)
    model = OrthogonalCP(3, center=center, max_iter=0).fit(training)
    K, Z = model.components_.T, model.transform(training)
    squares = 30 * Z.var(axis=0)
    left_out = min(squares.min(), model.reconstruction_err_**2)
    chance = (30 + sum(shape) - 2) * model.noise_variance_
    mean = model.mean_ + K @ Z.mean(axis=0)

    X = 5 + normal(6, *shape, seed=1)
    X[1], X[2].flat[2:], X[3, :, 2], X[4:, :2, :4] = [np.nan] * 4
    for x, z in zip(X, model.transform(convert(X)), strict=True):
        penalties = (left_out * pattern(np.isnan(x) * 1.0) + chance) / squares
        assert_allclose(z, (filled(x, mean, K, penalties) - model.mean_) @ K, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_fit_reports_its_scores_and_errors_by_the_rule_written_out(solver):
    signal, _ = make_orthogonal_cp(
        (12, 4, 5), 2, noise=0.3, weights=[3, 2], random_state=0
    )
    X = hide(1 + signal, 0.1)
    X[:, :, 0] = missing_visits(X, 0.5)[:, :, 0]
    model = OrthogonalCP(2, center=True, solver=solver, tol=0, max_iter=300)
    Z, K, seen = model.fit_transform(X), model.components_.T, ~np.isnan(X)
    by_feature = seen.mean(axis=0).std() / seen.std()
    # The rule's variances are those of the scores one imputation earlier.
    squares = 12 * model._model["prior_variances"]
    assert_allclose(np.sort(squares), np.sort(12 * Z.var(axis=0)), rtol=0.05)
    squares = model._model["axes"] ** 2 @ squares
    centred = X.reshape(12, -1) - model.mean_
    error, chance = np.nansum((centred - Z @ K.T) ** 2), 0
    for _ in range(300):
        trusted = np.sum(squares / (squares + chance))
        chance = 19 * error / (seen.sum() - 20 - 19 * trusted)
    assert 12 * model._model["chance"] == pytest.approx(chance, rel=0.01)
    chance = 12 * model._model["chance"]
    # What is left out is measured with the imputed values, which are near those of Z.
    residual = np.nan_to_num(centred - Z @ K.T)
    left_out = np.linalg.norm(residual - residual.mean(axis=0), 2) ** 2
    assert 12 * model._model["left_out"] == pytest.approx(left_out, rel=0.02)
    for x, z, own in zip(X, Z, seen, strict=True):
        weight = max(pattern(1.0 * own), by_feature) / seen.mean()
        penalties = (12 * model._model["left_out"] * weight + chance) / squares
        assert_allclose(
            z, (filled(x, model.mean_, K, penalties) - model.mean_) @ K, atol=1e-6
        )
    assert model.reconstruction_err_**2 == pytest.approx(error)
    assert model.noise_variance_ == pytest.approx(chance / 19)
    total = np.nansum(centred**2)
    assert model.explained_variance_ratio_.sum() == pytest.approx(1 - error / total)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(100, 20, 20), (300, 200)])
def test_exact_data_is_recovered_with_nine_tenths_hidden(shape, center):
    X, _ = make_orthogonal_cp(shape, 3, weights=[3, 2, 1], random_state=0)
    assert over_means(OrthogonalCP(3, center=center), hide(X, 0.9), X) < 1e-6


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("gaps", [missing_visits, ending_early, lambda X: hide(X, 0.8)])
def test_noise_is_filled_with_little_but_its_means(gaps, center):
    X, model = 3 + normal(40, 12, 9), OrthogonalCP(5, center=center)
    assert over_means(model, gaps(X), X) < 1.05


@pytest.mark.parametrize(
    ("study", "gaps", "rank", "most", "share"),
    [
        ("suez2018", missing_visits, 8, 1.25, 0.35),
        ("farmm", lambda X: ending_early(X, shortest=5), 3, 1.05, 0.15),
        ("hangzhou_metro", lambda X: hide(X, 0.3), 8, 1, None),
    ],
)
def test_studies_are_filled_safely(study, gaps, rank, most, share, multiway_dir):
    X = np.load(multiway_dir / f"{study}.npz")["X"].astype(float)
    model = OrthogonalCP(rank, center=True)
    assert over_means(model, gaps(X), X) < most
    share = share or clone(model).fit(X).explained_variance_ratio_.sum()
    assert model.explained_variance_ratio_.sum() == pytest.approx(share, abs=0.08)


def test_the_pattern_of_gaps_decides_how_far_components_are_trusted(monkeypatch):
    X, model = (
        load_indian_pines().tensor[:, ::12, ::12] * 1.0,
        OrthogonalCP(10, center=True),
    )
    assert (cautious := over_means(model, ending_early(X, 2), X)) < 1.1
    for module in imputation, noise:
        monkeypatch.setattr(module, "squared_ratio", lambda between, _: 0 * between)
    assert (
        over_means(model.set_params(tol=0, max_iter=100), ending_early(X, 2), X)
        > 1.1 * cautious
    )


def test_scattered_gaps_shrink_weak_components_less_than_missed_visits():
    X = load_digits().images
    model = OrthogonalCP(8, center=True).fit(X)
    Z, shrunk = model.transform(X)[:, -1], []
    for gaps in hide, missing_visits:
        shrunk.append(model.transform(gaps(X, 0.5))[:, -1] @ Z / (Z @ Z))
    assert shrunk[0] > 1.05 * shrunk[1]


def test_a_table_is_filled_as_well_without_centring():
    X = load_iris().data
    first = np.random.default_rng(1).integers(3, size=(150, 1))
    gappy = np.where(np.isin(np.arange(4) - first, [0, 1]), np.nan, X)
    assert over_means(OrthogonalCP(3), gappy, X) < 1.05


def test_a_dead_column_of_a_table_takes_the_overall_level():
    X = load_breast_cancer().data
    X[:, 4] = np.nan  # beside the column with the largest values
    mean = OrthogonalCP(center=True).fit(X).mean_
    assert mean[4] == pytest.approx(np.nanmean(X))


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_samples_that_are_all_gaps_count_for_nothing(convert):
    X = load_digits().images[:900]
    padded = convert(np.concatenate([X, X * np.nan]))
    model, expected = OrthogonalCP(4).fit(padded), OrthogonalCP(4).fit(X)
    assert_allclose(model.weights_, expected.weights_, rtol=1e-4)
    assert model.n_samples_seen_ == 900
    assert_allclose(
        model.transform(padded)[-1], expected.transform(X).mean(axis=0), atol=0.1
    )
    assert OrthogonalCP(4, tol=0, max_iter=40).fit(padded).n_iter_ == 40


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_tol_runs_every_sweep_however_few_the_gaps(solver):
    X = load_digits().images
    X[0, 0, 0] = np.nan
    assert OrthogonalCP(4, solver=solver, tol=0, max_iter=40).fit(X).n_iter_ == 40


@given(
    st.sampled_from([(9, 5), (12, 4, 3), (3, 6, 5), (8, 3, 4, 3)]),
    st.sampled_from([0.1, 0.5, 0.9]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_fit_with_gaps_is_feasible_and_reports_what_it_does(
    shape, share, center, seed
):
    X = hide(2 + normal(*shape, seed=seed), share, seed)
    X.flat[0] = 1
    model = OrthogonalCP(2, center=center, tol=0, max_iter=6)
    Z = model.fit_transform(X)
    assert_feasible(model.factors_, model.orthogonal_modes_)
    assert_allclose(Z, model.transform(X), atol=1e-9)
    error = np.nansum((X - model.inverse_transform(Z)) ** 2)
    assert model.reconstruction_err_**2 == pytest.approx(error, abs=1e-9)
    assert 0 <= model.explained_variance_ratio_.sum() <= 1 + 1e-12
    assert np.isfinite(model.score(X))


@pytest.mark.parametrize("solver", SOLVERS)
def test_iris_is_filled_well_and_keeps_its_components(solver):
    X, model = load_iris().data, OrthogonalCP(2, center=True, solver=solver)
    assert fill_error(model, hide(X, 0.1), X) < 0.5
    assert_allclose(model.explained_variance_ratio_, [0.92, 0.05], atol=0.02)
    first = model.set_params(n_components=3).fit(X).components_[0]
    assert model.fit(hide(X, 0.2)).components_[0] @ first > 0.99


def test_serology_with_most_entries_hidden_is_filled_better_than_by_means():
    X = load_covid19_serology().tensor
    assert fill_error(OrthogonalCP(5, center=True), hide(X, 0.85), X) < 1.1


def test_digits_with_most_pixels_hidden_are_no_worse_than_means():
    X, model = load_digits().images[:400], OrthogonalCP(4, center=True)
    assert fill_error(model, hide(X, 0.7), X) < 4.34
    assert model.explained_variance_ratio_.sum() == pytest.approx(0.34, abs=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_offset_without_centring_is_filled_exactly(solver):
    for seed in range(12):
        X = 288 + normal(80, 2, seed=seed) @ normal(2, 30, seed=100 + seed)
        model, gappy = OrthogonalCP(3, solver=solver), hide(X, 0.05, seed)
        assert_allclose(
            model.inverse_transform(model.fit_transform(gappy)), X, atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("dead", [np.s_[:, 5, 7], np.s_[:, 5], np.s_[:, 3:7, 4:9]])
def test_what_was_never_observed_gets_its_neighbours_level(dead, center, init, convert):
    time, y, x = np.ogrid[:48, :12, :16]
    X = 288 + 3 * np.sin(time / 4) * np.cos(y / 4) * np.sin(x / 5)
    X = X + 2 * np.cos(time / 7) * np.sin(y / 3) * np.cos(x / 3)
    gappy = X.copy()
    gappy[dead] = np.nan
    model = OrthogonalCP(3, center=center, init=init, random_state=0)
    fills = model.inverse_transform(model.fit_transform(convert(gappy)))
    assert_allclose(fills[dead].mean(axis=0), X[dead].mean(axis=0), atol=1, rtol=0)
    assert_allclose(fills[dead], X[dead], rtol=0.025)
    assert model.weights_[int(not center)] < 1.2 * np.linalg.norm(X - 288)


def test_dead_pixel_takes_the_level_of_its_own_channel():
    X = normal(30, 20, 20, 3) + np.array([200, 100, 0])
    X[:, 4, 4, 0] = np.nan
    mean = OrthogonalCP(center=True, max_iter=0).fit(X).mean_.reshape(20, 20, 3)
    assert mean[4, 4, 0] == pytest.approx(200, abs=5)


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("t", [2, 3])
def test_empty_sample_is_the_mean_and_changes_nothing(t, convert):
    X = (
        3
        + make_orthogonal_cp((40, 6, 5), 2, noise=0.3, weights=[3, 2], random_state=0)[
            0
        ]
    )
    X[4] = np.nan
    model, without = (OrthogonalCP(2, n_orthogonal=t, center=True) for _ in range(2))
    Z = model.fit_transform(convert(X))
    assert_allclose([Z[4], model.factors_[0][4]], 0, atol=1e-9)
    assert model.score_samples(convert(X))[4] == 0
    without.fit(np.delete(X, 4, axis=0))
    assert_allclose(model.explained_variance_, without.explained_variance_, rtol=1e-3)
    assert_allclose(model.mean_, without.mean_)


def test_nearly_empty_sample_does_not_change_the_variances():
    X, _ = make_orthogonal_cp(
        (150, 12, 10), 3, noise=1, weights=[3, 2, 1], random_state=0
    )
    expected = OrthogonalCP(3).fit(X).explained_variance_ratio_
    X[0].flat[3:] = np.nan
    assert_allclose(
        OrthogonalCP(3).fit(X).explained_variance_ratio_, expected, atol=0.01
    )


@pytest.mark.parametrize("modes", [(0,), (0, 2), (1,)])
def test_function_fills_gaps_under_any_constraint(modes):
    X, true = make_orthogonal_cp(
        (30, 12, 10),
        3,
        orthogonal_modes=modes,
        noise=0.05,
        weights=[3, 2, 1],
        random_state=0,
    )
    fit = orthogonal_cp(
        hide(X, 0.5), 3, orthogonal_modes=modes, n_init=2, random_state=0
    )
    assert (
        np.linalg.norm(literal.build(fit.weights, fit.factors) - literal.build(*true))
        < 0.03
    )


def test_vast_sparse_samples_may_have_gaps():
    places = ([0, 1, 2, 0, 1, 2], [0, 0, 0, 7, 7, 7], [1] * 6, [2] * 6)
    X = sparse.coo_array(([1, 2, 3, 2, 4, np.nan], places), (3, *[10**5] * 3))
    assert OrthogonalCP(1).fit(X).weights_ == pytest.approx([np.sqrt(70)], rel=1e-3)


def test_dead_feature_of_rough_data_is_predicted_from_its_row_and_column():
    X, _ = make_orthogonal_cp((40, 9, 8), 2, weights=[3, 2], random_state=0)
    gappy = X.copy()
    gappy[:, 4, 4] = np.nan
    assert fill_error(OrthogonalCP(2), gappy, X) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_exact_series_that_end_early_are_completed_exactly(seed):
    X, _ = make_orthogonal_cp((100, 10, 9), 3, weights=[3, 2, 1], random_state=seed)
    assert fill_error(OrthogonalCP(3), ending_early(X, seed), X) < 1e-6


@pytest.mark.parametrize("center", [False, True])
def test_sparse_data_fills_rare_features_as_dense_data_does(center):
    X = ending_early(load_digits().images[:150])
    X[:, 3, 3] = np.nan
    options = {"center": center, "tol": 0, "max_iter": 6}
    expected = OrthogonalCP(3, **options).fit(X)
    assert_same_model(OrthogonalCP(3, **options).fit(sparse.coo_array(X)), expected)


def test_refilling_real_gaps_takes_a_bounded_number_of_sweeps():
    model = OrthogonalCP(4, center=True).fit(hide(load_digits().images[:300], 0.3))
    assert model.n_iter_ < 40


def test_a_fit_with_gaps_finds_the_strongest_variance_that_it_leaves_out():
    X = normal(200, 9) * [9, 5, 2, 2, 2, 1, 1, 1, 1]
    model = OrthogonalCP(1, center=True).fit(hide(X, 0.02))
    assert model._model["left_out"] == pytest.approx(X[:, 1].var(), rel=0.05)


def test_one_observed_entry_of_exact_data_gives_moderate_coordinates():
    X = make_orthogonal_cp((30, 6, 5), 2, weights=[2, 1], random_state=0)[0]
    new = np.full((1, 6, 5), np.nan)
    new[0, 0, 0] = 0.01
    assert np.abs(OrthogonalCP(2).fit(X).transform(new)).max() < 0.1
