"""A warning points at the user's line, however the call reached the package."""

import warnings

import pytest
import xarray
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, ScaleAxis, orthogonal_cp

from ..helpers import normal

X = normal(20, 10, 8)
NAMED = xarray.DataArray(X, dims=("who", "test", "day"))


def short():
    return OrthogonalCP(3, max_iter=2)


CALLS = {
    "fit": lambda: short().fit(X),
    "fit_transform": lambda: short().fit_transform(X),
    "partial_fit": lambda: short().partial_fit(X),
    "function": lambda: orthogonal_cp(X, 3, max_iter=2),
    "pipeline": lambda: make_pipeline(short(), KMeans(2)).fit_predict(X),
    "search": lambda: GridSearchCV(short(), {"center": [True]}, cv=2).fit(X),
    "labels": lambda: OrthogonalCP().fit(NAMED).transform(NAMED.rename(day="week")),
    "step": lambda: ScaleAxis().fit(NAMED).transform(NAMED.rename(day="week")),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_warning_names_the_callers_line(name):
    with warnings.catch_warnings(record=True, action="always") as log:
        CALLS[name]()
    line = CALLS[name].__code__.co_firstlineno
    assert {(entry.filename, entry.lineno) for entry in log} == {(__file__, line)}
