"""The same constrained problem, posed to pymanopt."""

import time
from contextlib import suppress
from math import prod

import numpy as np
import pymanopt
from numpy.typing import NDArray
from pymanopt.manifolds import Oblique, Product, Stiefel
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from tensorly.tenalg import khatri_rao

OPTIMISERS = {
    "conjugate gradient": ConjugateGradient,
    "steepest descent": SteepestDescent,
    "trust regions": TrustRegions,
}


class Objective:
    """G and its analytic gradient, in one and two passes over X as our sweeps are."""

    def __init__(self, X: NDArray, split: int) -> None:
        self.shape, self.split = X.shape, split
        self.matrix = X.reshape(prod(X.shape[:split]), -1)
        self._at: list[NDArray] = []

    def value(self, U: list[NDArray]) -> float:
        if not (self._at and all(map(np.array_equal, U, self._at))):
            self._at = [factor.copy() for factor in U]
            self._left = khatri_rao(U[: self.split]).T
            self._rows = khatri_rao(U[self.split :]).T @ self.matrix.T
            self._weights = np.einsum("ri,ri->r", self._left, self._rows)
            self._gradient: list[NDArray] = []
        return float(self._weights @ self._weights)

    def gradient(self, U: list[NDArray]) -> list[NDArray]:
        self.value(U)
        if not self._gradient:
            modes, R = list(range(len(U))), len(U)  # R labels the component axis
            halves = modes[: self.split], modes[self.split :]
            products = self._rows, self._left @ self.matrix
            for half, product in zip(halves, products, strict=True):
                stack = product.reshape(-1, *(self.shape[j] for j in half))
                for j in half:
                    others = [x for k in half if k != j for x in (U[k], [k, R])]
                    V = np.einsum(stack, [R, *half], *others, [j, R])
                    self._gradient.append(2 * V * self._weights)
        return self._gradient


class _Done(Exception):
    """The target was reached, or the time is up."""


def climb(
    optimiser: str,
    objective: Objective,
    start: list[NDArray],
    modes: tuple[int, ...],
    target: float,
    budget: float,
) -> NDArray:
    """Return (seconds, G) at each point tried, until `target` or `budget` seconds."""
    manifold = Product(
        [(Stiefel if j in modes else Oblique)(*U.shape) for j, U in enumerate(start)]
    )
    trace: list[tuple[float, float]] = []
    began = time.perf_counter()

    @pymanopt.function.numpy(manifold)
    def cost(*U: NDArray) -> float:
        G = objective.value(list(U))
        trace.append((time.perf_counter() - began, G))
        if target <= G or trace[-1][0] > budget:
            raise _Done
        return -G / target

    @pymanopt.function.numpy(manifold)
    def gradient(*U: NDArray) -> list[NDArray]:
        return [-g / target for g in objective.gradient(list(U))]

    nearby = Objective(objective.matrix.reshape(objective.shape), objective.split)

    @pymanopt.function.numpy(manifold)
    def hessian(*arrays: NDArray) -> list[NDArray]:
        # A difference of analytic gradients takes fewer passes than the exact product.
        U, D = list(arrays[: len(start)]), arrays[len(start) :]
        step = 1e-7 / (np.sqrt(sum(np.vdot(d, d) for d in D)) or 1)
        ahead = nearby.gradient([u + step * d for u, d in zip(U, D, strict=True)])
        pairs = zip(objective.gradient(U), ahead, strict=True)
        return [(here - there) / (step * target) for here, there in pairs]

    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
    )
    solver = OPTIMISERS[optimiser](
        verbosity=0,
        max_time=budget,
        max_iterations=10**6,
        min_gradient_norm=1e-12,
        min_step_size=1e-14,
    )
    with suppress(_Done):
        solver.run(problem, initial_point=[U.copy() for U in start])
    return np.array(trace)
