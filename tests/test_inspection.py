import dask.array as da
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline
from tensorly.datasets import load_covid19_serology

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.inspection import distances, loadings, stability

from .helpers import hide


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


@pytest.mark.parametrize("center", [False, True])
def test_distances_are_what_they_say(center):
    X = planted() + 0.01
    model = OrthogonalCP(3, center=center).fit(X)
    new = hide(X[:9], 0.3)
    new[0] = np.nan
    Z, trained, found = model.transform(new), model.transform(X), distances(model, new)
    scores = np.linalg.norm((Z - trained.mean(axis=0)) / trained.std(axis=0), axis=1)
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
