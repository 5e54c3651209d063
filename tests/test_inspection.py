import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn.datasets import from_table, make_orthogonal_cp
from orthocp_sklearn.inspection import distances, loadings, stability
from orthocp_sklearn.metrics import cluster_error_scorer

from .helpers import hide, normal


def planted(seed=0):
    return make_orthogonal_cp(
        (80, 20, 8),
        3,
        n_orthogonal=2,
        noise=0.3,
        weights=[3, 2.5, 2],
        random_state=seed,
    )[0]


COORDS = {
    "who": [f"P{n}" for n in range(80)],
    "taxon": list("abcdefghijklmnopqrst"),
    "day": range(0, 16, 2),
}
STUDY = xarray.DataArray(planted(), COORDS)


def pipeline():
    return make_pipeline(
        ScaleAxis("taxon"), OrthogonalCP(3, center=True, whiten=True), KMeans(2)
    )


def test_loadings_are_a_factor_with_its_labels():
    model = pipeline().fit(STUDY)
    for mode, dim in enumerate(COORDS):
        frame = loadings(model, dim)
        assert (frame.index.name, list(frame.index)) == (dim, list(COORDS[dim]))
        assert_allclose(frame, model[1].factors_[mode])
        assert frame.equals(loadings(model, mode - 3))
    with pytest.raises(ValueError, match="'who', 'taxon', 'day'"):
        loadings(model, "week")
    table = STUDY[:, :, 0].to_pandas()
    for model in OrthogonalCP(), make_pipeline(ScaleAxis(), OrthogonalCP()):
        assert list(loadings(model.fit(table), 1).index) == COORDS["taxon"]


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("seed", range(3))
def test_true_components_are_stable_and_surplus_ones_are_not(seed, gaps):
    cosines = stability(
        OrthogonalCP(5), hide(planted(seed), gaps), n_splits=4, random_state=0
    )
    assert cosines.shape == (4, 5)
    assert cosines[:, :3].min() > 0.95
    assert cosines[:, 3:].max() < 0.6


@pytest.mark.parametrize(
    "convert",
    [lambda X: xarray.DataArray(X, COORDS), sparse.coo_array, da.from_array, list],
)
def test_stability_depends_on_the_values_and_the_seed_alone(convert):
    model = make_pipeline(ScaleAxis(), OrthogonalCP(3), KMeans(2))
    found, expected = (
        stability(model, A, n_splits=1, random_state=1)
        for A in (convert(planted()), planted())
    )
    assert_allclose(found, expected, atol=1e-6)
    assert not hasattr(model[1], "factors_")


def test_the_leading_component_of_a_real_study_is_stable():
    X = load_covid19_serology().tensor
    assert stability(OrthogonalCP(2), X, n_splits=3, random_state=0)[:, 0].min() > 0.95


def mahalanobis(Z, trained, weights=None):
    inverse = np.linalg.inv(np.cov(trained.T, aweights=weights, bias=True))
    mean = np.average(trained, 0, weights)
    return cdist(Z, mean[None], "mahalanobis", VI=inverse).ravel()


def correlated():
    """Two components whose scores go together, but for the first sample's."""
    generator = np.random.default_rng(0)
    scores = generator.multivariate_normal([0, 0], [[4, 1.9], [1.9, 1]], 200)
    scores[0] = 2, -1
    U, V = (np.linalg.qr(generator.standard_normal((n, 2)))[0] for n in (9, 7))
    return np.einsum("nr,ir,jr->nij", scores, U, V) + 0.01 * normal(200, 9, 7)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "kind", ["plain", "weights", "gaps", "stream", "matrix", "orthonormal samples"]
)
def test_a_sample_that_goes_against_a_correlation_ranks_first(kind, center):
    X, model = correlated(), OrthogonalCP(2, center=center)
    weights = 1 + np.arange(200) % 3 if kind == "weights" else None
    X = {"gaps": hide(X, 0.1), "matrix": X.reshape(200, -1)}.get(kind, X)
    if kind == "stream":
        for batch in np.split(X, 4):
            model.partial_fit(batch)
    else:
        model.set_params(n_orthogonal=3 if "samples" in kind else None)
        model.fit(X, sample_weight=weights)
    Z, scores = model.transform(X), distances(model, X).score
    assert scores.idxmax() == 0
    assert_allclose(scores, mahalanobis(Z, Z, weights), atol=0.03)


