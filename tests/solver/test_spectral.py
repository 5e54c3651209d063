import numpy as np
import pytest
from numpy.testing import assert_allclose

from orthocp_sklearn._solver.spectral import _leading_eigenpairs, block_lanczos

from ..helpers import normal

SPECTRA = {
    "decaying": 0.9 ** np.arange(200),
    "flat": np.linspace(1, 0.5, 200),
    "repeated": np.r_[5, 5, 5, np.linspace(1, 0, 197)],
    "low rank": np.r_[3, 1, np.zeros(198)],
    "zero": np.zeros(200),
}


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("rotated", [False, True])
def test_lanczos_finds_the_leading_pairs_of_a_whole_stack(k, rotated):
    spectra = np.array(list(SPECTRA.values()))
    Q = np.linalg.qr(normal(200, 200)).Q if rotated else np.eye(200)
    stack = (Q * spectra[:, None]) @ Q.T
    values, vectors = block_lanczos(stack.__matmul__, (len(stack), 200, k), 2e-16)
    assert_allclose(values, spectra[:, :k], atol=1e-11)
    assert_allclose(stack @ vectors, vectors * values[:, None], atol=1e-11)
    assert_allclose(vectors.mT @ vectors - np.eye(k), 0, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_squaring_finds_a_leading_vector_of_each_matrix(scale):
    spectra, Q = np.array(list(SPECTRA.values())), np.linalg.qr(normal(200, 200)).Q
    stack = (Q * spectra[:, None]) @ Q.T
    values, vectors = _leading_eigenpairs(scale * stack, 1)
    assert_allclose(values / scale, spectra[:, :1], atol=1e-13)
    assert_allclose(stack @ vectors, vectors * spectra[:, :1, None], atol=1e-13)
    assert_allclose(vectors.mT @ vectors, 1)
