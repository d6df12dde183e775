"""The objects that the estimators' methods return. Users need not create them."""

from ctexpectile._inference.intervals.derived import AverageSlope
from ctexpectile._report.crossings import Crossing
from ctexpectile._report.document import Summary
from ctexpectile._report.hypotheses import (
    ContinuityResult,
    EqualSlopesResult,
    EqualThresholdsResult,
    GroupTestResult,
    SharpnessResult,
)

__all__ = [
    "AverageSlope",
    "ContinuityResult",
    "Crossing",
    "EqualSlopesResult",
    "EqualThresholdsResult",
    "GroupTestResult",
    "SharpnessResult",
    "Summary",
]
