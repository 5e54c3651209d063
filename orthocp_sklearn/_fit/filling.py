"""The E step: the expected values of the gaps, and the variances that follow."""

from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np

from .._algebra.constraints import Constraints
from .._algebra.contractions import column_dots, khatri_rao_rows
from .._algebra.product import Product
from .._algebra.types import Array
from .._checks.weights import Weights, or_ones
from .._data.levels import Anchors
from .._data.protocol import Basis, Fills, SampleFit, Samples, Tensor
from .gaussian import Variances
from .sweeps import Point, Problem


@dataclass(frozen=True)
class Expectation:
    """X with its gaps filled from a model, and sums over its samples by weight."""

    tensor: Tensor
    coordinates: Array  # of the tensor's samples
    along: Array  # what doubt about the fills adds to the squares of each coordinate
    outside: float  # and to the squares outside the components, without the noise
    left_over: float  # the observed dimensions outside the components
    energy: float  # about the sum of squares of the fills, and of the levels there
    mass: float  # of the samples that have any entry
    observed: float  # the share of their entries


def expect(
    samples: Samples, anchors: Anchors, constraints: Constraints, basis: Basis
) -> Expectation:
    """Fill the gaps from `basis`."""
    table, rank = samples.measure(basis, _expectations), basis.rank
    Z, latent, n_observed = table[:, :rank], table[:, rank : 2 * rank], table[:, -1]
    copies = or_ones(samples.weights, len(Z)).copies
    # An empty sample says nothing, and is given no say.
    weights = Weights(copies * (n_observed > 0), 1.0)
    mass, counted = float(weights.copies.sum()), weights.copies > 0

    latent = np.where(counted[:, None], latent, 0) * basis.scale
    rows = khatri_rao_rows(basis.factors, anchors.features)
    noise = sqrt(basis.noise) * basis.scale
    bounds = anchors.bound(rows, basis.mean, latent, weights.copies / mass, noise)
    fills = Fills(latent, n_observed < basis.n_features, anchors, *bounds)
    tensor = samples.filled(constraints, basis, fills)
    if fills.bounded:  # so the expected projections are not quite the tensor's
        U = dict(enumerate(basis.factors, 1))
        Z = tensor.product(0, U).contract_others(0, U) * counted[:, None]
    else:
        Z = Z if basis.mean is None else Z - weights.total(Z) / copies.sum()
        Z = np.where(counted[:, None], Z, 0) * np.sqrt(copies)[:, None]

    *along, outside, in_gaps, left_over, n_entries = weights.total(table[:, 2 * rank :])
    observed = n_entries / (mass * basis.n_features)
    energy = in_gaps + (1 - observed) * tensor.squared_norm
    return Expectation(
        tensor, Z, np.array(along), outside, left_over, energy, mass, observed
    )


@dataclass(frozen=True)
class Filling:
    """An expectation, its model's factors as a point on it, and the next variances."""

    expected: Expectation
    point: Point
    variances: Variances

    @property
    def tensor(self) -> Tensor:
        return self.expected.tensor

    def basis(self) -> Basis:
        """Return the model that the filled data suggests, at the same factors."""
        return self.variances.about(self.point.factors[1:], self.tensor)


def first_basis(samples: Samples, tensor: Tensor, point: Point) -> Basis:
    """Guess a model from a point on the tensor whose gaps hold the features' levels."""
    mass = or_ones(samples.weights, samples.shape[0]).copies.sum()
    n_features = prod(samples.shape[1:])
    left_over = mass * max(n_features - len(point.weights), 1)
    noise = max(tensor.squared_norm - point.objective, 0) / left_over
    variances = Variances.of(point.weights**2 / mass, noise, n_features)
    return variances.about(point.factors[1:], tensor)


def fill(
    samples: Samples, anchors: Anchors, problem: Problem, basis: Basis, weights: Array
) -> Filling:
    """Fill the gaps from `basis`. `weights` are those that its factors last had."""
    constraints = problem.constraints
    expected = expect(samples, anchors, constraints, basis)
    tensor, Z, plenty = expected.tensor, expected.coordinates, expected.left_over
    unfitted = Point(weights, [Z, *basis.factors], Product(Z.T, (0,)))
    point = replace(problem, tensor=tensor).refit_samples(unfitted)
    # With axis 0 alone orthonormal, the columns of Z overlap, and the weights do not.
    squares = point.weights**2 if constraints.orthogonal == (0,) else column_dots(Z, Z)

    residual = max(tensor.squared_norm - squares.sum() + expected.outside, 0)
    # The fitted model takes degrees of freedom from the residual. Complete data has
    # plenty, and ignores that, so it is phased in with the share that is missing.
    taken = min(
        (1 - expected.observed) * _n_parameters(constraints, basis), 0.95 * plenty
    )
    # The fixed point is residual / (plenty - taken). This form cannot overshoot it.
    noise = (residual + taken * basis.noise) / plenty if plenty > 1e-6 else 0.0
    n_entries = expected.observed * expected.mass * basis.n_features
    noise = min(noise, tensor.squared_norm / n_entries)
    explained = (squares + expected.along) / expected.mass
    return Filling(expected, point, Variances.of(explained, noise, basis.n_features))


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
