"""The model inside a Pipeline: finding it, naming its axes, and fitting it again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ._core.aliases import Array
from ._core.validation import check_axes
from ._data.inputs import Input, recognise
from ._data.labels import in_order_of, labels_of
from ._data.protocol import Samples
from ._estimator import OrthogonalCP
from ._model.fitted import Fitted
from ._saved import fitted_state
from ._steps.base import Step
from ._steps.mask_outliers import MaskOutliers
from ._steps.scale_axis import ScaleAxis

Features = tuple[Any, ...]  # the shape of a step's samples, and their features' names


def split_pipeline(model: Any, fitted: bool = True) -> tuple[Any, list[Any]]:
    """Return the OrthogonalCP in `model`, and the steps before it."""
    steps = steps_of(model)
    for position, step in enumerate(map(unfrozen, steps)):
        if isinstance(step, OrthogonalCP):
            if fitted:
                check_is_fitted(step)
            return step, steps[:position]
    raise ValueError(
        f"model must be or hold an OrthogonalCP; got {type(model).__name__}."
    )


def unfrozen(step: Any) -> Any:
    """Return the estimator in a `FrozenEstimator`, or else the step itself."""
    return unfrozen(step.estimator) if isinstance(step, FrozenEstimator) else step


def steps_of(model: Any) -> list[Any]:
    """Return the estimators in `model`, which may be Pipelines within Pipelines."""
    if not hasattr(model, "steps"):
        return [] if model in (None, "passthrough") else [model]
    return [inner for _, step in model.steps for inner in steps_of(step)]


def samples_of(model: Any, X: Any) -> Input:
    """Recognise X, with the dim that a fitted model takes for the samples first."""
    first = steps_of(model)[:1] or [None]
    return in_order_of(recognise(X), labels_of(first[0]))


def through(steps: list[Any], X: Any) -> Any:
    """Transform X by each fitted step in turn."""
    for step in steps:
        X = step.transform(X)
    return X


def open_against(model: Any, X: Any) -> tuple[Fitted, Samples]:
    """Return the fitted OrthogonalCP in `model`, and X as it gets it from any steps."""
    estimator, earlier = split_pipeline(model)
    fitted = fitted_state(estimator)
    return fitted, fitted.open(through(earlier, X))[1]


def factors_of(model: Any) -> list[Any]:
    """Return the factors of an OrthogonalCP, or of the result of `orthogonal_cp`."""
    return model.factors_ if isinstance(model, OrthogonalCP) else model.factors


def axis_labels(model: Any, earlier: Sequence[Any] = ()) -> list[tuple[Any, Any]]:
    """Return the dim and the labels of each axis. Either may be None."""
    labels, ndim = labels_of(model) or (), len(factors_of(model))
    if len(labels) == ndim:
        return list(labels)
    keep_columns = ScaleAxis, MaskOutliers
    scaled = earlier and all(isinstance(unfrozen(s), keep_columns) for s in earlier)
    columns = (
        getattr(earlier[0] if scaled else model, "feature_names_in_", None)
        if ndim == 2
        else None
    )
    return [(None, None)] * (ndim - 1) + [(None, columns)]


def observed_by_slice(model: Any, mode: int) -> Array:
    """Return how much of each slice along an axis was observed, in any one unit."""
    equal = np.ones(len(factors_of(model)[mode]))
    if not (mode and isinstance(model, OrthogonalCP)):
        return equal
    if not np.ndim((fitted := fitted_state(model).model).observed):
        return equal
    by_slice = np.moveaxis(
        np.reshape(fitted.observed, fitted.sample_shape), mode - 1, 0
    )
    return by_slice.reshape(len(equal), -1).mean(axis=1)


def is_few(counts: Array) -> Array:
    """Flag the counts that are at most a third of the largest."""
    return 3 * counts <= counts.max()


def check_axis(model: Any, axis: Any, name: str = "axis") -> int:
    """Return the number of an axis that is given by number or as a dim."""
    labels = axis_labels(model)
    dims = [dim for dim, _ in labels if dim is not None]
    return check_axes((axis,), name, len(labels), dims)[0]


@dataclass(frozen=True)
class Refit:
    """The same model as a fitted one, to fit to other samples and compare with it."""

    model: OrthogonalCP  # unfitted, and with the orthonormal axes named
    earlier: list[Any]  # the steps before it, unfitted
    features: list[Features]  # that each of those gave
    original: list[Array]  # the fitted model's feature factors

    @classmethod
    def of(cls, fitted: Any, X: Any) -> "Refit":
        """Start from a fitted model or Pipeline. X must suit it, and is checked."""
        (model, earlier), features = split_pipeline(fitted), []
        for step in earlier:
            features.append(_features(step, X := step.transform(X)))
        open_against(model, X)
        return cls._like(model, earlier, features)

    @classmethod
    def afresh(cls, unfitted: Any, X: Any, weights: Array | None) -> "Refit":
        """Start from a clone of a model or Pipeline that is fitted to X."""
        model, earlier = split_pipeline(unfitted, fitted=False)
        model, earlier = clone(model), list(map(clone, earlier))
        return cls._like(model, earlier, _fit(model, earlier, X, weights, None))

    @classmethod
    def _like(cls, model: Any, earlier: list[Any], features: list[Features]) -> "Refit":
        same = {"orthogonal_modes": model.orthogonal_modes_, "n_orthogonal": None}
        if not isinstance(model.init, str):  # A given start has a row for each sample.
            same["init"] = "svd"
        steps = [
            clone(step).set_params(**step._settled())
            if isinstance(step, Step)
            else step
            for step in earlier
        ]
        return cls(clone(model).set_params(**same), steps, features, model.factors_[1:])

    def factors(self, X: Any, weights: Array | None) -> list[Array]:
        """Return the feature factors of a fit to X."""
        model, earlier = clone(self.model), list(map(clone, self.earlier))
        _fit(model, earlier, X, weights, self.features)
        return model.factors_[1:]


def _fit(
    model: Any,
    earlier: list[Any],
    X: Any,
    weights: Array | None,
    expected: list[Features] | None,
) -> list[Features]:
    """Fit each step in turn. Return their features, which must be any `expected`."""
    found: list[Features] = []
    for number, step in enumerate(earlier):
        weighted = weights is not None and has_fit_parameter(step, "sample_weight")
        options = {"sample_weight": weights} if weighted else {}
        frozen = isinstance(step, FrozenEstimator)
        X = step.transform(X) if frozen else step.fit_transform(X, **options)
        found.append(_features(step, X))
        # A step with components of its own, as PCA is, gives new features each time.
        makes_its_own = hasattr(step, "components_") and not frozen
        if (expected and expected[number] != found[-1]) or makes_its_own:
            raise ValueError(
                f"{type(step).__name__} keeps other features for some of the "
                "samples than for all, or makes its own, so the components cannot be "
                "compared. Apply that step to X first, and pass only the steps after "
                "it."
            )
    model.fit(X, sample_weight=weights)
    return found


def _features(step: Any, output: Any) -> Features:
    has_names = hasattr(step, "get_feature_names_out")
    names = step.get_feature_names_out() if has_names else None
    return np.shape(output)[1:], None if names is None else list(names)


def cosines(these: list[Array], those: list[Array]) -> Array:
    """Return the absolute cosine of each pair of components, from their factors."""
    products = [U.T.astype(np.float64) @ V for U, V in zip(these, those, strict=True)]
    return np.minimum(np.abs(np.prod(products, axis=0)), 1)
