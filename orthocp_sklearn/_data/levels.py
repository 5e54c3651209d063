"""The level of each feature, including those that no sample has observed."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any

import numpy as np

from .._algebra.types import Array


def feature_levels(sums: Array, counts: Array) -> Array:
    """Return each feature's mean, or its neighbours' level if it was never observed.

    The arrays have the shape of a sample. Neighbours along long axes count for more,
    since a short axis tends to hold channels rather than places.
    """
    known = counts > 0
    levels = sums / np.where(known, counts, 1)
    while not known.all():
        total, weight = np.zeros((2, *levels.shape))
        for axis, length in enumerate(levels.shape):
            before = (slice(None),) * axis
            low, high = (*before, slice(None, -1)), (*before, slice(1, None))
            for here, there in (low, high), (high, low):
                total[here] += length * levels[there]
                weight[here] += length * known[there]
        reached = ~known & (weight > 0)
        levels[reached] = total[reached] / weight[reached]
        known |= reached
    return levels


@dataclass(frozen=True)
class Anchors:
    """Bounds on the fills of the features that are rarely or never observed.

    Little data holds the components in place there. Left alone, they grow wherever that
    helps them to be orthogonal, and to fit the other features.
    """

    features: Array  # flat indices, ascending
    levels: Array
    spreads: Array  # the standard deviation of the observed entries of each
    dead: Array  # a flag for those never observed, whose values are their neighbours'
    slack: float  # the largest step in level between two neighbours

    @classmethod
    def find(
        cls, levels: Array, counts: Array, deviations: Callable[[], Array]
    ) -> "Anchors":
        """Take what `feature_levels` was given and gave.

        `deviations` returns each feature's root sum of squares about its level.
        """
        counts = np.broadcast_to(counts, levels.shape)
        most = counts.max()  # gaps that fall at random leave no feature so far below
        features = np.flatnonzero(2 * counts <= max(most - 3 * sqrt(most), 0))
        if not len(features):
            return NO_ANCHORS
        freedom = np.maximum(counts - 1, 0)
        spreads = deviations() * np.sqrt(freedom)
        spreads = (
            feature_levels(spreads, freedom)
            if freedom.any()
            else np.full(levels.shape, inf)
        )
        steps = (np.abs(np.diff(levels, axis=axis)) for axis in range(levels.ndim))
        slack = max(step.max(initial=0) for step in steps)
        dead = counts.ravel()[features] == 0
        return cls(
            features, levels.ravel()[features], spreads.ravel()[features], dead, slack
        )

    def bound(
        self,
        components: Array,
        mean: Array | None,
        latent: Array,
        shares: Array,
        noise: float,
    ) -> tuple[Array, Array]:
        """Return the gain and the shift to apply to K s at each feature.

        `components` are the rows of K there, `shares` are the samples' weights and sum
        to one, and `noise` is a standard deviation.

        A spread above the observed one is cut, but by less as the noise vanishes: an
        exact model is better evidence than a few observations.
        """
        typical = shares @ latent
        root: Any = np.linalg.qr(
            (latent - typical) * np.sqrt(shares)[:, None], mode="r"
        )
        found, spreads = (
            components @ typical,
            np.hypot.reduce(components @ root.T, axis=1, initial=0),
        )
        excess = np.maximum(spreads - self.spreads, 0)
        cut = np.minimum(excess, 6 * noise * (noise / np.maximum(self.spreads, noise)))
        gains = 1 - np.divide(cut, spreads, out=np.zeros_like(cut), where=cut > 0)
        if mean is None:  # the model predicts the level itself, and gets some slack
            wanted = np.clip(found, self.levels - self.slack, self.levels + self.slack)
        else:
            wanted = self.levels - mean[self.features]
        return gains, np.where(self.dead, wanted, found) - gains * found


NO_ANCHORS = Anchors(np.empty(0, int), np.empty(0), np.empty(0), np.empty(0, bool), 0.0)
