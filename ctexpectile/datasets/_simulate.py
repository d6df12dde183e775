"""Samples from the paper's simulation designs."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, stdtr

from ctexpectile._input import parameters as check
from ctexpectile._input.dates import Axis
from ctexpectile._typing import Array

_SHARE_OF_T4 = {"normal": 0.0, "t4": 1.0, "mixture": 0.1}


@lru_cache
def _error_expectile(tau: float, share: float) -> float:
    """Return the expectile of a standard normal mixed with this share of t4."""

    def imbalance(m: float) -> float:
        normal = np.exp(-m * m / 2) / np.sqrt(2 * np.pi) - m * ndtr(-m)
        student = (1 + m * m / 4) ** -1.5 / 2 - m * stdtr(4, -m)
        excess = (1 - share) * normal + share * student  # the mean of (error - m)+
        return float(tau * excess - (1 - tau) * (excess + m))

    return float(brentq(imbalance, -1e6, 1e6, xtol=1e-14, maxiter=500))


def make_bent_line(
    n_samples: int = 200,
    *,
    tau: float = 0.5,
    error: str = "normal",
    heteroscedastic: bool = False,
    threshold: Any = 1.5,
    slope_change: Any = -2.0,
    noise: float = 1.0,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Draw a sample whose tau-expectile is a bent line.

    With x uniform on (-2, 4) and z normal with mean 1 and standard deviation 0.5,
    the expectile is ``1 + 3 x + slope_change * (x - threshold)+ + z``.

    Parameters
    ----------
    n_samples : int, default=200
    tau : float, default=0.5
        The expectile level at which the curve above is the true one.
    error : {"normal", "t4", "mixture"}, default="normal"
        The mixture draws Student's t4 with probability 0.1, and otherwise a normal.
    heteroscedastic : bool, default=False
        Whether the error is multiplied by ``1 + 0.2 z``.
    threshold, slope_change : float or sequence of float, default=1.5 and -2.0
        Sequences of one length give several bends.
    noise : float, default=1.0
        A factor on the error.
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    X : ndarray of shape (n_samples, 2)
        The columns are x and z.
    y : ndarray of shape (n_samples,)

    Examples
    --------
    >>> X, y = make_bent_line(400, tau=0.8, error="t4", random_state=0)
    >>> X.shape, y.shape
    ((400, 2), (400,))
    """
    n = check.check_count(n_samples, "n_samples", 1)
    share = _SHARE_OF_T4[check.check_option(error, "error", *_SHARE_OF_T4)]
    shift = _error_expectile(check.check_share(tau, "tau"), share)
    thresholds = Axis().positions(threshold, "threshold").ravel()
    changes = Axis().positions(slope_change, "slope_change").ravel()
    if thresholds.size != changes.size:
        raise ValueError(
            f"Got {thresholds.size} thresholds but {changes.size} slope changes. Give "
            "one slope_change for each threshold."
        )
    generator = np.random.default_rng(check.check_seed(random_state))
    x = generator.uniform(-2, 4, n)
    z = generator.normal(1, 0.5, n)
    errors = generator.standard_normal(n)
    if share:
        errors = np.where(
            generator.random(n) < share, generator.standard_t(4, n), errors
        )
    errors = (errors - shift) * check.check_below(noise, "noise", np.inf)
    if check.check_flag(heteroscedastic, "heteroscedastic"):
        errors *= 1 + 0.2 * z
    bends = changes @ np.maximum(x - thresholds[:, None], 0.0)
    return np.column_stack([x, z]), 1 + 3 * x + bends + z + errors
