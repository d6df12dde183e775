"""Warnings that the package raises."""

__all__ = ["ThresholdWarning"]


class ThresholdWarning(UserWarning):
    """The data barely identify a threshold, or barely support inference on it.

    The message names the cause and what to do about it. Non-convergence is
    reported with scikit-learn's ``ConvergenceWarning`` instead.
    """
