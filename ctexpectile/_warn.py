"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

from ctexpectile.exceptions import ThresholdWarning

_PACKAGE = str(Path(__file__).parent)


def warn(messages: Iterable[str], category: type[Warning] = ThresholdWarning) -> None:
    """Warn at the first line of the caller's own code."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)
