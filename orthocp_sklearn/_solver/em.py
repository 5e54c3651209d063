"""One step of EM on the model that incomplete data is fitted by.

    x = mean + K s + noise,   s ~ N(prior_mean, diag(variances)),   noise ~ N(0, h I)

That is probabilistic PCA with our components. A centred model has a `mean`, and any
other a `prior_mean`. h is given, and the caller decides when to stop. The symbols are
those of "Fitting incomplete data" in docs/mathematics.md, and `latent` is its s.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.constraints import Constraints
from .._core.limits import DOUBLE
from .._core.linalg import column_dots, nearest_to_identity, safe_divide
from .._data.protocol import Basis, Observed, Posterior, Tensor
from .._model.imputation import ridge_system
from .als import extrapolate
from .incomplete import Incomplete

# No variance falls below this fraction of h, or EM would creep towards zero for ever.
# A higher floor rewards a weak component for moving to where values are missing.
LEAST_VARIANCE = 1 / 4


@dataclass(frozen=True)
class Parameters(Basis):
    """The model. All but the mean is in units of the scale."""

    # (R,): μ.
    prior_mean: Array
    # (R,): λ.
    variances: Array
    h: float
    # An orthonormal sample axis asks for scores with orthogonal columns. That ties the
    # samples together, so s is then a parameter too. Otherwise this is None.
    latent: Array | None = None


@dataclass(frozen=True)
class Expectation:
    """What the E-step finds. Sums are by weight, and rows of no weight are zero."""

    parameters: Parameters
    loss: float
    # (N, R): the mean of each s.
    latent: Array
    # (R, R): the sum of their covariances.
    covariance: Array
    # The sum of E[x], and then that of E[x s] for each component.
    sums: Tensor
    # (N, R): K' E[x].
    scores: Array
    # The squared error of those scores, over the observed entries.
    squared_error: float


def e_step(
    data: Incomplete, parameters: Parameters, mask_dtype: np.dtype[Any] = DOUBLE
) -> Expectation:
    """Make one pass, for the distribution of each s given its observed entries.

    `_posterior` finds that, and the data's own `Observed.expected_sums` adds it up.
    """
    given = () if parameters.latent is None else (parameters.latent,)
    infer = partial(_posterior, replace(parameters, latent=None))
    rows, covariance, sums = data.samples.expect(parameters, infer, mask_dtype, *given)
    latent, scores = np.hsplit(rows[:, :-2], 2)
    loss, squared_error = map(float, data.weights.total(rows[:, -2:]))
    return Expectation(
        parameters, loss, latent, covariance, sums, scores, squared_error
    )


def _posterior(
    parameters: Parameters, observed: Observed, latent: Array | None = None
) -> Posterior:
    """Return each sample's s and C, and a row of its s, scores, loss and squared error.

    The loss is -2 h times the log-density of the observed entries, less a constant.
    If `latent` is given, the posterior is held to that mean and to independent
    components. The same formula is then an upper bound on that loss.
    """
    h = parameters.h
    variances = parameters.variances
    prior_mean = parameters.prior_mean
    overlaps = observed.overlaps
    coupling = overlaps if latent is None else overlaps * np.eye(parameters.rank)
    root, system = ridge_system(coupling, variances, h)
    inverse = root[:, None] * np.linalg.inv(system) * root
    if latent is None:
        evidence = observed.products - overlaps @ prior_mean
        latent = prior_mean + _times(inverse, evidence)

    log_determinant = np.linalg.slogdet(system).logabsdet
    # This undoes the scaling of `system` by `root`.
    log_determinant += np.log1p(variances / h).sum()
    distances = np.sum((latent - prior_mean) ** 2 / variances, axis=1)
    losses = observed.errors(latent) + h * (distances + log_determinant)

    scores = observed.products + _times(parameters.gram() - overlaps, latent)
    errors = observed.errors(parameters.coefficients(scores))
    rows = np.column_stack([latent, scores, losses, errors])
    return Posterior(latent, h * inverse, rows)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def m_step(
    data: Incomplete, constraints: Constraints, expectation: Expectation
) -> Parameters:
    """Regress x on s, and return parameters whose loss is no higher.

    In the manual's symbols, `scatter` is A, `squares` is S and `slopes` is b.
    """
    old = expectation.parameters
    n_copies = data.n_copies
    least = LEAST_VARIANCE * old.h
    latent_mean = data.average(expectation.latent)
    deviations = (expectation.latent - latent_mean) * data.roots
    scatter = deviations.T @ deviations + expectation.covariance

    # With centring the regression has an intercept, and so s is centred too.
    centre = latent_mean if old.center else np.zeros(old.rank)
    # Row 0 of the sums is that of E[x], so T is the sum of E[x (s - centre)'].
    T = expectation.sums.product(1, {0: np.vstack([-centre, np.eye(old.rank)])})
    squares = np.diag(scatter) + n_copies * (latent_mean - centre) ** 2
    best_slopes = partial(_slopes, squares, np.diag(scatter), n_copies * old.h)

    U = dict(enumerate(old.factors, 1))
    slopes = best_slopes(column_dots(T.contract_others(1, U), U[1]))
    for mode in [mode for mode in constraints.order if mode in U]:
        V = T.contract_others(mode, U)
        U[mode] = constraints.nearest(mode, V * slopes)
        slopes = best_slopes(column_dots(V, U[mode]))

    # The components keep unit length, so the slopes go into the distribution of s.
    covariance = slopes[:, None] * scatter * slopes / n_copies
    new = replace(
        old,
        factors=[*U.values()],
        mean=None if old.mean is None else old.mean + mean_imputed(data, expectation),
        prior_mean=slopes * (latent_mean - centre),
        variances=np.maximum(np.diag(covariance), least),
    )
    if old.latent is not None:
        return _with_swept_latent(data, constraints, old, new, slopes)
    if matrix_mode(old, constraints) is None:
        return new
    variances, axes = np.linalg.eigh(covariance)
    order, turn = nearest_to_identity(axes)
    new = turned(new, constraints, turn)
    return replace(new, variances=np.maximum(variances[order], least))


def _slopes(
    squares: Array, own_scatter: Array, n_times_h: float, products: Array
) -> Array:
    """Return the best slope of each component, from S, diag(A), N h and c.

    That is the least-squares slope, unless it would take the variance below its floor.
    The variance then stays there, and the slope is the root of a quadratic.
    """
    total = squares + own_scatter / LEAST_VARIANCE
    root_of_discriminant = np.hypot(products, 2 * np.sqrt(total * n_times_h))
    at_floor = (products + root_of_discriminant) / (2 * total)
    return np.maximum(products / squares, at_floor)


def mean_imputed(data: Incomplete, expectation: Expectation) -> Array:
    """Return the mean of E[x] less the model's origin, flat and in the data's units."""
    first = np.eye(expectation.sums.shape[0], 1) / data.n_copies
    row = expectation.sums.pseudo_samples(first).dense(DOUBLE)
    return row.ravel() * expectation.parameters.scale


def _with_swept_latent(
    data: Incomplete,
    constraints: Constraints,
    old: Parameters,
    new: Parameters,
    slopes: Array,
) -> Parameters:
    """Sweep an orthonormal sample axis too, which takes another pass."""
    assert old.latent is not None
    imputed = data.samples.imputed(old, old.latent)
    Z = safe_divide(imputed.project(new.factors), data.roots)
    if new.center:
        Z -= data.average(Z)
    penalties = new.h / new.variances
    unconstrained = (Z + penalties * new.prior_mean) / (1 + penalties)
    lengths = np.linalg.norm(old.latent * data.roots, axis=0) * slopes
    weights = lengths * (1 + penalties)
    return with_orthogonal_latent(data, constraints, new, unconstrained, weights)


def with_orthogonal_latent(
    data: Incomplete,
    constraints: Constraints,
    parameters: Parameters,
    latent: Array,
    weights: Array | None = None,
) -> Parameters:
    """Take an s near `latent` whose columns are orthogonal, as a sweep would.

    The `weights` of the columns are by default their lengths.
    """
    Z = latent * data.roots
    weights = np.linalg.norm(Z, axis=0) if weights is None else weights
    factor = constraints.nearest(0, Z * weights)
    orthogonal = factor * column_dots(factor, Z)
    return replace(parameters, latent=safe_divide(orthogonal, data.roots))


def matrix_mode(basis: Basis, constraints: Constraints) -> int | None:
    """Return the orthonormal mode that holds all the features, if there is one.

    The components of such a matrix can turn freely within their span.
    """
    for mode, length in enumerate(basis.sample_shape, 1):
        if length == basis.n_features and mode in constraints.orthogonal:
            return mode
    return None


def turned(parameters: Parameters, constraints: Constraints, turn: Array) -> Parameters:
    """Multiply a matrix's K by an orthogonal matrix. The variances are left alone."""
    mode = matrix_mode(parameters, constraints)
    U = dict(enumerate(parameters.factors, 1))
    assert mode is not None
    # The other axes have length one, and so hold only a sign for each component.
    signs = prod(U[j][0] for j in U if j != mode)
    U[mode] = (U[mode] * signs) @ turn * signs
    return replace(
        parameters, factors=[*U.values()], prior_mean=parameters.prior_mean @ turn
    )


def extrapolated(
    data: Incomplete,
    constraints: Constraints,
    new: Parameters,
    old: Parameters,
    streak: int,
) -> Parameters:
    """Go on from `old` past `new`, and return to the constraints."""
    ahead = partial(extrapolate, streak=streak)
    pairs = enumerate(zip(new.factors, old.factors, strict=True), 1)
    factors = [constraints.nearest(mode, ahead(*pair)) for mode, pair in pairs]
    result = replace(
        new, factors=factors, prior_mean=ahead(new.prior_mean, old.prior_mean)
    )
    if new.mean is not None and old.mean is not None:
        result = replace(result, mean=ahead(new.mean, old.mean))
    if new.latent is not None and old.latent is not None:
        latent = ahead(new.latent, old.latent)
        result = with_orthogonal_latent(data, constraints, result, latent)
    return result
