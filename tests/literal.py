"""The mathematics written out slowly, a component at a time, without the package."""

import numpy as np
from scipy.linalg import polar


def unfold(A, mode):
    return np.moveaxis(A, mode, 0).reshape(A.shape[mode], -1)


def build(weights, factors):
    d = len(factors)
    operands = [x for j, U in enumerate(factors) for x in (U, [j, d])]
    return np.einsum(weights, [d], *operands, list(range(d)))


def gradient(A, factors, mode):
    d = A.ndim
    others = [x for j, U in enumerate(factors) if j != mode for x in (U, [j, d])]
    return np.einsum(A, list(range(d)), *others, [mode, d])


def weights_of(A, factors):
    return (gradient(A, factors, 0) * factors[0]).sum(axis=0)


def get_v_from_m(M, procedure):
    if procedure == "svd":
        return M @ np.linalg.svd(M, full_matrices=False)[2][0]
    row = M[np.argmax(np.linalg.norm(M, axis=1))]
    return M @ row / np.linalg.norm(row)


def start(A, R, t, procedure):
    """Algorithm 1, or the HOSVD start, with the last t modes orthonormal."""
    d = A.ndim
    U = [None] * d
    B = [A] * R
    for j in range(d - 1, d - t - 1, -1):
        if j == d - 1 or procedure == "hosvd":
            U[j] = np.linalg.svd(unfold(A, j), full_matrices=False)[0][:, :R]
        else:
            V = [get_v_from_m(unfold(b, j), procedure) if j else b for b in B]
            U[j] = polar(np.column_stack(V))[0]
        B = [b @ U[j][:, i] for i, b in enumerate(B)]
    if t < d:
        fits = [start(b, 1, d - t, "svd") for b in B]
        U[: d - t] = [np.hstack(columns) for columns in zip(*fits, strict=True)]
    return U


def sweep(A, U, t, epsilon=1e-8):
    U = list(U)
    w = weights_of(A, U)
    omega = w / np.linalg.norm(w)
    for j in range(A.ndim):
        W = gradient(A, U, j) @ np.diag(omega) + epsilon * np.linalg.norm(A) * U[j]
        U[j] = polar(W)[0] if j >= A.ndim - t else W / np.linalg.norm(W, axis=0)
    return U


def fit(X, R, modes, procedure, sweeps):
    """Return the history of G and the fitted tensor, by transposing X."""
    order = [j for j in range(X.ndim) if j not in modes] + sorted(modes)
    A = X.transpose(order)
    U = start(A, R, len(modes), procedure)
    history = [np.sum(weights_of(A, U) ** 2)]
    for _ in range(sweeps):
        U = sweep(A, U, len(modes))
        history.append(np.sum(weights_of(A, U) ** 2))
    return history, build(weights_of(A, U), U).transpose(np.argsort(order))
