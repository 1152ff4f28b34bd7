"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings

_LIBRARIES = ("torch_genten", "torch", "tensorly", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns from the innermost caller that is outside all the packages in `_LIBRARIES`."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
