from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning

from orthocp_sklearn import OrthogonalCP, TileAxes, orthogonal_cp
from orthocp_sklearn._core import linalg
from orthocp_sklearn._core.constraints import Constraints
from orthocp_sklearn._data import as_tensor
from orthocp_sklearn._solver.als import Problem, with_momentum
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from .. import literal
from ..helpers import assert_feasible, mode_sets, normal

SOLVERS = ["als", "accelerated"]


# From the paper author's MATLAB code, run under Octave with exact SVDs.
@pytest.mark.parametrize(
    ("t", "init", "expected"),
    [
        (1, "svd", [278.1981599, 326.8818719]),
        (1, "max_row", [278.1981599, 326.8818719]),
        (2, "svd", [251.3325695, 308.7892585]),
        (2, "max_row", [224.6673552, 306.6874781]),
        (3, "svd", [245.4188956]),
        (3, "max_row", [212.2009731]),
    ],
)
def test_objective_matches_the_reference_values(t, init, expected):
    X = np.random.RandomState(11).standard_normal((20, 12, 9))
    model = OrthogonalCP(4, n_orthogonal=t, init=init, solver="als", tol=0, max_iter=10)
    history = model.fit(X).objective_history_
    assert_allclose(history[[0, 10]][: len(expected)], expected, rtol=1e-7)


@pytest.mark.parametrize("init", ["svd", "max_row", "hosvd"])
@pytest.mark.parametrize(
    "shape",
    [(7, 5), (4, 9), (6, 5, 4), (30, 3, 4), (3, 4, 20), (4, 5, 3, 6), (3, 4, 3, 5, 4)],
)
def test_fast_path_agrees_with_the_literal_algorithm(shape, init):
    X = normal(*shape)
    for modes in mode_sets(X.ndim):
        history, tensor = literal.fit(X, 3, modes, init, sweeps=3)
        result = orthogonal_cp(
            X, 3, orthogonal_modes=modes, init=init, solver="als", tol=0, max_iter=3
        )
        assert_allclose(result.objective_history, history, rtol=1e-9)
        assert_allclose(
            literal.build(result.weights, result.factors), tensor, atol=1e-7
        )


def test_epsilon_is_relative_to_the_norm():
    X = 100 * normal(6, 5, 4)
    factors = literal.sweep(X, literal.start(X, 3, 2, "svd"), 2, epsilon=0.5)
    result = orthogonal_cp(X, 3, n_orthogonal=2, epsilon=0.5, tol=0, max_iter=1)
    assert factor_error(factors, result) < 1e-10


@pytest.mark.parametrize("shape", [(6, 5, 4), (4, 5, 3, 6), (3, 4, 3, 5, 4)])
def test_a_plain_sweep_makes_two_passes_in_any_order(shape, monkeypatch):
    X, passes, multiply = normal(*shape), [], linalg.mode_stack

    def counting(matrix, *arguments):
        passes.append(np.shares_memory(matrix, X))
        return multiply(matrix, *arguments)

    monkeypatch.setattr(linalg, "mode_stack", counting)
    for modes in mode_sets(X.ndim):
        counts = []
        for sweeps in (1, 6):
            passes.clear()
            orthogonal_cp(
                X, 2, orthogonal_modes=modes, solver="als", tol=0, max_iter=sweeps
            )
            counts.append(sum(passes))
        assert counts[1] - counts[0] == 10


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("max_iter", [0, 1, 2000])
@pytest.mark.parametrize("t", [1, 2, 3])
def test_constraints_hold_and_g_never_falls(t, max_iter, solver):
    X = np.random.default_rng(0).random((20, 10, 8))
    tol = 0 if max_iter == 1 else None
    model = OrthogonalCP(3, n_orthogonal=t, solver=solver, tol=tol, max_iter=max_iter)
    history = model.fit(X).objective_history_
    assert_feasible(model.factors_, range(3 - t, 3))
    assert np.all(np.diff(history) >= -1e-14 * history[-1])
    assert len(history) == model.n_iter_ + 1
    assert model.converged_ == (max_iter == 2000)
    assert_allclose(model.weights_, literal.weights_of(X, model.factors_))


