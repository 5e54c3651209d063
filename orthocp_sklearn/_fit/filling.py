"""The E step: the expected values of the gaps, and the variances that follow."""

from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np

from .._algebra.constraints import Constraints
from .._algebra.contractions import column_dots, khatri_rao_rows
from .._algebra.product import Product
from .._algebra.types import Array
from .._data.levels import Anchors
from .._data.protocol import Basis, Fills, SampleFit, Samples, Tensor
from .gaussian import Variances
from .sweeps import Point, Problem


@dataclass(frozen=True)
class Filling:
    """X with its gaps filled from a model, and that model's factors on it."""

    tensor: Tensor
    point: Point
    variances: Variances  # the next estimate
    observed: float  # the share of the entries, in the samples that have any
    energy: float  # about the sum of squares of the fills, and of the levels there

    def basis(self) -> Basis:
        """Return the model that the filled data suggests, at the same factors."""
        tensor, variances = self.tensor, self.variances
        return Basis(
            self.point.factors[1:],
            tensor.mean,
            tensor.small_mean,
            tensor.scale,
            variances.explained,
            variances.noise,
        )


def first_basis(samples: Samples, tensor: Tensor, point: Point) -> Basis:
    """Guess a model from a point on the tensor whose gaps hold the features' levels.

    Those fills have no variance, so the noise comes out too low, by less than the
    unsettled factors make it too high.
    """
    n_samples, n_features = samples.shape[0], prod(samples.shape[1:])
    left_over = n_samples * max(n_features - len(point.weights), 1)
    noise = max(tensor.squared_norm - point.objective, 0) / left_over
    variances = Variances.of(point.weights**2 / n_samples, noise, n_features)
    return Filling(tensor, point, variances, 1.0, 0.0).basis()


def fill(
    samples: Samples, anchors: Anchors, problem: Problem, basis: Basis, weights: Array
) -> Filling:
    """Fill the gaps from `basis`. `weights` are those that its factors last had."""
    constraints, rank, n_features = problem.constraints, basis.rank, basis.n_features
    table = samples.measure(basis, _expectations)
    Z, latent, along = np.split(table[:, : 3 * rank], 3, axis=1)
    outside, in_gaps, left_over, n_observed = table[:, 3 * rank :].T
    seen = n_observed > 0  # an empty sample says nothing, and is given no say

    latent, rows = (
        latent * basis.scale,
        khatri_rao_rows(basis.factors, anchors.features),
    )
    bounds = anchors.bound(
        rows, basis.mean, latent[seen], sqrt(basis.noise) * basis.scale
    )
    fills = Fills(latent, n_observed < n_features, anchors, *bounds)
    tensor = samples.filled(constraints, basis, fills)
    if fills.bounded:  # so the expected projections are not quite the tensor's
        U = dict(enumerate(basis.factors, 1))
        Z = tensor.product(0, U).contract_others(0, U)
    elif basis.mean is not None:
        Z = Z - Z.mean(axis=0)
    Z = Z * seen[:, None]
    unfitted = Point(weights, [Z, *basis.factors], Product(Z.T, (0,)))
    point = replace(problem, tensor=tensor).refit_samples(unfitted)
    # With axis 0 alone orthonormal, the columns of Z overlap, and the weights do not.
    squares = point.weights**2 if constraints.orthogonal == (0,) else column_dots(Z, Z)

    n_seen = np.count_nonzero(seen)
    observed = n_observed.sum() / (n_seen * n_features)
    residual = max(tensor.squared_norm - squares.sum() + outside[seen].sum(), 0)
    # The fitted model takes degrees of freedom from the residual. Complete data has
    # plenty, and ignores that, so it is phased in with the share that is missing.
    plenty = left_over[seen].sum()
    free = max(plenty - (1 - observed) * _n_parameters(constraints, basis), plenty / 20)
    # The same fixed point as residual / free, but the iteration cannot overshoot.
    noise = (
        (residual + (plenty - free) * basis.noise) / plenty if plenty > 1e-6 else 0.0
    )
    noise = min(noise, tensor.squared_norm / n_observed.sum())
    energy = in_gaps.sum() + (1 - observed) * tensor.squared_norm
    explained = (squares + along[seen].sum(axis=0)) / n_seen
    return Filling(
        tensor, point, Variances.of(explained, noise, n_features), observed, energy
    )


def _expectations(fit: SampleFit) -> Array:
    Z, posterior = fit.coordinates, fit.posterior
    if posterior:
        latent, (along, outside) = posterior.latent, posterior.uncertainty()
        inside = np.einsum("nii->n", posterior.overlap)
        in_gaps = np.einsum("ni,nij,nj->n", latent, posterior.lost, latent)
    else:
        latent, along, inside = Z, 0 * Z, Z.shape[1]
        outside = in_gaps = np.zeros(len(Z))
    counts = fit.n_observed - inside, fit.n_observed
    return np.column_stack([Z, latent, along, outside, in_gaps, *counts])


def _n_parameters(constraints: Constraints, basis: Basis) -> float:
    rank, n_orthogonal = basis.rank, len(set(constraints.orthogonal) - {0})
    directions = rank * sum(length - 1 for length in basis.sample_shape)
    mean = 0 if basis.mean is None else basis.n_features
    return directions - n_orthogonal * rank * (rank - 1) / 2 + mean
