"""The strongest thing that a model leaves out of incomplete data."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from .._core.aliases import Array
from .._core.complement import orthogonal_complement
from .._core.constraints import Constraints, unit_columns
from .._core.linalg import column_dots
from .._data.protocol import Basis, Tensor
from .incomplete import Incomplete

# The number of random rank-one probes of the features.
_N_PROBES = 10
# The rank-one fit is only a start, so it need not converge.
_RANK_ONE_SWEEPS = 5


@dataclass(frozen=True)
class LeftOut:
    """Pseudo-samples of the imputed data that hold most of what K leaves out of it."""

    basis: Basis
    # The pseudo-samples, of which the first is the mean. Their squares are per sample.
    rows: Tensor
    # The scores of the rows.
    scores: Array
    # The Gram matrix of the rows less their projections.
    gram: Array

    @classmethod
    def of(cls, data: Incomplete, basis: Basis, latent: Array) -> "LeftOut":
        """Make two passes over the data, with K times `latent` imputed."""
        imputed = data.samples.imputed(basis, latent)
        # A fixed seed keeps the fit deterministic.
        generator = np.random.default_rng(0)
        probes = [generator.standard_normal((n, _N_PROBES)) for n in basis.sample_shape]
        span = data.roots / sqrt(data.n_copies)
        for columns in latent * data.roots, imputed.project(probes):
            span = np.hstack([span, orthogonal_complement(span, columns)])
        rows = imputed.pseudo_samples(span / sqrt(data.n_copies))
        scores = rows.project(basis.factors)
        gram = rows.unfoldings(0, {}).outer_dot(np.eye(len(scores))[None])[0]
        return cls(basis, rows, scores, gram - basis.coefficients(scores) @ scores.T)

    def variance(self, about_means: bool = False) -> float:
        """Return the largest mean square along any direction."""
        gram = self.gram[1:, 1:] if about_means else self.gram
        return float(np.linalg.eigvalsh(gram).max(initial=0))

    def in_place_of(
        self, component: int, constraints: Constraints
    ) -> tuple[list[Array], float]:
        """Replace a component by a rank-one fit to the strongest direction.

        Return the factors, and the mean square that the new component finds.
        """
        strongest = np.linalg.eigh(self.gram).eigenvectors[:, -1:]
        row = self.rows.product(1, {0: strongest})
        explained = self.basis.coefficients(strongest.T @ self.scores).T
        U = dict(enumerate(self.basis.factors, 1))
        generator = np.random.default_rng(0)
        u = {mode: generator.standard_normal((len(U[mode]), 1)) for mode in U}
        for mode in [*U] * _RANK_ONE_SWEEPS:
            cosines = np.prod([U[j].T @ u[j] for j in U if j != mode], axis=0)
            v = row.contract_others(mode, u) - U[mode] @ (explained * cosines)
            if mode in constraints.orthogonal:
                others = np.delete(U[mode], component, axis=1)
                v -= others @ (others.T @ v)
            u[mode] = unit_columns(v)
        factors = []
        for mode, factor in U.items():
            factor = factor.copy()
            factor[:, [component]] = u[mode]
            factors.append(constraints.nearest(mode, factor))
        return factors, float(column_dots(v, v)[0])
