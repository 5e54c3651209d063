import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp

from .. import literal
from ..helpers import INITS, assert_feasible, hide, normal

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
        random_state=0,
    )
    if model.solver == "als" or draw(st.booleans()):  # or else the default route
        model.set_params(tol=0, max_iter=draw(st.integers(0, 6)))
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
def test_with_gaps_the_observed_error_is_reported(problem, layout, share):
    model, complete = problem
    X = hide(complete, share)
    X.flat[0] = complete.flat[0]
    Z = model.fit_transform(layout(X))
    centred = X - model.mean_.reshape(X.shape[1:])
    error = np.nansum((centred - literal.build(model.weights_, model.factors_)) ** 2)
    assert_feasible(model.factors_, model.orthogonal_modes_)
    assert_allclose(model.reconstruction_err_**2, error, atol=1e-9)
    assert_allclose(model.objective_history_[-1], np.sum(model.weights_**2))
    assert_allclose(Z, model.transform(layout(X)), atol=1e-6)
    assert np.isfinite(model.score_samples(layout(X))).all()


@st.composite
def gappy_problems(draw):
    """Data with a clear model, so that every route ends at the same maximum."""
    shape = (40, *draw(st.sampled_from([(9,), (6, 5), (4, 3, 4)])))
    seed, t = draw(st.integers(0, 99)), draw(st.integers(1, len(shape) - 1))
    X, _ = make_orthogonal_cp(
        shape, 2, n_orthogonal=t, noise=0.3, weights=[2, 1], random_state=seed
    )
    model = OrthogonalCP(
        2, n_orthogonal=t, center=draw(st.booleans()), tol=0, max_iter=8
    )
    model.set_params(solver=draw(st.sampled_from(["als", "accelerated"])))
    return model, hide(X, draw(st.sampled_from([0, 0.02, 0.3, 0.6])), seed)


def fills(model, X):
    return np.asarray(model.inverse_transform(model.fit_transform(X)))


@given(gappy_problems(), st.integers(-120, 120))
def test_fills_follow_the_units(problem, power):
    model, X = problem
    assert_allclose(
        fills(model, X * 7.0**power) / 7.0**power, fills(model, X), atol=1e-8
    )


@given(gappy_problems(), st.integers(-2, 5))
def test_with_centring_fills_follow_an_offset_in_each_feature(problem, power):
    model, X = problem
    offset = 10.0**power * normal(*X.shape[1:])
    model.set_params(center=True)
    assert_allclose(fills(model, X + offset) - offset, fills(model, X), atol=1e-7)


@given(gappy_problems(), st.permutations(range(40)))
def test_fills_do_not_depend_on_the_order_of_the_samples(problem, order):
    model, X = problem
    assert_allclose(fills(model, X[order]), fills(model, X)[order], atol=1e-8)


@given(gappy_problems(), st.sampled_from([*LAYOUTS[1:], np.ma.masked_invalid]))
def test_fills_do_not_depend_on_the_kind_of_array(problem, layout):
    model, X = problem
    assert_allclose(fills(model, layout(X)), fills(model, X), atol=1e-8)
