"""The ``family`` and ``loss`` parameters become a ``Loss``."""

from typing import Any

from ctexpectile._input.parameters import check_option
from ctexpectile._solver.losses import CHECK, LOSSES, Loss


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
