"""Each tuned constant of the fit earns its place: without it, some cost rises."""

import warnings
from functools import cache
from math import inf, prod

import numpy as np
import pytest
from sklearn.datasets import load_digits
from tensorly.datasets import load_indian_pines

from orthocp_sklearn import OrthogonalCP, orthogonal_cp
from orthocp_sklearn._fit import filling, gaps, model, moments, precision, run, stopping
from orthocp_sklearn._fit.accelerated import core, saddles, sketch, solver
from orthocp_sklearn._fit.paper import sweeps
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import factor_error

from ..helpers import hide, normal
from .test_convergence import decaying, w_tensor
from .test_core import Stored, pictures
from .test_streaming import DIGITS, feed

pines = cache(lambda: load_indian_pines().tensor.astype(float))
D = load_digits().images


def shortfall(X, rank, **options):
    """How far the default fit ends below one that is carried on from it."""
    first = OrthogonalCP(rank, **options).fit(X)
    onward = OrthogonalCP(rank, **options, init=(None, first.factors_), tol=1e-9).fit(X)
    return 1 - first.objective_history_[-1] / onward.objective_history_[-1]


def swept(X, rank, cost=lambda shape: 1, **options):
    """The number of sweeps of a fit, on cores too; or some cost of their shapes."""
    costs, sweep = [], sweeps.Problem.sweep

    def counting(self, *arguments):
        costs.append(cost(self.tensor.shape))
        return sweep(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweeps.Problem, "sweep", counting)
        OrthogonalCP(rank, **options).fit(X)
    return sum(costs)


def passes(X, rank, **options):
    OrthogonalCP(rank, **options).fit(data := Stored(X))
    return data.passes


def planted(shape, weights, t=2, noise=0.0):
    return make_orthogonal_cp(
        shape,
        len(weights),
        n_orthogonal=t,
        noise=noise,
        weights=weights,
        random_state=0,
    )


def recovery(shape, weights, noise=0.0, dtype=float, t=2):
    X, true = planted(shape, weights, t, noise)
    return factor_error(
        true, OrthogonalCP(len(weights), n_orthogonal=t).fit(X.astype(dtype))
    )


def n_warnings(X, rank, match=""):
    with warnings.catch_warnings(record=True, action="always") as log:
        OrthogonalCP(rank, max_iter=50).fit(X)
    return sum(match in str(entry.message) for entry in log)


def streamed_shortfall(size):
    whole = OrthogonalCP(6, orthogonal_modes=(1,), center=True)
    ours = np.sum(feed(whole, DIGITS, size).transform(DIGITS) ** 2)
    return 1 - ours / np.sum(whole.fit_transform(DIGITS) ** 2)


def below_the_maximum():
    return 2 / np.sqrt(3) - orthogonal_cp(w_tensor(2, 2, 2), 1).weights[0]


def weak_beside_an_offset():
    X = planted((40, 9, 8), [1, 1, 1], 1, 0.5)[0] + 600
    fit = orthogonal_cp(X, 3, n_orthogonal=1)
    free = orthogonal_cp(X, 3, n_orthogonal=1, init=fit, epsilon=0, tol=0, max_iter=200)
    return np.abs(fit.weights / free.weights - 1).max()


def unseen_left_out():
    """The share of the strongest left-out variance that the fit fails to see."""
    X = normal(200, 9) * [9, 5, 2, 2, 2, 1, 1, 1, 1]
    fitted = OrthogonalCP(1, center=True).fit(hide(X, 0.02))
    return 1 - fitted._model["left_out"] / X[:, 1].var()


def never_scores():
    return not np.isfinite(
        OrthogonalCP(center=True).fit(np.ones((5, 4))).score(np.ones((5, 4)))
    )


def singular_fills():
    X = planted((30, 6, 5), [2, 1])[0]
    new = np.full((1, 6, 5), np.nan)
    new[0, 0, 0] = 0.01
    fitted = OrthogonalCP(2).fit(X)
    try:
        return np.abs(fitted.transform(new)).max()
    except np.linalg.LinAlgError:
        return inf


HEIGHT = {"orthogonal_modes": (1,)}
SURPLUS = planted((12, 8, 7), [2, 1], 1)[0]
DRIFTING = {"n_orthogonal": 1, "init": "random", "random_state": 0, "solver": "als"}

