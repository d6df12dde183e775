"""A row's loss, with its score and its curvature.

The bent line is the linear predictor eta, and the link's inverse turns it into the
fitted value mu. A row's loss is

    |tau - 1{y <= mu}| d(y, mu),

where d is the family's unit deviance. That is Efron's (1992) asymmetric maximum
likelihood: its minimiser is y's tau-expectile, and at tau 0.5 it is the usual GLM. Each
link is canonical, so d is convex in eta, with

    d' = -2 (y - mu),    d'' = 2 V(mu),

for the variance function V. The solver asks a loss for these three, and inference for
the weighted least squares that they imply: see ``Problem.linearised``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from ctexpectile._typing import Array

# Past this, exp(eta) or its reciprocal would overflow, and d goes on along its tangent.
_LARGEST_ETA = 300.0
_ABOVE_MINUS_ONE = float(np.nextafter(-1.0, 0.0))


class RowLosses(NamedTuple):
    """What a loss says of each row, before the weight for its side."""

    residuals: Array  # y - mu
    deviances: Array  # d
    variances: Array  # V(mu)


class Loss:
    """The squared loss of Zhang and Li, with the identity as its link."""

    family = "gaussian"
    kind = "expectile"  # what its minimiser is
    link_name = ""
    support = (-np.inf, np.inf)  # of y
    degree = 2  # Without a link, d is |y - mu| to this power.

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def at(self, y: Array, eta: Array) -> RowLosses:
        residuals = y - eta
        return RowLosses(residuals, residuals**2, np.ones_like(residuals))

    def size(self, y: Array) -> Array:
        """Return each row's loss were mu wrong by all of y, which sets its rounding."""
        return y * y

    def excess_kurtosis(self, variances: Array) -> Array | None:
        """Return y's excess kurtosis at a dispersion of 1, if it depends on V(mu)."""
        return None

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        """Return y as it would be with eta shifted, for a plot of partial residuals."""
        return y + shift

    @property
    def is_squared(self) -> bool:
        """Whether the curvature has a floor, which ALS and the scan's bounds need."""
        return type(self) is Loss


class PoissonLoss(Loss):
    """d = 2 (y log(y / mu) - y + mu), with mu = exp(eta) and V = mu."""

    family = "poisson"
    link_name = "log"
    support = (0.0, np.inf)

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def at(self, y: Array, eta: Array) -> RowLosses:
        held = _held(eta)
        mu = np.exp(held)
        residuals = y - mu
        halves = _log_ratio(y, mu, residuals) + residuals * (held - eta - 1)
        return RowLosses(residuals, 2 * halves, mu)

    def size(self, y: Array) -> Array:
        return y

    def excess_kurtosis(self, variances: Array) -> Array:
        return 1 / variances

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        return y * self.inverse(shift)


class BinomialLoss(Loss):
    """d = 2 (y log(y / mu) + (1 - y) log((1 - y) / (1 - mu))), with V = mu (1 - mu)."""

    family = "binomial"
    link_name = "logit"
    support = (0.0, 1.0)

    def link(self, mu: Array) -> Array:
        return np.asarray(logit(mu))

    def inverse(self, eta: Array) -> Array:
        return np.asarray(expit(eta))

    def at(self, y: Array, eta: Array) -> RowLosses:
        held = _held(eta)
        odds = np.exp(held)
        rest = 1 / (1 + odds)  # 1 - mu, with all its digits
        mu, failures = odds * rest, 1 - y
        residuals = y * rest - failures * mu
        halves = _log_ratio(y, mu, residuals) + _log_ratio(failures, rest, -residuals)
        return RowLosses(residuals, 2 * (halves + residuals * (held - eta)), mu * rest)

    def size(self, y: Array) -> Array:
        return y if y.mean() < 0.5 else 1 - y

    def excess_kurtosis(self, variances: Array) -> Array:
        return 1 / variances - 6

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        """Shrink y toward the end that mu moves to, by the same factor as mu.

        So it has the new mu as its mean, and stays between 0 and 1.
        """
        is_lower = shift <= 0
        sign = np.where(is_lower, 1.0, -1.0)
        factor = np.exp(log_expit(sign * (eta + shift)) - log_expit(sign * eta))
        return np.where(is_lower, y * factor, 1 - (1 - y) * factor)


class CheckLoss(Loss):
    """d = |y - mu|, whose minimiser is the tau-quantile: see ``quantile.py``."""

    family = kind = "quantile"
    degree = 1

    def at(self, y: Array, eta: Array) -> RowLosses:
        residuals = y - eta
        return RowLosses(residuals, abs(residuals), np.ones_like(residuals))

    def size(self, y: Array) -> Array:
        return abs(y)


def _held(eta: Array) -> Array:
    return np.minimum(np.maximum(eta, -_LARGEST_ETA), _LARGEST_ETA)


def _log_ratio(y: Array, mu: Array, residuals: Array) -> Array:
    """Return y log(y / mu), which keeps its digits where the two are close."""
    return np.asarray(y * np.log1p(np.maximum(residuals / mu, _ABOVE_MINUS_ONE)))


SQUARED = Loss()
CHECK = CheckLoss()
LOSSES = {each.family: each for each in (SQUARED, CHECK, PoissonLoss(), BinomialLoss())}