def test_a_step_that_keeps_other_features_for_a_half_is_named():
    X = normal(40, 6)
    X[1:, 0] = 0
    with pytest.raises(ValueError, match="VarianceThreshold keeps other features"):
        stability(make_pipeline(VarianceThreshold(), OrthogonalCP()), X)
    with pytest.raises(ValueError, match="PCA keeps other features"):
        stability(make_pipeline(PCA(4), OrthogonalCP()), X)


def test_steady_traits_need_the_visits_free_and_a_held_out_score_shows_it():
    traits = normal(80, 2) * [4, 3] @ np.linalg.qr(normal(30, 2, seed=1))[0].T
    X = traits[:, :, None] + 0.1 * normal(80, 30, 6, seed=2)
    search = GridSearchCV(
        OrthogonalCP(2, center=True), {"orthogonal_modes": [None, (1,)]}, cv=3
    ).fit(X)
    assert search.best_estimator_.explained_variance_ratio_[1] > 0.3
    assert search.estimator.fit(X).explained_variance_ratio_[1] < 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["suez2018", "farmm", "shao2019", "covid_mgh", "hangzhou_metro"]
)
def test_real_studies_go_from_a_table_to_new_scores_without_a_warning(
    name, multiway_dir
):
    study = np.load(multiway_dir / f"{name}.npz")
    sample, *axes = dims = study["dims"].tolist()
    table = xarray.DataArray(study["X"], dims=dims).to_dataframe("v").dropna()
    X = from_table(table, sample=sample, axes=axes, value="v")
    y = pd.Series(np.arange(len(X)) % 2, X.get_index(sample))
    scale = ScaleAxis(floor=0.01 if name == "suez2018" else 0)  # it has absent species
    cp = OrthogonalCP(3, center=True, orthogonal_modes="auto")
    model = make_pipeline(scale, cp, KMeans(2))
    for train, test in KFold(3, shuffle=True, random_state=0).split(X):
        model.fit(X[train], y.iloc[train])
        assert cluster_error_scorer(model, X[test], y.iloc[test]) <= 0
        assert np.isfinite(distances(model, X[test]).score).all()


@pytest.mark.parametrize("center", [False, True])
def test_distances_are_what_they_say(center):
    X = planted() + 0.01
    X[40:] = X[40:] + X[0]  # which correlates the coordinates
    model = OrthogonalCP(3, center=center).fit(X)
    new = hide(X[:9], 0.3)
    new[0] = np.nan
    Z, trained, found = model.transform(new), model.transform(X), distances(model, new)
    scores = mahalanobis(Z, trained)
    errors = np.nanmean((new - model.inverse_transform(Z))[1:] ** 2, axis=(1, 2))
    assert_allclose(found.score[1:], scores[1:])
    assert_allclose(found.residual[1:], np.sqrt(errors / model.noise_variance_))
    assert found.iloc[0].isna().all()


@pytest.mark.parametrize("n_visits", [1, 2, 8])
def test_a_scrambled_sample_ranks_first_however_few_visits_it_has(n_visits):
    generator, data = np.random.default_rng(0), STUDY.copy()
    odd = int(np.argsort((data**2).sum(["taxon", "day"]).values)[40])  # of median size
    data[odd] = generator.permutation(data[odd].values.ravel()).reshape(20, 8)
    lengths = generator.integers(1, 9, 80)
    lengths[odd] = n_visits
    data = data.where(np.arange(8) < lengths[:, None, None])
    assert f"P{odd}" in distances(pipeline().fit(data), data).residual.nlargest(3)
