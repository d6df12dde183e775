"""The variance that estimating a percentile curve's level adds to the curve's.

The level tau is chosen so that a share p of the rows lies below the curve. If no level
can do that, the curve is moved outward instead (see ``_solver/levels/calibration.py``).
Either way one more number is estimated, and its equation is stacked on the curve's.

Let delta be the error in that number. It adds delta d to each row's score s, where d is
|r| for a level, and w times the move's direction for a move. So it changes the
coordinates by delta g, with g = inv(H) sum of d J, and the curve at a row by delta c,
with c = g'J.

In a location-scale model, r / c has the same density f at 0 for all rows. Let
u = 1{r < 0} - p, and let e be the coordinates' error at a known level. Linearising the
equation for the share gives

    delta = -mean of u / f - (mean of J / c)' e.

Hence any sum of a s gains (sum of a d) delta. And delta is itself a sum over the rows,
of multiples of u and of s, so it enters the meat of the sandwich like any other term.

The sparsity 1 / f is a difference quotient of the quantiles of r / c, taken two
standard errors of the share to either side of p.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import Dependence
from ctexpectile._inference.covariance.interface import Scores
from ctexpectile._solver.levels.calibration import (
    effective_rows,
    quantiles_for_new_rows,
)
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The floor on |c|, as a share of its mean. An estimate of c can be near 0 at a few
# rows, which the true scale is not. A higher floor limits their influence, but follows
# less of a true change in scale.
_LEAST_RATE = 0.25


class Target(NamedTuple):
    """The share of rows that a percentile curve is to have below it.

    ``move`` is the curve's outward shift at the rows, if it has one.
    """

    share: float
    move: Array | None


class Calibrated(NamedTuple):
    """The error delta in a percentile curve's estimated level, or in its shift.

    It is the sum over the rows of ``loadings`` times s, plus ``ones`` times u.
    """

    rates: Array  # d
    loadings: Array  # -(mean of J / c)' inv(H) J
    ones: Array  # -1 / (n f), at every row
    indicators: Scores  # of u
    dof: float  # of the square of 1 / f


def calibrated(
    sample: Sample,
    span: Span,
    distances: Array,
    residuals: Array,
    target: Target,
    dependence: Dependence,
) -> Calibrated:
    """Return the terms of delta, the error from matching a curve to its percentile.

    ``span`` is the Jacobian's, under the bread's weights. ``distances`` are the rows'
    leave-one-out residuals.
    """
    share = target.share
    n = effective_rows(sample)
    weights = sample.row_weights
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
    # A row on each side keeps the variance of u above 0.
    below[distances.argmin()] = 1.0
    below[distances.argmax()] = 0.0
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
