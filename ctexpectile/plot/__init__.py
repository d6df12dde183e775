"""Pictures of a fit or a test. Drawing needs matplotlib, from the ``plot`` extra."""

from ctexpectile.plot._bent_line import BentLineDisplay
from ctexpectile.plot._path import ExpectilePathDisplay
from ctexpectile.plot._process import ThresholdTestDisplay
from ctexpectile.plot._profile import ProfileDisplay
from ctexpectile.plot._residuals import ResidualDisplay

__all__ = [
    "BentLineDisplay",
    "ExpectilePathDisplay",
    "ProfileDisplay",
    "ResidualDisplay",
    "ThresholdTestDisplay",
]
