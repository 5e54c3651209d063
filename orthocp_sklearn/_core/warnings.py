"""The package's warnings, which point at the user's own line."""

import inspect
import re
import warnings
from types import FrameType

# A call can reach this package through these, from a Pipeline or a search.
_LIBRARIES = "orthocp_sklearn", "sklearn", "joblib", "contextlib"
_SHOWN: set[object] = set()


class DefaultAxesWarning(UserWarning):
    """`OrthogonalCP` was given no axes, and those that it took fit the data poorly."""


class FewLevelsWarning(UserWarning):
    """Images of over 8 bits have lost most of their detail in the conversion to 8."""

    def __init__(self, problem: str) -> None:
        super().__init__(problem)
        self.problem = problem

    def __str__(self) -> str:
        return f'{self.problem} Pass scale="data" to spread their own range over them.'


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller that is neither this package nor scikit-learn."""
    warnings.warn(message, category, stacklevel=_users_frame()[1])


def warn_once(message: str, category: type[Warning]) -> None:
    """Warn as `warn` does, but by default only once from each of the user's lines.

    That is Python's own default. But Python forgets what it has shown whenever the
    filters are touched, as scikit-learn touches them for every fit of a search.
    """
    frame, level = _users_frame()
    place = frame and (frame.f_code, frame.f_lineno, message)
    if place not in _SHOWN or _has_filter(message, category):
        _SHOWN.add(place)
        warnings.warn(message, category, stacklevel=level)


def _users_frame() -> tuple[FrameType | None, int]:
    """Return the user's frame, and the `stacklevel` that the caller needs for it."""
    frame: FrameType | None = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level = level + 1
    return frame, level


def _has_filter(message: str, category: type[Warning]) -> bool:
    """Return whether a filter may ask for something other than the default."""
    return any(
        action != "default"
        and issubclass(category, kind)
        and (text is None or re.match(text, message))
        for action, text, kind, *_ in warnings.filters
    )
