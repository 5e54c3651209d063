"""
Choosing R and t
================

Two searches over the rank R and the number t of orthonormal axes. The first needs no
labels, and finds how a tensor was made. The second tunes a clustering of the digits.
"""

from matplotlib import pyplot as plt
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import cluster_error_scorer
from orthocp_sklearn.plotting import plot_grid_search

folds = KFold(3, shuffle=True, random_state=0)
figure, (top, bottom) = plt.subplots(2, figsize=(7.5, 5.5), layout="constrained")

# The estimator's own score is a held-out likelihood, so it needs no labels.
X, _ = make_orthogonal_cp(
    (150, 12, 10), 4, n_orthogonal=2, noise=0.3, weights=[4, 3, 2, 1], random_state=0
)
grid = {"n_components": range(2, 8), "n_orthogonal": [1, 2]}
model = OrthogonalCP(center=True, orthogonal_modes="auto")
search = GridSearchCV(model, grid, cv=folds).fit(X)
print("Planted R = 4 and t = 2; found", search.best_params_)
plot_grid_search(search, ax=top).set_title("Planted tensor: log-likelihood")

# A Pipeline that ends in KMeans must be given a scorer.
digits = load_digits()
pipeline = make_pipeline(model, KMeans(10, random_state=0))
grid = {"orthogonalcp__n_components": range(3, 9), "orthogonalcp__n_orthogonal": [1, 2]}
search = GridSearchCV(pipeline, grid, scoring=cluster_error_scorer, cv=folds)
search.fit(digits.images, digits.target)
print(f"Digits: cluster error {-search.best_score_:.3f} at", search.best_params_)
plot_grid_search(search, ax=bottom).set_title("Digits: minus the cluster error")
figure.savefig("grid_search.png", dpi=120)
