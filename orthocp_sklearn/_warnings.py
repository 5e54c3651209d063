"""The package's warnings, which point at the user's own line."""

import inspect
import warnings
from types import FrameType

# A call can reach this package through these, from a Pipeline or a search.
_LIBRARIES = "orthocp_sklearn", "sklearn", "joblib", "contextlib"


class DefaultAxesWarning(UserWarning):
    """`OrthogonalCP` got no axes, and its default ones fit the data poorly."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller that is neither this package nor scikit-learn."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
