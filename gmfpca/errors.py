"""The package's one error and one warning."""

import sys
import warnings
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """Bad input. The message names the place and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


def warn(*messages: str) -> None:
    """Raise each message as a `FitWarning` that points at the user's own line."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)
