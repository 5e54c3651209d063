"""The public and private attributes that a fit gives `OrthogonalCP`."""

from typing import Any

from ._algebra.constraints import Constraints
from ._decomposition import OrthogonalCPResult
from ._fit.summary import Summary
from ._saved import FORMAT_VERSION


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
