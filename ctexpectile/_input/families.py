"""``family``: the values of y that each takes, and the options that it does not."""

from typing import Any

import numpy as np

from ctexpectile._input.parameters import check_option
from ctexpectile._solver.losses import LOSSES, Loss
from ctexpectile._typing import Array

# What only the squared loss can do: the reason, and the nearest thing that works.
_SQUARED_ONLY = {
    "through": "its search needs a curve whose height is free. Use through=None, with "
    "flat or slope_bounds for what is known of the slopes",
    "several levels": "each level would need its own weights in one joint test. Test "
    "one level at a time",
    "shared_thresholds=True": "no proof covers a sum of such losses. Fit the groups "
    "apart and use test_equal_thresholds(), or fit one model with the group as a "
    "category",
}


def read_family(family: Any) -> Loss:
    return LOSSES[check_option(family, "family", "gaussian", "poisson", "binomial")]


def refuse_with(loss: Loss, option: str) -> None:
    """Refuse an option unless the loss is the squared one."""
    if not loss.is_squared:
        raise ValueError(
            f"{option} cannot be combined with family={loss.family!r}: "
            f"{_SQUARED_ONLY[option]}."
        )


def check_response(loss: Loss, y: Array, name: str) -> None:
    """Refuse a y that the family cannot describe."""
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
    if greatest == low or least == high:
        raise ValueError(
            f"{name} is {least:g} in every row, so its {loss.link_name} is infinite "
            "and has no slope to estimate. Check the coding of the outcome, or add "
            "rows in which it differs."
        )
