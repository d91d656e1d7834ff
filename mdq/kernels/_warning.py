"""The package's one warning. A kernel is the lowest part that gives it."""

import sys
import warnings


class AccuracyWarning(UserWarning):
    """A result that may mislead. The message says what to do about it."""


def warn(message: str) -> None:
    """Give an AccuracyWarning that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "mdq":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
