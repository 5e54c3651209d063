"""The fitted state that pickles hold: its format, and the way up from older ones."""

from typing import Any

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
