import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.model_selection import GridSearchCV

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp

from ..helpers import hide, normal


@pytest.mark.parametrize("gaps", [0, 0.3, 0.85])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("options", [{}, {"init": "random", "max_iter": 0}])
def test_score_is_the_gaussian_density_of_the_observed_entries(options, center, gaps):
    training = 1 + normal(40, 4, 3)
    model = OrthogonalCP(3, center=center, random_state=0, **options).fit(training)
    K, flat = model.components_.T, training.reshape(40, -1) - model.mean_
    nu = np.sum((flat - flat @ K @ K.T) ** 2) / (40 * (12 - 3))
    lam = np.maximum(np.mean((flat @ K) ** 2, axis=0), nu)
    covariance = K @ np.diag(lam) @ K.T + nu * (np.eye(12) - K @ K.T)

    X = hide(normal(10, 4, 3, seed=1), gaps)
    X[:, 0, 0] = 0.5
    expected = []
    for x in X.reshape(10, -1):
        seen = ~np.isnan(x)
        marginal = multivariate_normal(model.mean_[seen], covariance[seen][:, seen])
        expected.append(marginal.logpdf(x[seen]))
    assert_allclose(model.score_samples(X), expected)
    assert model.score(X) == pytest.approx(np.mean(expected))


def test_grid_search_finds_the_planted_rank_and_t():
    found = 0
    for seed in range(10):
        rank, t = 3 + seed % 3, 1 + seed % 2
        X, _ = make_orthogonal_cp(
            (100, 12, 10),
            rank,
            n_orthogonal=t,
            noise=0.3,
            weights=np.linspace(1, 0.4, rank),
            random_state=seed,
        )
        grid = {"n_components": range(1, 8), "n_orthogonal": [1, 2]}
        search = GridSearchCV(OrthogonalCP(), grid, cv=3).fit(X)
        found += search.best_params_ == {"n_components": rank, "n_orthogonal": t}
    assert found >= 9


def test_constant_data_has_a_finite_score():
    X = np.ones((5, 4))
    assert np.isfinite(OrthogonalCP(center=True).fit(X).score(X))
