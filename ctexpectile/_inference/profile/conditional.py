"""Intervals and p-values, from the estimates given each choice of thresholds.

In the terms of ``envelope.py``, the interval at the confidence 1 - alpha is the hull,
over the thresholds t, of the ranges

    c(t) - C u  +-  q_c sqrt((V - C C') (1 - D(t) / q_t^2)).

A p-value is the greatest alpha at which that interval holds 0. Wald's interval is the
case of one choice, the estimate, with D = 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctexpectile._inference.profile.bounded import bounded_ranges, joint_covariances
from ctexpectile._typing import Array

# A p-value is first bracketed by these. They include the usual significance levels, so
# it never falls on the wrong side of one.
_ALPHAS = np.array(
    [1 - 1e-9, 0.5, 0.2, 0.1, 0.05, 0.01, 1e-3, 1e-5, 1e-10, 1e-30, 1e-100, 1e-300]
)
# The bracket is then cut into eight so many times, and the p-value is interpolated in
# the last part. Each cut takes time, and matters only where the interval's end jumps.
_N_CUTS = 2


class BoundedSlopes(NamedTuple):
    """The slopes that have bounds, at each choice of thresholds."""

    centres: Array  # (m, k), less the estimates
    covariances: Array  # (m, k, k)
    cross: Array  # (m, n, k): their covariances with the quantities
    room: Array  # (2, k): their bounds, less the estimates


@dataclass(frozen=True)
class ConditionalEstimates:
    """n quantities, with the thresholds fixed at each of m choices."""

    statistics: Array  # (m,): D(t)
    threshold_dof: float  # of q_t
    centres: Array  # (m, n): c(t) - C u, less the estimate
    variances: Array  # (m, n): V - C C'
    dof: Array  # (n,): of q_c
    slopes: BoundedSlopes | None = None

    def ranges(self, alphas: Array) -> tuple[Array, Array]:
        """Return the least and greatest c less the estimate, by choice and quantity.

        Where D(t) > q_t^2 the range is empty, and runs from infinity to minus infinity.
        """
        critical = _quantile(alphas, self.threshold_dof)
        budget_left = 1 - self.statistics[:, None] / critical**2
        quantile = _quantile(alphas, self.dof)
        margin = quantile * np.sqrt(self.variances * np.maximum(budget_left, 0.0))
        margin[budget_left < 0] = -np.inf
        lower, upper = self.centres - margin, self.centres + margin
        if self.slopes is None:
            return lower, upper
        choice, which = kept = np.nonzero((budget_left >= 0) & ~np.isnan(margin))
        least, greatest = bounded_ranges(
            np.column_stack([self.centres[kept], self.slopes.centres[choice]]),
            joint_covariances(
                self.variances[kept],
                self.slopes.cross[kept],
                self.slopes.covariances[choice],
            ),
            quantile[which] ** 2 * budget_left[kept],
            self.slopes.room,
        )
        # If the bounds leave a quantity no curve at all, they say nothing of it.
        cut = np.isin(which, which[least <= greatest])
        lower[choice[cut], which[cut]] = least[cut]
        upper[choice[cut], which[cut]] = greatest[cut]
        return lower, upper

    def margins(self, alphas: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        lower, upper = self.ranges(alphas)
        return np.column_stack([lower.min(0, initial=0.0), upper.max(0, initial=0.0)])

    def pvalues(self, estimates: Array) -> Array:
        """Return the greatest alpha at which each estimate's interval holds 0."""
        each = np.arange(estimates.size)[:, None]
        logs = np.tile(np.log(_ALPHAS), (estimates.size, 1))
        for _ in range(1 + _N_CUTS):
            gaps = self._gaps(estimates, np.exp(logs))
            first = np.sum(gaps > 0, axis=1, keepdims=True).clip(1, logs.shape[1] - 1)
            ends, gaps = (x[each, first + np.array([-1, 0])] for x in (logs, gaps))
            logs = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, 9)
        with np.errstate(over="ignore"):
            share = gaps[:, 0] / np.maximum(gaps[:, 0] - gaps[:, 1], 1e-300)
        pvalues = np.exp(ends[:, 0] + np.diff(ends)[:, 0] * share.clip(0.0, 1.0))
        return np.where(np.isnan(share), np.nan, pvalues)

    def _gaps(self, estimates: Array, alphas: Array) -> Array:
        """Return how far each interval stops short of 0, at a row of alphas."""
        which = np.arange(estimates.size).repeat(alphas.shape[1])
        slopes = self.slopes
        repeated = replace(
            self,
            centres=self.centres[:, which],
            variances=self.variances[:, which],
            dof=self.dof[which],
            slopes=slopes and slopes._replace(cross=slopes.cross[:, which]),
        )
        lower, upper = repeated.margins(alphas.ravel()).T
        toward_zero = np.where(estimates[which] > 0, -lower, upper)
        # An interval that a bound of 0 has cut short reaches 0, but for rounding.
        distances = abs(estimates[which]) * (1 - 1e-9)
        return np.reshape(distances - toward_zero, alphas.shape)


def _quantile(alphas: Array, dof: float | Array) -> Array:
    """Return Student's two-sided critical values, safe to square and to divide by."""
    quantiles = abs(stdtrit(np.minimum(dof, 1e15), alphas / 2))
    return np.asarray(quantiles.clip(1e-12, 1e60))
