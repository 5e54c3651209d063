"""Incomplete samples: what was observed of them, and their features' means."""

from dataclasses import replace
from math import prod

import numpy as np

from .._core.aliases import Array
from .._core.validation import Weights
from .._data.protocol import Samples, Summary, weights_of
from .._model.imputation import with_neighbours
from .._model.model import Model
from .._model.moments import n_parameters


def without_empty(samples: Samples, summary: Summary) -> tuple[Samples, Summary] | None:
    """Give wholly missing samples no weight. Return None if no others are left."""
    empty = summary.n_missing == prod(samples.shape[1:])
    weights = weights_of(samples)
    if not weights.copies[~empty].any():
        return None
    if not empty.any():
        return samples, summary
    samples = samples.weighted(Weights(weights.copies * ~empty, weights.unit))
    return samples, replace(summary, n_missing=summary.n_missing * ~empty)


def require_observed(samples: Samples, summary: Summary) -> tuple[Samples, Summary]:
    """Leave out wholly missing samples, and raise if there are no others."""
    if (kept := without_empty(samples, summary)) is None:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
        )
    return kept


class Incomplete:
    """Incomplete samples, with the counts and the means of what was observed."""

    def __init__(self, samples: Samples, summary: Summary) -> None:
        self.samples = samples
        self._summary = summary
        self.weights = weights_of(samples)
        self.n_copies = self.weights.copies.sum()
        n_features = prod(samples.shape[1:])
        n_missing = self.weights.total(summary.n_missing)
        # The fraction of all the entries that is missing.
        self.missing_fraction = n_missing / self.n_copies / n_features
        # For each feature, the fraction of the samples that have it.
        self.observed = summary.counts / self.n_copies
        # Sparse samples may be too large to have means.
        self.means = None
        self.n_means = 0
        if summary.means is not None:
            known = np.asarray(summary.counts) > 0
            self.means = with_neighbours(summary.means, known, samples.shape[1:])
            self.n_means = int(np.count_nonzero(known))
        # A column of the roots of the copies. The rows of the fitted tensor carry them.
        self.roots = np.sqrt(self.weights.copies)[:, None]
        # The observed entries, less those that the means use up.
        self.n_free = self.n_copies * n_features - n_missing - self.n_means

    def first_imputed(self, center: bool) -> Array | None:
        """Return what to impute for each feature before there is a model."""
        if center or self.means is None:
            return self.means
        squares = self._by_count(self.means)
        noise = (self._summary.squared_norm - squares) / max(self.n_free, 1)
        return self.means * self._james_stein(noise, self.means)

    def average(self, rows: Array) -> Array:
        """Return the mean over the samples, by weight."""
        return self.weights.total(rows) / self.n_copies

    def with_means(self, model: Model, means: Array | None, scores: Array) -> Model:
        """Impute about the feature `means`, or if there are none about K `scores`.

        Without centring, the components have to fit the means too, and would fit their
        sampling error. So what they leave of the means is shrunk.
        """
        if model.center or means is None:
            prior_mean = 0 * scores if model.center else scores
            return replace(model, mean=means, prior_mean=prior_mean)
        fitted = np.linalg.lstsq(model.gram(), model.project(means))[0]
        modelled = model.expand(fitted)
        # A feature never observed takes the model's mean, as that becomes exact.
        trust = model.variances.max() / (model.variances.max() + model.left_out or 1)
        means = np.where(self.observed, means, means + trust * (modelled - means))
        noise = model.chance / n_parameters(model.sample_shape, self.n_copies)
        fraction = self._james_stein(noise, means - modelled)
        prior_mean = (1 - fraction) * fitted / model.scale
        return replace(model, mean=fraction * means, prior_mean=prior_mean)

    def _by_count(self, means: Array) -> float:
        return float(np.sum(self._summary.counts * (means / self._summary.scale) ** 2))

    def _james_stein(self, noise: float, means: Array) -> float:
        """Return the fraction of the means that is not noise, to shrink them by."""
        squares = self._by_count(means)
        if not squares:
            return 0.0
        return float(np.clip(1 - self.n_means * noise / squares, 0, 1))
