import numpy as np
import pytest
from numpy.testing import assert_allclose

from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import assert_feasible


def test_generator_follows_the_paper():
    X, (weights, factors) = make_orthogonal_cp(
        (9, 8, 7), 4, n_orthogonal=2, noise=0.25, random_state=0
    )
    signal = literal.build(weights, factors)
    assert_allclose([np.linalg.norm(signal), np.linalg.norm(X - signal)], [1, 0.25])
    assert_feasible(factors, (1, 2))
    assert np.abs(factors[0].T @ factors[0] - np.eye(4)).max() > 0.1


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_generator_takes_relative_weights_in_any_unit(unit):
    X, (weights, _) = make_orthogonal_cp((5, 4), 2, weights=[3 * unit, -4 * unit])
    assert_allclose(weights, [0.8, 0.6])
    assert_allclose(np.linalg.svd(X).S[:2], [0.8, 0.6])


@pytest.mark.parametrize(
    "options", [{"noise": -1}, {"weights": [1]}, {"weights": [0, 0]}, {"shape": (5,)}]
)
def test_generator_names_a_bad_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_orthogonal_cp(**{"shape": (5, 5), "rank": 2} | options)
