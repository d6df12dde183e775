"""A row's loss, with its score and its curvature.

The bent line is the linear predictor eta, and the link's inverse turns it into the
fitted value mu. A row's loss is

    |tau - 1{y <= mu}| d(y, mu),

where d is the family's unit deviance. That is Efron's (1992) asymmetric maximum
likelihood: its minimiser is y's tau-expectile, and at tau 0.5 it is the usual GLM. With
the variance function V, and primes for derivatives in eta, a loss gives each row's

    residual       y - mu,          whose sign is the row's side of the curve;
    score          -d' / 2          = (y - mu) mu' / V(mu);
    curvature      d'' / 2,         for Newton's steps and the bounds;
    information    mu'^2 / V(mu),   the curvature's expected value, for inference.

Under a canonical link the score is the residual, and the last two are both V(mu). The
proofs need d to be convex in eta, and those for jumps also need |d'''| <= d''.

A loss also checks y, and has the words in which reports describe it. So a new family is
one subclass of ``LinkLoss``.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log_expit, logit

from ctexpectile._typing import Array

# A quantile's y may lie so many median distances from its median. A hundred times
# further out, the fit starts to change.
_FARTHEST_OUTLIER = 1e8
# Past this, exp(eta) or its reciprocal would overflow, and d goes on along its tangent.
_LARGEST_ETA = 300.0
_ABOVE_MINUS_ONE = float(np.nextafter(-1.0, 0.0))


class RowLosses(NamedTuple):
    """Each row's residual, deviance and derivatives, before its expectile weight."""

    residuals: Array  # y - mu
    deviances: Array  # d
    scores: Array  # -d' / 2
    curvatures: Array  # d'' / 2
    information: Array  # the curvatures' expected values

    @classmethod
    def canonical(cls, residuals: Array, deviances: Array, variances: Array) -> Self:
        """Return the losses under a canonical link, given each row's V(mu)."""
        return cls(residuals, deviances, residuals, variances, variances)

    @property
    def pearson_residuals(self) -> Array:
        return np.asarray(self.scores / np.sqrt(self.information))


class Loss:
    """The squared loss of Zhang and Li, with the identity as its link."""

    family = "gaussian"
    kind = "expectile"  # what its minimiser is
    link_name = ""
    support = (-np.inf, np.inf)  # of y
    degree = 2  # Without a link, d is |y - mu| to this power.
    weights_name = "sampling weights"
    ratio_name = "ratio"  # of exp(a coefficient)
    residual_name = "residual"
    ends_name = "0"  # the values of y at which a link is infinite

    @property
    def option(self) -> str:
        """How a message names the choice of this loss."""
        return f"family={self.family!r}"

    def on_link_scale(self, name: str) -> str:
        """Return y's name on the scale of the link, such as "log(y)"."""
        return name

    def check_response(self, y: Array, name: str, counted: bool) -> None:
        """Refuse a y that this loss cannot describe.

        ``counted`` says whether the rows have frequency weights.
        """

    def why_infinite(self, name: str, in_segment: bool) -> str:
        """Say why a link leaves a slope or a jump infinite, or else an effect."""
        where = "category, or beyond some value of a covariate"
        return f"{name} is nothing but zeros in a {'segment' if in_segment else where}"

    def link(self, mu: Array) -> Array:
        return mu

    def inverse(self, eta: Array) -> Array:
        return eta

    def at(self, y: Array, eta: Array) -> RowLosses:
        residuals = y - eta
        return RowLosses.canonical(residuals, residuals**2, np.ones_like(residuals))

    def size(self, y: Array) -> Array:
        """Return each row's loss were mu wrong by all of y, which sets its rounding."""
        return y * y

    def excess_kurtosis(self, information: Array) -> Array | None:
        """Return y's excess kurtosis at a dispersion of 1, if it varies by row."""
        return None

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        """Return y as it would be with eta shifted, for a plot of partial residuals."""
        return y + shift

    @property
    def is_squared(self) -> bool:
        """Whether this is the squared loss, whose curvature has a floor.

        ALS and the scan's bounds need that floor.
        """
        return type(self) is Loss


class LinkLoss(Loss, ABC):
    """A family of generalised linear models, whose link is not the identity."""

    residual_name = "Pearson residual"

    @abstractmethod
    def check_range(self, least: float, greatest: float, name: str) -> None:
        """Refuse a y whose values run outside the family's range."""

    def on_link_scale(self, name: str) -> str:
        return f"{self.link_name}({name})"

    def check_response(self, y: Array, name: str, counted: bool) -> None:
        (low, high), least, greatest = self.support, y.min(), y.max()
        self.check_range(least, greatest, name)
        if greatest == low or least == high:
            raise ValueError(
                f"{name} is {least:g} in every row, so its {self.link_name} is "
                "infinite and has no slope to estimate. Check the coding of the "
                "outcome, or add rows in which it differs."
            )


