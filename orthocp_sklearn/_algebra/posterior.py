"""What the observed entries of a sample say about the rest, under a Gaussian model.

A centred sample is K s plus noise. The noise has variance `noise` in every entry, and
s has the variances `explained - noise`, or 0 where that would be negative.
"""

from dataclasses import dataclass

import numpy as np

from .types import Array

_LEAST_NOISE_SHARE = 1e-13  # any less is lost in the rounding of an overlap


@dataclass(frozen=True)
class Posterior:
    """The distribution of s for each of n samples."""

    overlap: Array  # (n, R, R): K'K over the observed entries
    lost: Array  # (n, R, R): K'K over the others
    latent: Array  # (n, R): the mean of s. The gaps are expected to hold K times it
    coordinates: Array  # (n, R): K' times the sample, with its gaps so filled
    _root: Array  # (R,): the root of the share of each variance that is not noise
    _system: Array  # (n, R, R)
    _whitened: Array  # (n, R): latent / root
    _variances: Array
    _noise: float

    @classmethod
    def given(
        cls,
        products: Array,
        overlap: Array,
        lost: Array,
        explained: Array,
        noise: float,
    ) -> "Posterior":
        """Condition on samples whose observed entries have these products with K."""
        variances = np.maximum(explained, noise)
        share = np.maximum(noise / variances, _LEAST_NOISE_SHARE)
        root = np.sqrt(1 - share)
        # In this scaling the system is the identity for a complete sample.
        system = root[:, None] * overlap * root + np.diag(share)
        whitened = np.linalg.solve(system, (root * products)[:, :, None])[:, :, 0]
        latent = root * whitened
        coordinates = products + (lost @ latent[:, :, None])[:, :, 0]
        return cls(
            overlap, lost, latent, coordinates, root, system, whitened, variances, noise
        )

    def uncertainty(self) -> tuple[Array, Array]:
        """Return what the doubt about s adds to the expected squares of a sample.

        That is along each component, (n, R), and in total outside them, (n,). The
        first includes the noise in the gaps; the second does not.
        """
        rooted = self._root[:, None] * self.lost
        solved = self._noise * np.linalg.solve(self._system, rooted)
        along = np.einsum("nji,nji->ni", rooted, solved)
        outside = np.einsum("nii,i->n", solved, self._root) - along.sum(axis=1)
        return along + self._noise * np.einsum("nii->ni", self.lost), outside

    def penalty(self) -> Array:
        """Return the terms of -2 log-likelihood that are neither misfit nor noise."""
        log_volume = np.linalg.slogdet(self._system).logabsdet
        log_volume += np.log(self._variances / self._noise).sum()
        return log_volume + (self._whitened**2 / self._variances).sum(axis=1)
