"""The fitted state that pickles hold: its format, and the way up from older ones."""

import sys
from collections.abc import Sequence
from math import sqrt
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._core.aliases import Array
from ._core.linalg import khatri_rao
from ._model.fitted import Fitted
from ._model.imputation import mean_scores
from ._model.model import Model
from ._model.moments import correlations_of

FORMAT_VERSION = 7

# A pickle names the module of each class and function in it. These have moved since.
_OLD_MODULES = {
    "_graph_clustering": "_graph.estimator",
    "_limits": "_core.limits",
    "_merge_axes": "_steps.merge_axes",
    "_scale_axis": "_steps.scale_axis",
    "_tile_axes": "_steps.tile_axes",
    "_warnings": "_core.warnings",
    "datasets._coil": "datasets._images.coil",
    "datasets._table": "datasets._tables.pivoting",
}


def register_old_modules() -> None:
    """Let `pickle` find the moved modules by their old names."""
    for old, new in _OLD_MODULES.items():
        sys.modules[f"{__package__}.{old}"] = sys.modules[f"{__package__}.{new}"]


# The keys of a saved estimator's `_model`, each with its field of `Model`. To rename a
# field, change only the right-hand side. A new or changed key needs a new format.
_MODEL_FIELDS = {
    "mean": "mean",
    "center": "center",
    "scale": "scale",
    "total_variance": "total_variance",
    "n_samples": "total_weight",
    "observed": "observed",
    "explained": "explained",
    "residual": "residual",
    "noise": "noise",
    "prior_mean": "prior_mean",
    "variances": "variances",
    "prior_variances": "prior_variances",
    "axes": "rotation",
    "left_out": "left_out",
    "chance": "chance",
    "correlations": "correlations",
}


def saved_fields(model: Model) -> dict[str, Any]:
    """Return all of a model but its factors, as arrays and plain values."""
    return {key: getattr(model, field) for key, field in _MODEL_FIELDS.items()}


def fitted_state(estimator: Any) -> Fitted:
    """Return what an `OrthogonalCP` has learnt. Raise if it is not fitted."""
    check_is_fitted(estimator)
    model = model_of(estimator.factors_[1:], estimator._model)
    return Fitted(estimator, model, estimator._layout)


def model_of(factors: Sequence[Array], saved: dict[str, Any]) -> Model:
    """Undo `saved_fields`."""
    return Model(factors, **{field: saved[key] for key, field in _MODEL_FIELDS.items()})


def check_format(state: dict[str, Any], kind: str) -> int | None:
    """Return the format of a pickled estimator, if it has one. Refuse a later one."""
    version = state.get("_format_version")
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind} was saved in format {version}, by a later release of "
            f"orthocp_sklearn. This one reads formats up to {FORMAT_VERSION}. "
            "Upgrade it."
        )
    return version


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Bring the state of a pickled `OrthogonalCP` up to the current format."""
    version = check_format(state, "OrthogonalCP")
    # Older releases lacked `whiten`.
    state = {"whiten": False} | state
    if version is None:
        # The estimator was never fitted.
        return state
    # Format 5 changed only `TileAxes` and `GraphClustering`.
    for upgrade in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        state = upgrade(dict(state))
    if version < 6:
        state = state | {"_model": _with_prior_variances(state["_model"])}
    if version < 7:
        state = state | {"_single_products": False}
    return state | {"_format_version": FORMAT_VERSION}


def _with_prior_variances(saved: dict[str, Any]) -> dict[str, Any]:
    """Before format 6, imputing trusted all of a score's variance."""
    return saved | {"prior_variances": saved["variances"]}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    n_samples, rank = state["factors_"][0].shape
    return state | {
        "n_components_": rank,
        "n_samples_seen_": n_samples,
        "_labels": None,
        "_stream": None,
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Gather five attributes and the stream's sums into the fields of a `Model`."""
    names = "_mean", "_small_mean", "_scale", "_explained", "_noise", "_stream"
    mean, _, scale, explained, noise, stream = map(state.pop, names)
    n_samples = state["n_samples_seen_"]
    rank = len(explained)
    residual = noise * (state["n_features_in_"] - rank)
    prior_mean = np.zeros(rank)
    if stream:
        # Its sketch is about `mean`, or about zero, which then serves as the mean.
        total = (stream["norm"] / scale) ** 2 / n_samples
        residual = max(total - explained.sum(), 0)
    elif mean is None:
        Z = state["factors_"][0].astype(np.float64) * (state["weights_"] / scale)
        prior_mean = Z.sum(axis=0) / sqrt(len(Z) * n_samples)
    variances = np.maximum(explained - prior_mean**2, 0)
    lengths = sum(len(factor) - 1 for factor in state["factors_"][1:])
    model = {
        "mean": mean,
        "center": mean is not None,
        "scale": scale,
        "total_variance": float(explained.sum()) + residual,
        "n_samples": n_samples,
        "observed": 1.0,
        "explained": explained,
        "residual": residual,
        "noise": noise,
        "prior_mean": prior_mean,
        "variances": variances,
        "axes": np.eye(rank),
        "left_out": min(float(variances.min()), residual),
        "chance": noise * (1 + lengths / max(n_samples, len(state["factors_"][0]))),
    }
    return state | {
        "_other_labels": {},
        "_model": model,
        "_sketch": stream["sketch"] if stream else None,
    }


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Find the correlations of the scores, from the sample factor or a sketch."""
    first, *factors = state["factors_"]
    fields = state["_model"]
    model = model_of(
        factors,
        _with_prior_variances(fields) | {"correlations": np.eye(first.shape[1])},
    )
    if (sketch := state["_sketch"]) is None:
        Z = first.astype(np.float64) * (state["weights_"] / model.scale)
        Z = Z / sqrt(model.total_weight)
        mean = mean_scores(model)
        covariance = Z.T @ Z - np.outer(mean, mean)
    else:
        rows = sketch.reshape(len(sketch), -1) / model.scale
        Z = rows @ khatri_rao(factors, np.float64).T
        covariance = Z.T @ Z
    return state | {"_model": fields | {"correlations": correlations_of(covariance)}}