class _CountLoss(LinkLoss):
    """A family whose weights are trials or exposures, of which y is a rate."""

    def check_response(self, y: Array, name: str, counted: bool) -> None:
        super().check_response(y, name, counted)
        if counted and (y != y.round()).any():
            raise ValueError(
                f"weight_type='frequency' would take each value of {name} to have "
                "been seen that many times, and the noise to be far too small. For "
                "trials or exposures, use weight_type='sampling', the default."
            )


class PoissonLoss(_CountLoss):
    """The Poisson deviance, with the log link.

    d = 2 (y log(y / mu) - y + mu), with mu = exp(eta) and V = mu.
    """

    family = "poisson"
    link_name = "log"
    support = (0.0, np.inf)
    weights_name = "exposures as weights"
    ratio_name = "rate ratio"

    def check_range(self, least: float, greatest: float, name: str) -> None:
        if least < 0:
            raise ValueError(
                f"family='poisson' needs counts or rates, but {name} has negative "
                f"values, down to {least:g}. Correct or drop those rows, or use "
                "family='gaussian'."
            )

    def link(self, mu: Array) -> Array:
        return np.log(mu)

    def inverse(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def at(self, y: Array, eta: Array) -> RowLosses:
        held = _held(eta)
        mu = np.exp(held)
        residuals = y - mu
        halves = _log_ratio(y, mu, residuals) + residuals * (held - eta - 1)
        return RowLosses.canonical(residuals, 2 * halves, mu)

    def size(self, y: Array) -> Array:
        return y

    def excess_kurtosis(self, information: Array) -> Array:
        return 1 / information

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        return y * self.inverse(shift)


class BinomialLoss(_CountLoss):
    """The binomial deviance, with the logit link.

    d = 2 (y log(y / mu) + (1 - y) log((1 - y) / (1 - mu))), with V = mu (1 - mu).
    """

    family = "binomial"
    link_name = "logit"
    support = (0.0, 1.0)
    weights_name = "trials as weights"
    ratio_name = "odds ratio"
    ends_name = "0 or 1"

    def check_range(self, least: float, greatest: float, name: str) -> None:
        if least < 0 or greatest > 1:
            raise ValueError(
                f"family='binomial' needs proportions from 0 to 1, but {name} runs "
                f"from {least:g} to {greatest:g}. For k successes in n trials, pass "
                "k / n with sample_weight=n. Divide percentages by 100, and code two "
                "classes as 0 and 1."
            )

    def why_infinite(self, name: str, in_segment: bool) -> str:
        return (
            f"There is separation: in a {'segment' if in_segment else 'group of rows'}"
            f", {name} is all 0 or all 1, or the curve parts the two exactly"
        )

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
        if (y * failures).any():
            halves = _log_ratio(y, mu, residuals)
            halves += _log_ratio(failures, rest, -residuals)
        else:  # Each y is 0 or 1, so one of the two logarithms would count for nothing.
            halves = np.log1p(y / odds + failures * odds)
        deviances = 2 * (halves + residuals * (held - eta))
        return RowLosses.canonical(residuals, deviances, mu * rest)

    def size(self, y: Array) -> Array:
        return y if y.mean() < 0.5 else 1 - y

    def excess_kurtosis(self, information: Array) -> Array:
        return 1 / information - 6

    def adjusted(self, y: Array, eta: Array, shift: Array) -> Array:
        """Shrink y toward the end that mu moves to, by the same factor as mu.

        So it has the new mu as its mean, and stays between 0 and 1.
        """
        is_lower = shift <= 0
        sign = np.where(is_lower, 1.0, -1.0)
        factor = np.exp(log_expit(sign * (eta + shift)) - log_expit(sign * eta))
        return np.where(is_lower, y * factor, 1 - (1 - y) * factor)


class CheckLoss(Loss):
    """The check loss, d = |y - mu|, minimised by the tau-quantile (``quantile.py``)."""

    family = kind = "quantile"
    degree = 1

    @property
    def option(self) -> str:
        return "the quantile loss"

    def check_response(self, y: Array, name: str, counted: bool) -> None:
        """Refuse an outlier so far out that its rounding error swamps the rest."""
        distances = abs(y - np.median(y))
        off = distances[distances > 0]
        if off.size and off.max() > _FARTHEST_OUTLIER * np.median(off):
            raise ValueError(
                f"{name} holds {y[distances.argmax()]:g}, so far from the other "
                "values that they would lose their digits. If it is a code for a "
                f"missing value, drop those rows. If not, clip {name}: a quantile "
                "does not depend on how far out a value lies."
            )

    def at(self, y: Array, eta: Array) -> RowLosses:
        residuals = y - eta
        # The simplex method needs no derivatives, and `quantile.py` estimates the
        # information. These serve a plot of the residuals.
        return RowLosses.canonical(residuals, abs(residuals), np.ones_like(residuals))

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
