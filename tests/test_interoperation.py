import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose
from sklearn.base import clone
from tensorly.decomposition import parafac
from tlviz.factor_tools import factor_match_score
from tlviz.model_evaluation import core_consistency

from orthocp_sklearn import OrthogonalCP, ScaleAxis
from orthocp_sklearn._data.outputs import output_container
from orthocp_sklearn.datasets import make_orthogonal_cp

from .helpers import assert_feasible

X, TRUE = make_orthogonal_cp(
    (30, 10, 8), 3, n_orthogonal=2, noise=0.05, weights=[3, 2, 1], random_state=0
)


def test_fitted_model_is_a_cp_tensor_to_tensorly_and_tlviz():
    model = OrthogonalCP(3).fit(X)
    cp = (model.weights_, model.factors_)
    error = np.linalg.norm(X - tensorly.cp_to_tensor(cp))
    assert error == pytest.approx(model.reconstruction_err_)
    assert core_consistency(cp, X) > 99
    assert factor_match_score(cp, TRUE) > 0.99


def test_parafac_result_is_projected_and_used_as_the_start():
    init = parafac(X, 3, random_state=0)
    before = [U.copy() for U in init.factors]
    start = OrthogonalCP(3, init=init, max_iter=0).fit(X)
    assert_feasible(start.factors_, (1, 2))
    assert factor_match_score((start.weights_, start.factors_), TRUE) > 0.99
    refined = OrthogonalCP(3, init=init).fit(X)
    assert_allclose(refined.weights_, OrthogonalCP(3).fit(X).weights_, rtol=1e-5)
    np.testing.assert_equal(init.factors, before)


def test_scikit_learn_still_keeps_set_output_where_the_package_looks_for_it():
    for step in OrthogonalCP(), ScaleAxis():
        assert output_container(step) == "default"
        assert output_container(clone(step.set_output(transform="pandas"))) == "pandas"
