import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from orthocp_sklearn import OrthogonalCP

from .. import literal
from ..helpers import INITS, assert_feasible, hide

LAYOUTS = [
    np.asarray,
    np.asfortranarray,
    lambda X: X[::-1].copy()[::-1],
    sparse.coo_array,
]


@st.composite
def problems(draw):
    shape = tuple(draw(st.lists(st.integers(1, 6), min_size=2, max_size=5)))
    modes = {draw(st.integers(1, len(shape) - 1))}
    modes |= draw(st.sets(st.integers(0, len(shape) - 1)))
    model = OrthogonalCP(
        draw(st.integers(1, min(shape[mode] for mode in modes))),
        orthogonal_modes=tuple(modes),
        center=draw(st.booleans()),
        init=draw(st.sampled_from(INITS)),
        solver=draw(st.sampled_from(["als", "accelerated"])),
        tol=0,
        max_iter=draw(st.integers(0, 6)),
        random_state=0,
    )
    return model, np.random.default_rng(draw(st.integers(0, 99))).normal(size=shape)


@given(
    problems(),
    st.sampled_from(["f8", "f4", "i2"]),
    st.sampled_from(LAYOUTS),
    st.integers(-30, 30),
)
def test_any_fit_is_feasible_monotone_and_self_consistent(
    problem, dtype, layout, power
):
    model, X = problem
    scale = 100 if dtype == "i2" else 10.0**power
    X = (X * scale).astype(dtype)
    data, tol = layout(X.copy()), 1e-4 if dtype == "f4" else 1e-10
    Z = model.fit_transform(data)

    centred = (X - model.center * X.mean(axis=0, dtype=float)) / scale
    factors = [U.astype(float) for U in model.factors_]
    assert_feasible(factors, model.orthogonal_modes_, tol)
    assert_allclose(
        model.weights_ / scale, literal.weights_of(centred, factors), atol=tol
    )
    assert_allclose(Z / scale, literal.gradient(centred, factors, 0), atol=tol)
    history = model.objective_history_
    assert np.all(np.diff(history) >= -tol * history[-1])
    assert np.isfinite(model.score(data))
    assert_array_equal(data.toarray() if sparse.issparse(data) else data, X)


@given(problems(), st.sampled_from(LAYOUTS), st.floats(0.05, 0.7))
def test_with_gaps_the_observed_error_is_reported_and_never_rises(
    problem, layout, share
):
    model, complete = problem
    X = hide(complete, share)
    X.flat[0] = complete.flat[0]
    model.fit(layout(X))
    centred = X - model.mean_.reshape(X.shape[1:])
    error = np.nansum((centred - literal.build(model.weights_, model.factors_)) ** 2)
    assert_feasible(model.factors_, model.orthogonal_modes_)
    assert_allclose(model.reconstruction_err_**2, error, atol=1e-9)
    assert_allclose(
        model.objective_history_[-1], np.nansum(centred**2) - error, atol=1e-9
    )
    assert np.all(np.diff(model.objective_history_) >= -1e-10)
    assert np.isfinite(model.score_samples(layout(X))).all()
