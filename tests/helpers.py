import itertools
import tracemalloc

import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

INITS = ["svd", "max_row", "random_row", "random_projection", "hosvd", "random"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def pictures(n, *shape, seed=0):
    """Smooth random images with whole values from 0 to 255."""
    blurred = ndimage.gaussian_filter(normal(n, *shape, seed=seed), 3, axes=(1, 2))
    blurred *= np.hanning(shape[0] + 2)[1:-1].reshape(-1, *[1] * (len(shape) - 1))
    return np.clip(np.round(100 + 600 * blurred), 0, 255)


def hide(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def mode_sets(ndim):
    sizes = range(1, ndim + 1)
    return [m for t in sizes for m in itertools.combinations(range(ndim), t)]


def assert_feasible(factors, modes, atol=1e-12):
    for mode, U in enumerate(factors):
        gram = U.T.astype(float) @ U
        assert_allclose(np.diag(gram), 1, rtol=0, atol=atol)
        if mode in modes:
            assert_allclose(gram, np.eye(len(gram)), rtol=0, atol=atol)


def assert_same_model(found, expected, tol=1e-8, scale=1.0):
    top = float(expected.weights_[0])
    weights = found.weights_.astype(float) / scale
    assert_allclose(weights, expected.weights_, rtol=0, atol=tol * top)
    for U, V in zip(found.factors_, expected.factors_, strict=True):
        assert_allclose(U, V, rtol=0, atol=tol)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
