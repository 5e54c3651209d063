"""A fitted `OrthogonalCP` as the rest of the package uses it."""

from dataclasses import dataclass
from typing import Any

from .._core.aliases import Array, Shape
from .._core.validation import check_like_training, check_power
from .._data import open_samples
from .._data.inputs import Input, recognise
from .._data.labels import aligned_with
from .._data.per_sample import weights_for
from .._data.protocol import Samples
from .model import Model


@dataclass(frozen=True)
class Fitted:
    """An estimator, with what it has learnt. `_saved.fitted_state` makes it."""

    estimator: Any
    model: Model
    # The shape of one sample as it was passed to fit.
    layout: Shape

    def open(
        self, data: Any, sample_weight: Any = None, allow_zero: bool = False
    ) -> tuple[Input, Samples]:
        """Align the user's data with what the fit saw, check it, and open it unread.

        With `allow_zero`, all the weights may be zero.
        """
        X = recognise(data)
        X.validate_names(self.estimator)
        X = aligned_with(self.estimator, X)
        samples = open_samples(X)
        shape = self.model.sample_shape
        name = type(self.estimator).__name__
        check_like_training(samples.shape, shape, self.layout, name, X.one_sample)
        weights = weights_for(X, sample_weight, allow_zero)
        return X, samples.reshaped(shape).weighted(weights)

    def divisors(self) -> Array:
        """Return what `whiten` divides each score by."""
        power = check_power(self.estimator.whiten, "whiten")
        return self.model.root_mean_squares() ** power