# The constant, a value that switches it off, and the cost that then rises by a quarter.
CASES = [
    (solver, "DEFAULT_TOL", 0.1, lambda: shortfall(D[:300], 6, **HEIGHT)),
    (solver, "COARSE_TOL", 1e-7, lambda: passes(pines(), 5)),
    (run, "GAPS_TOL", 1e-7, lambda: passes(hide(D[:300], 0.3), 4, center=True)),
    (stopping, "_GROUP", 1, lambda: shortfall(D[:300], 6, **HEIGHT)),
    (
        stopping,
        "_STALLED_SWEEPS",
        10**6,
        lambda: swept(
            planted((20, 10, 8), [2, 1])[0].astype("f4"), 4, max_iter=300, **DRIFTING
        ),
    ),
    (
        stopping,
        "_LEAST_ERROR",
        1e-6,
        lambda: swept(SURPLUS.astype("f4"), 4, n_orthogonal=1),
    ),
    (sweeps, "_WEAK_SHARE", 1e-300, weak_beside_an_offset),
    (saddles, "_NUDGE", 1e-6, below_the_maximum),
    (saddles, "_TRIAL_SWEEPS", 0, below_the_maximum),
    (
        saddles,
        "_DRAWN_BACK",
        0,
        lambda: swept(planted((30, 9, 8), [2, 1], noise=0.1)[0], 2),
    ),
    (core, "_MIN_ENTRIES", 0, lambda: swept(D[:300], 6, lambda shape: shape[0] < 300)),
    (
        core,
        "_MIN_SAVING",
        0,
        lambda: swept(normal(60, 24, 24), 8, lambda shape: shape[0] < 60),
    ),
    (core, "_SHORT_AXIS", 0, lambda: passes(pictures(800, 12, 12), 2)),
    (core, "_CORE_TOL", 1, lambda: shortfall(D, 6, **HEIGHT)),
    (
        core,
        "_MOST_UNFORESEEN",
        inf,
        lambda: shortfall(normal(300, 40, 30), 4, n_orthogonal=1),
    ),
    (sketch, "_SMALL_BYTES", 0, lambda: swept(pictures(100, 40, 36), 3, prod)),
    (sketch, "_FEWEST_ROWS", 0, lambda: passes(pictures(300, 40, 36), 2)),
    (sketch, "_GRAM_RESOLUTION", -1, lambda: recovery((3000, 6, 5), [1, 1e-3, 1e-7])),
    (
        precision,
        "_SINGLE_ERROR",
        -1,
        lambda: recovery((300, 40, 30), [1, 0.1, 0.01], 1e-7),
    ),
    (
        precision,
        "_DOUBLE_WEAKEST",
        0,
        lambda: not n_warnings(decaying(1e8), 4, "resolve"),
    ),
    (
        precision,
        "_FLAT",
        0,
        lambda: not n_warnings(decaying(1e6).astype("f4"), 4, "resolve"),
    ),
    (
        precision,
        "_SURPLUS",
        0,
        lambda: n_warnings(SURPLUS + 1e-13 * normal(12, 8, 7), 4),
    ),
    (core, "MAX_CORE_SWEEPS", 1, lambda: passes(pines(), 5)),
    (
        solver,
        "_SAMPLES_PER_FEATURE",
        1,
        lambda: passes(pictures(16000, 14, 12), 4, center=True),
    ),
    (
        precision,
        "_SURPLUS_BESIDE_OFFSET",
        0,
        lambda: n_warnings(1 + 1e-13 * normal(12, 8, 7), 4),
    ),
    (gaps, "_N_PROBES", 1, unseen_left_out),
    (filling, "_LEAST_PENALTY", 0, singular_fills),
    (model, "_NOISE_FLOOR", 0, never_scores),
    (moments, "_ROWS_PER_COMPONENT", 1, lambda: streamed_shortfall(180)),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("module", "name", "off", "cost"), CASES, ids=[case[1] for case in CASES]
)
def test_switching_a_constant_off_costs_something(module, name, off, cost, monkeypatch):
    with_it = cost()
    monkeypatch.setattr(module, name, off)
    assert cost() > 1.25 * max(with_it, 0), with_it
