import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from orthocp_sklearn import orthogonal_cp
from orthocp_sklearn._solver import spectral
from orthocp_sklearn.bounds import guaranteed_ratio, upper_bound

from . import literal
from .helpers import hide, normal


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 5), min_size=2, max_size=4))
    modes = tuple(sorted(draw(st.sets(st.integers(0, len(shape) - 1), min_size=1))))
    X = normal(*shape, seed=draw(st.integers(0, 99))) ** draw(
        st.sampled_from([1, 2, 5])
    )
    return X, draw(st.integers(1, min(shape[mode] for mode in modes))), modes


def leading_energy(X, rank, mode):
    return np.sum(np.linalg.svdvals(literal.unfold(X, mode))[:rank] ** 2)


def start_objective(X, rank, modes, init, seed=0):
    options = {"init": init, "max_iter": 0, "random_state": seed}
    return orthogonal_cp(X, rank, orthogonal_modes=modes, **options).objective_history[
        0
    ]


@given(problems())
def test_no_fit_exceeds_the_upper_bound(problem):
    X, rank, modes = problem
    bound = upper_bound(X, rank, modes)
    assert bound == pytest.approx(min(leading_energy(X, rank, mode) for mode in modes))
    fit = orthogonal_cp(X, rank, orthogonal_modes=modes, tol=0, max_iter=20)
    assert fit.objective_history.max() <= bound * (1 + 1e-12)


@given(problems(), st.sampled_from(["svd", "max_row"]))
def test_deterministic_starts_meet_the_theorem(problem, init):
    X, rank, modes = problem
    promised = guaranteed_ratio(X.shape, rank, modes, init)
    promised *= leading_energy(X, rank, modes[-1])
    assert start_objective(X, rank, modes, init) >= promised * (1 - 1e-12)


@settings(max_examples=30)
@given(problems(), st.sampled_from(["random_row", "random_projection"]))
def test_randomised_starts_meet_the_theorem_in_expectation(problem, init):
    X, rank, modes = problem
    promised = guaranteed_ratio(X.shape, rank, modes, init)
    promised *= leading_energy(X, rank, modes[-1])
    draws = [start_objective(X, rank, modes, init, seed) for seed in range(60)]
    assert np.mean(draws) + 3 * np.std(draws) / np.sqrt(60) >= promised * (1 - 1e-12)


@pytest.mark.parametrize(
    ("modes", "init", "denominator"),
    [
        ((0, 1, 2, 3), "svd", 2**3 * 4 * 5),  # the paper's t = d
        ((1, 2, 3), "max_row", 2**2 * 4 * 5),
        ((2, 3), "random_row", 2 * 5 * 3),
        ((3,), "hosvd", 3 * 5),
        ((0, 2), "svd", 2 * 3 * 4),
        ((1, 2, 3), "random_projection", 2**2 * 3 * 12),
    ],
)
def test_ratio_matches_cases_worked_out_from_the_theorem(modes, init, denominator):
    assert guaranteed_ratio((3, 4, 5, 6), 2, modes, init) == 1 / denominator


def test_upper_bound_can_centre():
    X = 5 + normal(9, 6, 5)
    expected = upper_bound(X - X.mean(axis=0), 3, (1, 2))
    assert upper_bound(X, 3, (1, 2), center=True) == pytest.approx(expected)


def test_what_is_not_proven_is_refused():
    for init in ("random", "hosvd"):
        with pytest.raises(ValueError, match="No ratio is proven"):
            guaranteed_ratio((5, 5, 5), 2, (1, 2), init)
    with pytest.raises(ValueError, match="missing entries"):
        upper_bound(hide(normal(5, 5, 5), 0.2), 2)


def test_upper_bound_holds_where_the_singular_values_crowd_together():
    n = 2100
    X = sparse.diags_array([np.ones(n), np.ones(n - 1)], offsets=[0, 1])
    optimum = np.sum(4 * np.cos(np.array([1, 2]) * np.pi / (2 * n + 1)) ** 2)
    assert optimum - 1e-12 <= upper_bound(X, 2) < optimum + 1e-9


def test_upper_bound_falls_back_on_the_norm_rather_than_fall_short(monkeypatch):
    monkeypatch.setattr(spectral, "_GRAM_ENTRIES", 0)
    monkeypatch.setattr(spectral, "_MAX_STEPS", 3)
    monkeypatch.setattr(spectral, "_MOST_DECOMPOSED", 10)
    X = normal(90, 80)
    assert upper_bound(X, 2) == pytest.approx(np.sum(X**2))


def test_upper_bound_of_float32_is_not_cut_short_by_rounding():
    X = (normal(100, 30) + 1e3).astype("f4")
    assert upper_bound(X, 4) == pytest.approx(
        leading_energy(X.astype(float), 4, 0), rel=1e-13
    )
