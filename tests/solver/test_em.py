"""The loss and one step of EM, against Gaussian densities written out in full."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from orthocp_sklearn._core.constraints import Constraints
from orthocp_sklearn._core.validation import Weights
from orthocp_sklearn._data import open_samples
from orthocp_sklearn._data.inputs import recognise
from orthocp_sklearn._solver import em
from orthocp_sklearn._solver.incomplete import Incomplete
from orthocp_sklearn._solver.noise import NoiseRule

from .. import literal
from ..helpers import assert_feasible, hide, mode_sets, normal


def with_pattern(X, pattern, seed):
    """Hide some values. The first sample keeps them all, and the rest at least one."""
    generator = np.random.default_rng(seed)
    length = X.shape[-1]
    by_sample = (len(X), *[1] * (X.ndim - 1))
    mask = {
        "few": generator.random(X.shape) < 0.05,
        "most": generator.random(X.shape) < 0.8,
        "slices": generator.random((*by_sample[:-1], length)) < 0.4,
        "ends": np.arange(length) > generator.integers(length, size=by_sample),
    }[pattern]
    hidden = np.where(mask, np.nan, X)
    hidden[0] = X[0]
    hidden.reshape(len(X), -1)[:, 0] = X.reshape(len(X), -1)[:, 0]
    return hidden


def opened(X, constraints, center, copies=None, convert=np.asarray):
    samples = open_samples(recognise(convert(X)))
    samples = samples.weighted(None if copies is None else Weights(copies, 1.0))
    return Incomplete(samples, samples.summarize(constraints, center))


def random_parameters(shape, constraints, center, h, seed):
    rank = constraints.rank
    draws = [normal(n, rank, seed=seed + j) for j, n in enumerate(shape)]
    return em.Parameters(
        constraints.all_nearest(draws)[1:],
        normal(np.prod(shape[1:]), seed=seed) if center else None,
        center,
        scale=1.0,
        total_variance=1.0,
        prior_mean=np.zeros(rank) if center else normal(rank, seed=seed),
        variances=h * (1 + np.arange(rank)),
        h=h,
    )


def written_out(parameters):
    return {
        "factors": parameters.factors,
        "h": parameters.h,
        "mean": 0 if parameters.mean is None else parameters.mean,
        "prior_mean": parameters.prior_mean,
        "variances": parameters.variances,
    }


# With h = 30, most variances are at their floor.
@pytest.mark.parametrize("h", [0.3, 30.0])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("shape", "modes", "pattern"),
    [
        ((14, 6), (1,), "ends"),
        ((14, 4, 5), (1,), "slices"),
        ((14, 4, 5), (1, 2), "most"),
        ((14, 3, 2, 4), (1, 3), "few"),
    ],
)
def test_a_step_is_the_one_written_out(shape, modes, pattern, convert, center, h):
    X = with_pattern(1 + normal(*shape).cumsum(-1), pattern, 0)
    copies = np.arange(1, len(X) + 1) % 3 * 1.5
    constraints = Constraints(3, len(shape), modes)
    data = opened(X, constraints, center, copies, convert)
    parameters = random_parameters(shape, constraints, center, h, 0)
    # The first step takes the random components to where the data has variance.
    parameters = em.m_step(data, constraints, em.e_step(data, parameters))
    model = written_out(parameters)

    expectation = em.e_step(data, parameters)
    assert expectation.loss == pytest.approx(literal.loss(X, copies, **model))
    found = written_out(em.m_step(data, constraints, expectation))
    expected = literal.em_step(X, copies, modes, center, em.LEAST_VARIANCE * h, **model)
    # The order and the signs of a matrix's components are arbitrary.
    F = X[0].size
    (mean, covariance), other = literal.gaussian(**found), literal.gaussian(**expected)
    assert_allclose(mean[:F], other[0][:F], atol=1e-5)
    assert_allclose(covariance[:F, :F], other[1][:F, :F], atol=1e-5)


@pytest.mark.parametrize("fraction", [0.02, 0.4])
def test_large_samples_give_the_sums_that_sparse_ones_do(fraction):
    X, constraints = hide(normal(9, 150, 140), fraction), Constraints(4, 3, (1,))
    parameters = random_parameters(X.shape, constraints, True, 2.0, 0)
    found, expected = (
        em.e_step(opened(X, constraints, True, None, convert), parameters)
        for convert in (np.asarray, sparse.coo_array)
    )
    assert found.loss == pytest.approx(expected.loss)
    double = np.dtype(float)
    assert_allclose(found.sums.dense(double), expected.sums.dense(double), atol=1e-10)


@st.composite
def problems(draw):
    shape = draw(st.sampled_from([(12, 5), (12, 1, 5), (12, 4, 3), (9, 3, 4, 3)]))
    rank = draw(st.integers(2, 3))
    possible = [m for m in mode_sets(len(shape)) if all(shape[j] >= rank for j in m)]
    modes = draw(st.sampled_from(possible))
    # Only the function can make axis 0 alone orthonormal, and it does not centre.
    center = modes != (0,) and draw(st.booleans())
    return shape, Constraints(rank, len(shape), modes), center


@settings(max_examples=200)
@given(
    problems(),
    st.sampled_from(["few", "most", "slices", "ends"]),
    st.sampled_from([1e-3, 0.3, 3.0, 100.0]),
    st.booleans(),
    st.integers(0, 99),
)
def test_for_a_given_h_the_loss_never_rises(problem, pattern, h, weighted, seed):
    shape, constraints, center = problem
    X = with_pattern(2 + normal(*shape, seed=seed).cumsum(-1), pattern, seed)
    copies = np.arange(1, len(X) + 1) % 4 / 2 if weighted else None
    data = opened(X, constraints, center, copies)
    start = random_parameters(shape, constraints, center, h, seed)
    if 0 in constraints.orthogonal and em.matrix_mode(start, constraints) is None:
        latent = normal(len(X), constraints.rank, seed=seed)
        latent -= center * data.average(latent)
        start = em.with_orthogonal_latent(data, constraints, start, latent)

    def losses(parameters):
        while True:
            assert_feasible([np.eye(3), *parameters.factors], constraints.orthogonal)
            expectation = em.e_step(data, parameters)
            yield expectation.loss
            parameters = em.m_step(data, constraints, expectation)

    history = np.array([*islice(losses(start), 25)])
    assert np.all(np.diff(history) <= 1e-10 * history[:-1])
    assert history[-1] < history[0]


@pytest.mark.parametrize("seed", range(5))
def test_missed_visits_are_a_pattern_and_scattered_values_are_none(seed):
    X, constraints = normal(60, 30, 8), Constraints(2, 3, (1,))
    basis = random_parameters(X.shape, constraints, True, 1.0, 0)

    def pattern(X):
        data = opened(X, constraints, True)
        return NoiseRule.of(data, basis, np.zeros((60, 2)))[0].pattern

    assert pattern(hide(X, 0.3, seed)) == 0
    assert pattern(with_pattern(X, "slices", seed)) > 0.8
    assert pattern(X + hide(np.zeros((30, 8)), 0.1, seed)) > 0.9


def test_a_few_missed_visits_count_for_little_of_a_pattern():
    X, constraints = normal(60, 30, 40), Constraints(2, 3, (1,))
    X[np.arange(60), :, np.arange(60) % 40] = np.nan
    basis = random_parameters(X.shape, constraints, True, 1.0, 0)
    rule, _ = NoiseRule.of(opened(X, constraints, True), basis, np.zeros((60, 2)))
    assert 0 < rule.pattern < 0.05