def test_plain_solver_stops_by_the_papers_rule():
    X = normal(8, 7, 6)
    U, sweeps, change = literal.start(X, 3, 2, "svd"), 0, np.inf
    while change > 1e-5:
        old, U, sweeps = U, literal.sweep(X, U, 2), sweeps + 1
        norm = np.linalg.norm
        change = sum(norm(a - b) / norm(b) for a, b in zip(U, old, strict=True))
    assert orthogonal_cp(X, 3, n_orthogonal=2, solver="als").n_iter == sweeps


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_tol_runs_every_sweep(solver):
    assert orthogonal_cp(np.eye(4), 2, solver=solver, tol=0, max_iter=7).n_iter == 7


@pytest.mark.parametrize("solver", SOLVERS)
def test_warning_says_how_far_the_fit_got(solver):
    with pytest.warns(
        ConvergenceWarning, match=r"max_iter=2 .* explains \d+\.\d+%"
    ) as log:
        model = OrthogonalCP(3, solver=solver, max_iter=2).fit(normal(20, 10, 8))
    assert not model.converged_
    assert log[0].filename == __file__


@pytest.mark.parametrize("rough", [False, True])
def test_momentum_saves_sweeps_on_real_images(rough):
    tiles = TileAxes((2, 2)).transform(load_digits().images[:600])
    X = (tiles - tiles.mean(axis=0)).astype("f4" if rough else "f8")
    problem = Problem(as_tensor(X), Constraints(8, 3, (1,), rough), 4e-6, np.sum(X**2))
    plain = start = problem.start("svd", None)
    for _ in range(120):
        plain = problem.sweep(plain.factors)
    *_, fast = islice(with_momentum(problem, start), 22 if rough else 40)
    assert fast.objective > plain.objective


@pytest.mark.parametrize(
    ("t", "noise", "dtype"),
    [
        (1, 1e-3, float),
        (2, 1e-3, float),
        (3, 1e-2, float),
        (1, 0, float),
        (2, 1e-3, "f4"),
    ],
)
def test_default_solver_recovers_weak_components_as_plain_sweeps_do(t, noise, dtype):
    errors = {solver: [] for solver in SOLVERS}
    for seed in range(10):
        X, true = make_orthogonal_cp(
            (30, 20, 20),
            5,
            n_orthogonal=t,
            noise=noise,
            weights=np.geomspace(1, 2e-3, 5),
            random_state=seed,
        )
        for solver in SOLVERS:
            result = orthogonal_cp(X.astype(dtype), 5, n_orthogonal=t, solver=solver)
            errors[solver].append(factor_error(true, result))
    assert np.mean(errors["accelerated"]) < 1.05 * np.mean(errors["als"]) + 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("t", [1, 2, 3])
@pytest.mark.parametrize("true_rank", [0, 1, 2])
def test_surplus_components_vanish_promptly(true_rank, t, dtype, solver):
    X = np.full((12, 8, 7), true_rank)
    if true_rank == 2:
        X, _ = make_orthogonal_cp(
            X.shape, 2, n_orthogonal=t, weights=[2, 1], random_state=0
        )
    X = X.astype(dtype)
    model = OrthogonalCP(4, n_orthogonal=t, solver=solver).fit(X)
    assert_feasible(model.factors_, model.orthogonal_modes_, 20 * np.finfo(dtype).eps)
    assert model.converged_
    assert model.n_iter_ <= 15
    assert np.all(model.weights_[true_rank:] <= 1e-5 * model.weights_[0])
    assert np.isfinite(model.score(X))
    assert np.isfinite(model.explained_variance_ratio_).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_fit_stops_though_rounding_keeps_moving_it(solver):
    for seed in range(6):
        X, _ = make_orthogonal_cp((20, 10, 8), 2, n_orthogonal=2, random_state=seed)
        options = {"init": "random", "solver": solver, "random_state": 0}
        assert orthogonal_cp(X.astype("f4"), 4, n_orthogonal=1, **options).converged


def test_a_matrix_needs_one_sweep():
    assert orthogonal_cp(normal(9, 7), 3).n_iter == 1


def test_progress_bar_goes_to_stderr_only_when_asked(capsys):
    orthogonal_cp(normal(6, 5, 4), 2)
    assert capsys.readouterr() == ("", "")
    orthogonal_cp(normal(6, 5, 4), 2, verbose=1, tol=0, max_iter=3)
    out, err = capsys.readouterr()
    assert out == ""
    assert "3/3" in err
