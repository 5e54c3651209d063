"""Fitting a model or a Pipeline again, so that its components can be compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ._core.aliases import Array
from ._data.inputs import recognise
from ._data.labels import aligned_with
from ._estimator import OrthogonalCP
from ._pipelines import open_against, split_pipeline
from ._steps.base import Step

# The shape of a step's samples, and their features' names.
Features = tuple[Any, ...]


@dataclass(frozen=True)
class Refit:
    """A fitted model, to fit to other samples in the same way."""

    model: OrthogonalCP
    # The fitted steps before the model.
    earlier: list[Any]
    # The features that each of those steps gave.
    features: list[Features]

    @classmethod
    def of(cls, fitted: Any, X: Any) -> "Refit":
        """Start from a fitted model or Pipeline. X must suit it, and is checked."""
        model, earlier = split_pipeline(fitted)
        features = []
        for step in earlier:
            X = step.transform(X)
            features.append(_features(step, X))
        open_against(model, X)
        return cls(model, earlier, features)

    @classmethod
    def afresh(cls, unfitted: Any, X: Any, weights: Array | None) -> "Refit":
        """Start from a clone of a model or Pipeline that is fitted to X."""
        model, earlier = split_pipeline(unfitted, fitted=False)
        earlier = list(map(clone, earlier))
        features = []
        for step in earlier:
            X = _fit_transform(step, X, weights)
            features.append(_features(step, X))
        model = clone(model).fit(X, **_weights_for(model, weights))
        return cls(model, earlier, features)

    @property
    def original(self) -> list[Array]:
        """The fitted model's feature factors."""
        return self.model.factors_[1:]

    def factors(self, X: Any, weights: Array | None) -> list[Array]:
        """Return the feature factors of a fit to X, with the original's rows."""
        for fitted, features in zip(self.earlier, self.features, strict=True):
            X = _in_the_order_of(fitted, X)
            if isinstance(fitted, Step):
                step = fitted._refitted(X, **_weights_for(fitted, weights))
                X = step.transform(X)
            else:
                X = _fit_transform(step := clone(fitted), X, weights)
            if _features(step, X) != features:
                raise _incomparable(step)
        model = clone(self.model)
        model.set_params(
            orthogonal_modes=self.model.orthogonal_modes_, n_orthogonal=None
        )
        if not isinstance(model.init, str):
            # A given start has a row for each of the original samples.
            model.set_params(init="svd")
        model.fit(_in_the_order_of(self.model, X), **_weights_for(model, weights))
        return model.factors_[1:]


def _in_the_order_of(fitted: Any, X: Any) -> Any:
    """The factors are compared by position, so labelled features must be aligned."""
    given = recognise(X)
    return aligned_with(fitted, given).data if given.dims else X


def _fit_transform(step: Any, X: Any, weights: Array | None) -> Any:
    if isinstance(step, FrozenEstimator):
        return step.transform(X)
    X = step.fit_transform(X, **_weights_for(step, weights))
    # A step with components of its own, as PCA is, gives new features each time.
    if hasattr(step, "components_"):
        raise _incomparable(step)
    return X


def _weights_for(step: Any, weights: Array | None) -> dict[str, Array]:
    """Give a step the weights, unless it cannot take them or has asked for none."""
    if weights is None or not has_fit_parameter(step, "sample_weight"):
        return {}
    request = getattr(get_routing_for_object(step), "fit", None)
    refused = request is not None and request.requests.get("sample_weight") is False
    return {} if refused else {"sample_weight": weights}


def _incomparable(step: Any) -> ValueError:
    return ValueError(
        f"{type(step).__name__} keeps other features for some of the samples than for "
        "all, or makes its own, so the components cannot be compared. Apply that step "
        "to X first, and pass only the steps after it."
    )


def _features(step: Any, output: Any) -> Features:
    has_names = hasattr(step, "get_feature_names_out")
    names = step.get_feature_names_out() if has_names else None
    return np.shape(output)[1:], None if names is None else list(names)


def cosines(these: list[Array], those: list[Array]) -> Array:
    """Return the absolute cosine of each pair of components, from their factors."""
    products = [U.T.astype(np.float64) @ V for U, V in zip(these, those, strict=True)]
    return np.minimum(np.abs(np.prod(products, axis=0)), 1)
