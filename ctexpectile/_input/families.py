"""The loss, and the values of y that each takes."""

from typing import Any

import numpy as np

from ctexpectile._input.parameters import check_option
from ctexpectile._solver.losses import CHECK, LOSSES, Loss
from ctexpectile._typing import Array

# In median distances from y's median. A hundred times further out, a quantile's fit
# starts to change.
_FARTHEST_OUTLIER = 1e8


def read_loss(family: Any, loss: Any = "expectile") -> Loss:
    family = check_option(family, "family", "gaussian", "poisson", "binomial")
    if check_option(loss, "loss", "expectile", "quantile") == "expectile":
        return LOSSES[family]
    if family != "gaussian":
        raise ValueError(
            f"family={family!r} cannot be combined with the quantile loss, which needs "
            "no link: a quantile of log y is the log of y's. Use family='gaussian', "
            "and transform y."
        )
    return CHECK


def _check_digits(y: Array, name: str) -> None:
    """Refuse an outlier so far out that its rounding error swamps the other rows."""
    distances = abs(y - np.median(y))
    off = distances[distances > 0]
    if off.size and off.max() > _FARTHEST_OUTLIER * np.median(off):
        raise ValueError(
            f"{name} holds {y[distances.argmax()]:g}, so far from the other values "
            "that they would lose their digits. If it is a code for a missing value, "
            f"drop those rows. If not, clip {name}: a quantile does not depend on how "
            "far out a value lies."
        )


def check_response(loss: Loss, y: Array, name: str, counted: bool) -> None:
    """Refuse a y that the family cannot describe, or whose rows are ``counted``."""
    if loss.kind == "quantile":
        _check_digits(y, name)
    if not loss.link_name:
        return
    (low, high), least, greatest = loss.support, y.min(), y.max()
    if least < low and high == np.inf:
        raise ValueError(
            f"family='poisson' needs counts or rates, but {name} has negative values, "
            f"down to {least:g}. Correct or drop those rows, or use family='gaussian'."
        )
    if least < low or greatest > high:
        raise ValueError(
            f"family='binomial' needs proportions from 0 to 1, but {name} runs from "
            f"{least:g} to {greatest:g}. For k successes in n trials, pass k / n with "
            "sample_weight=n. Divide percentages by 100, and code two classes as 0 "
            "and 1."
        )
    if counted and (y != y.round()).any():
        raise ValueError(
            f"weight_type='frequency' would take each value of {name} to have been "
            "seen that many times, and the noise to be far too small. For trials or "
            "exposures, use weight_type='sampling', the default."
        )
    if greatest == low or least == high:
        raise ValueError(
            f"{name} is {least:g} in every row, so its {loss.link_name} is infinite "
            "and has no slope to estimate. Check the coding of the outcome, or add "
            "rows in which it differs."
        )
