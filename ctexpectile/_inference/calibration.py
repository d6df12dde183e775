"""What a percentile curve's level, or its move, adds to the curve's variance.

Let delta be the error in that number. It adds delta d to each row's score, where d is
|r| for a level and w times the move's direction for a move. So it moves the coordinates
by delta g, with g = inv(H) sum of d J, and the curve at a row by delta c, with c = g'J.

If y's law only shifts and scales, then r / c has one density f at 0 for all rows. With
u = 1{r < 0} - p, and e the coordinates' error at a known level, matching the share
gives

    delta = -mean of u / f - (mean of J / c)' e.

Hence any sum of a s gains (sum of a d) delta, and delta is itself a sum over the rows.
1 / f comes from the order statistics within two standard errors of the share.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.dependence import Dependence
from ctexpectile._inference.dependence.interface import Scores
from ctexpectile._solver.levels.calibration import (
    deleted_residuals,
    effective_rows,
    quantiles_for_new_rows,
)
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# An estimate of c can be near 0 at a few rows, which the true scale is not.
_LEAST_RATE = 0.25


class Target(NamedTuple):
    """The share that one curve is to have below it, and its move at the rows."""

    share: float
    move: Array | None


class Calibrated(NamedTuple):
    """One curve's delta: the sum of ``loadings`` times s, and of ``ones`` times u."""

    rates: Array  # d
    loadings: Array
    ones: Array
    indicators: Scores  # of u
    dof: float  # of the square of 1 / f


def calibrated(
    sample: Sample,
    span: Span,
    residuals: Array,
    target: Target,
    dependence: Dependence,
) -> Calibrated:
    """Return the parts of delta, given the Jacobian's span under the weights w."""
    share, n = target.share, effective_rows(sample)
    weights = sample.row_weights
    distances = deleted_residuals(span, residuals, sample)
    rates = weights * abs(residuals)
    if target.move is not None:
        distances = distances - target.move
        rates = weigh(abs(target.move), span.weights)
    curve_rates = (span.basis @ rates) @ span.basis
    least = _LEAST_RATE * np.average(abs(curve_rates), weights=weights)
    curve_rates = np.maximum(abs(curve_rates), max(least, np.finfo(float).tiny))
    half = max(2 * np.sqrt(share * (1 - share) / n), 2 / n)
    window = np.clip([share - half, share + half], 1 / (n + 1), n / (n + 1))
    ends = quantiles_for_new_rows(sample, distances / curve_rates, window)
    sparsity = np.ptp(ends) / np.ptp(window)
    below = 1.0 * (distances < 0)
    below[distances.argmin()], below[distances.argmax()] = 1.0, 0.0
    below -= np.average(below, weights=weights)
    constant = Span(np.ones((1, below.size)), weights)
    mean_direction = span.basis @ (weights / curve_rates) / sample.total_weight
    return Calibrated(
        rates,
        -mean_direction @ span.basis,
        np.full(below.size, -sparsity / sample.total_weight),
        dependence.scores(constant, below, "hc3"),
        # A sum of m spacings has the relative variance 1 / m, and its square 4 / m.
        max(n * np.ptp(window) / 2, 2.0),
    )
