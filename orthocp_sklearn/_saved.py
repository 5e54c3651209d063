"""The fitted state that pickles hold: its format, and the way up from older ones."""

from typing import Any

from ._algebra.constraints import Constraints
from ._decomposition import OrthogonalCPResult
from ._fit.summary import Summary

FORMAT_VERSION = 2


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
    if check_format(state, "OrthogonalCP") != 1:
        return state
    n_samples, rank = state["factors_"][0].shape
    added = {
        "n_components_": rank,
        "n_samples_seen_": n_samples,
        "_labels": None,
        "_stream": None,
    }
    return state | added | {"_format_version": 2}


def fitted_state(
    result: OrthogonalCPResult, summary: Summary, constraints: Constraints
) -> dict[str, Any]:
    """Return the attributes that come from a fit. They are arrays and plain values."""
    basis, scale = summary.basis, summary.basis.scale
    return {
        "weights_": result.weights,
        "factors_": result.factors,
        "n_components_": constraints.rank,
        "orthogonal_modes_": constraints.orthogonal,
        "explained_variance_": basis.explained * scale * scale,
        "explained_variance_ratio_": basis.explained / (summary.total_variance or 1),
        "noise_variance_": float(basis.noise) * scale * scale,
        "reconstruction_err_": summary.error,
        "objective_history_": result.objective_history,
        "n_iter_": result.n_iter,
        "converged_": bool(result.converged),
        "n_features_in_": basis.n_features,
        "_format_version": FORMAT_VERSION,
        "_mean": basis.mean,
        "_small_mean": basis.small_mean,
        "_scale": scale,
        "_explained": basis.explained,
        "_noise": basis.noise,
    }
