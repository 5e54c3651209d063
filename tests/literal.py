"""The mathematics written out slowly, a component at a time, without the package."""

import numpy as np
from scipy.linalg import polar
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal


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


def components(factors):
    """K, with a column for each component."""
    picks = np.eye(factors[0].shape[1])
    return np.column_stack([build(pick, factors).ravel() for pick in picks])


def gaussian(factors, mean, prior_mean, variances, h):
    """The mean and the covariance of (x, s), where x = mean + K s + e."""
    K, prior = components(factors), np.diag(variances)
    covariance = np.block(
        [[K @ prior @ K.T + h * np.eye(len(K)), K @ prior], [prior @ K.T, prior]]
    )
    return np.r_[mean + K @ prior_mean, prior_mean], covariance


def loss(X, copies, **model):
    """-2 h times the log-density of the observed entries, less its constant."""
    (centre, covariance), total = gaussian(**model), 0
    for x, weight in zip(X.reshape(len(X), -1), copies, strict=True):
        seen = np.flatnonzero(~np.isnan(x))
        density = multivariate_normal(centre[seen], covariance[np.ix_(seen, seen)])
        constant = len(seen) * np.log(2 * np.pi * model["h"])
        total += weight * (-2 * density.logpdf(x[seen]) - constant)
    return model["h"] * total


def posterior_moments(X, copies, **model):
    """The mean over the samples of E[(x, s)], and that of E[(x, s)(x, s)']."""
    (centre, covariance), firsts, seconds = gaussian(**model), [], []
    for x in X.reshape(len(X), -1):
        seen = np.flatnonzero(~np.isnan(x))
        gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        first = centre + gain @ (x[seen] - centre[seen])
        firsts.append(first)
        seconds.append(covariance - gain @ covariance[seen] + np.outer(first, first))
    return (np.average(moments, 0, copies) for moments in (firsts, seconds))


def em_step(X, copies, modes, center, floor, **model):
    """Return the next model. No variance may be under `floor`."""
    first, second = posterior_moments(X, copies, **model)
    U, h, F = list(model["factors"]), model["h"], X[0].size
    R = U[0].shape[1]
    scatter = (second - np.outer(first, first))[F:, F:]
    moments = second - center * np.outer(first, first)
    T, S = moments[:F, F:], np.diag(moments)[F:]

    def slopes():
        """Minimise the expected loss of (x, s), with the best variance for each."""

        def expected_loss(slope, product, r):
            variance = max(scatter[r, r], floor / slope**2)
            misfit = slope**2 * S[r] - 2 * slope * product
            return misfit / h + np.log(variance) + scatter[r, r] / variance

        products = enumerate(np.sum(components(U) * T, axis=0))
        options = {"bounds": (1e-6, 100), "options": {"xatol": 1e-12}}
        best = (
            minimize_scalar(expected_loss, args=(t, r), **options) for r, t in products
        )
        return np.array([result.x for result in best])

    for j in sorted(range(1, X.ndim), key=lambda j: j in modes):
        V = gradient(T.T.reshape(R, *X.shape[1:]), [np.eye(R), *U], j) * slopes()
        U[j - 1] = polar(V)[0] if j in modes else V / np.linalg.norm(V, axis=0)
    gains = slopes()
    covariance = scatter * np.outer(gains, gains)
    prior_mean = np.zeros(R) if center else gains * first[F:]
    variances = np.diag(covariance)
    if X.ndim == 2:
        variances, axes = np.linalg.eigh(covariance)
        U, prior_mean = [U[0] @ axes], prior_mean @ axes
    return {
        "factors": U,
        "mean": center * first[:F],
        "prior_mean": prior_mean,
        "variances": np.maximum(variances, floor),
        "h": h,
    }
