"""The Gaussian model behind `score`: N(mean, K diag(lam) K' + nu (I - K K'))."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.aliases import Array
from .._data.protocol import Observed, Samples, weights_of
from .imputation import ridge_system
from .model import Model


def score_samples(samples: Samples, model: Model) -> Array:
    """Return the log-likelihood of each sample's observed entries."""
    model = replace(model, mean=model.origin)
    return samples.measure(model, partial(_log_likelihood, model))


def mean_score(samples: Samples, model: Model) -> float:
    """Return the mean log-likelihood, by weight."""
    weights = weights_of(samples)
    return float(weights.total(score_samples(samples, model)) / weights.copies.sum())


def _log_likelihood(model: Model, observed: Observed) -> Array:
    """The arguments are in units of the scale, and the result in the data's own."""
    noise = model.noise
    variances = np.maximum(model.explained, model.noise)
    penalty = np.log(variances / noise).sum()
    if observed.complete:
        latent = whitened = observed.products
    else:
        root, system = ridge_system(observed.overlaps, variances - noise, noise)
        right = root * observed.products
        whitened = np.linalg.solve(system, right[..., None])[..., 0]
        latent = root * whitened
        penalty += np.linalg.slogdet(system).logabsdet
    penalty += (whitened**2 / variances).sum(axis=1) + observed.errors(latent) / noise
    n_observed = model.n_features - observed.n_missing
    constant = n_observed * (np.log(2 * np.pi * noise) + 2 * np.log(model.scale))
    return np.where(n_observed, -0.5 * (penalty + constant), 0.0)
