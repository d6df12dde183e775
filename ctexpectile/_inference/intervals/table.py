"""The table of fits at candidate thresholds, and the intervals that it gives.

A Wald interval linearises the curve in the thresholds, which is poor unless they are
well determined. Instead, a value c of a quantity is kept if, for some thresholds t,

    D(t) / q^2 + (c(t) - C u - c)^2 / (q_c^2 (V - C C')) <= 1.

- D(t) is the profile loss at t less its least value, scaled to be about chi-squared.
- c(t) is the estimate with the thresholds fixed at t, and V is its sandwich variance.
- u is that fit's standardised score for the thresholds, and C is its covariance with
  c(t). So c(t) - C u and V - C C' are the estimate and its variance given u. Under
  even noise C is 0. Otherwise u predicts part of the error of c(t), which both terms
  would count without this correction.
- q and q_c are Student quantiles, each on its own degrees of freedom.

Solved for c, that gives each t the range

    c(t) - C u  +-  q_c sqrt((V - C C') (1 - D(t) / q^2)),

which ``ConditionalEstimates.ranges`` computes. The interval runs from the least to the
greatest end of those ranges, and always holds the estimate. Where the loss is quadratic
in t, it is Wald's interval.

D(t) comes from a quadratic approximation to the loss. So a candidate also has to lie in
the thresholds' confidence sets, which follow the true loss. The alpha above which it no
longer does is its *exit*, which ``membership.py`` finds.

With C = 0 and equal quantiles, this is the profile likelihood interval (Venzon and
Moolgavkar, 1988, Applied Statistics 37, 87-94), since the left side is then the excess
loss of the best curve that has the value c. Hansen (2017, Journal of Business and
Economic Statistics 35, 228-240) studies this model at the mean, where the curve's
estimate is not normal at the bend. The sandwich is Zhang and Li's (arXiv:1611.02609).

A ``FitTable`` holds what the formula needs of each candidate t, and knows nothing of
the curve. ``bends.py`` and ``jumps.py`` fill it, and ``reading.py`` picks its rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ctexpectile._inference.intervals.bounded import bounded_ranges, joint_covariances
from ctexpectile._typing import Array

# A function of a curve. It takes m choices of K thresholds, of shape (m, K), and r sets
# of coordinates for each, of shape (m, r, P). It returns n values for each, of shape
# (m, r, n). At given thresholds it must be linear in the coordinates, plus a constant.
# Its derivatives in the height and in the covariates' effects must not depend on them.
Quantity = Callable[[Array, Array], Array]

# A p-value is first bracketed by these. They include the usual significance levels, so
# it never falls on the wrong side of one.
_ALPHAS = np.array(
    [1 - 1e-9, 0.5, 0.2, 0.1, 0.05, 0.01, 1e-3, 1e-5, 1e-10, 1e-30, 1e-100, 1e-300]
)
# The bracket is then cut into eight so many times, and the p-value is interpolated in
# the last part. Three cuts place any p-value above 1e-10 to within 2.5% of itself.
_N_CUTS = 3
# A quantity is evaluated on so many numbers at once, which the processor's cache holds.
_CACHED_NUMBERS = 60_000


class Covariance(NamedTuple):
    """A covariance of the coordinates, in the factored form A' B A."""

    directions: Array  # A, of shape (..., r, P); each is about one standard error long
    weights: Array  # B, of shape (r, r)


class SlopeBounds(NamedTuple):
    """The k slopes that have bounds."""

    slopes: Quantity
    estimates: Array  # (k,)
    room: Array  # (2, k): their lower and upper bounds, less the estimates


@dataclass(frozen=True)
class FitTable:
    """One curve's fits at m candidate thresholds.

    The covariance V - C C' of a fit's P coordinates is ``common`` plus ``own``. The
    first is that of the variables that no threshold changes, such as the covariates.
    The second has a low rank, so a large category needs no P x P matrix for each fit.
    """

    thresholds: Array  # t, of shape (m, K)
    statistics: Array  # D(t), of shape (m,)
    threshold_dof: float  # of q
    coordinates: Array  # the estimates less C u, of shape (m, P)
    common: Covariance  # with directions of shape (r0, P)
    own: Covariance  # with directions of shape (m, r, P)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(
            self,
            thresholds=self.thresholds[rows],
            statistics=self.statistics[rows],
            coordinates=self.coordinates[rows],
            own=Covariance(self.own.directions[rows], self.own.weights),
        )

    def joined(self, *others: Self) -> Self:
        """Return this table with the rows of others, which are of the same curve."""
        tables = (self, *others)
        directions = np.concatenate([table.own.directions for table in tables])
        return replace(
            self,
            thresholds=np.concatenate([table.thresholds for table in tables]),
            statistics=np.concatenate([table.statistics for table in tables]),
            coordinates=np.concatenate([table.coordinates for table in tables]),
            own=Covariance(directions, self.own.weights),
        )

    def values(self, quantity: Quantity) -> Array:
        """Return c(t) - C u for a quantity's n values, of shape (m, n)."""
        return quantity(self.thresholds, self.coordinates[:, None])[:, 0]

    def covariances(self, first: Quantity, second: Quantity) -> Array:
        """Return V - C C' between two quantities, of shape (m, n_first, n_second)."""
        common = self.common.weights @ self._common_changes(second)
        own = self.own.weights @ self._own_changes(second)[1]
        return np.asarray(
            self._common_changes(first).T @ common
            + self._own_changes(first)[1].swapaxes(1, 2) @ own
        )

    def given_thresholds(
        self,
        quantity: Quantity,
        estimates: Array,
        dof: Array,
        bounds: SlopeBounds | None,
    ) -> "ConditionalEstimates":
        """Return a quantity's estimates and variances at each of the candidates."""
        common = self._common_changes(quantity)
        of_common = ((self.common.weights @ common) * common).sum(axis=0)
        centres, variances = np.empty((2, len(self.statistics), estimates.size))
        size = self.own.directions[:1, :, :1].size * max(
            self.coordinates[:1].size, estimates.size
        )
        step = _CACHED_NUMBERS // (size + 1) + 1
        for start in range(0, len(centres), step):
            rows = slice(start, start + step)
            centres[rows], own = self[rows]._own_changes(quantity)
            variances[rows] = np.einsum("mrn,mrn->mn", self.own.weights @ own, own)
        bounded = None
        if bounds is not None:
            bounded = _BoundedSlopes(
                self.values(bounds.slopes) - bounds.estimates,
                self.covariances(bounds.slopes, bounds.slopes),
                self.covariances(quantity, bounds.slopes),
                bounds.room,
            )
        return ConditionalEstimates(
            statistics=self.statistics,
            threshold_dof=self.threshold_dof,
            centres=centres - estimates,
            variances=np.maximum(of_common + variances, 0.0),
            dof=dof,
            slopes=bounded,
        )

    def _own_changes(self, quantity: Quantity) -> tuple[Array, Array]:
        """Return ``values``, and their changes along each fit's own directions."""
        return _changes(
            quantity, self.thresholds, self.coordinates, self.own.directions
        )

    def _common_changes(self, quantity: Quantity) -> Array:
        """Return a quantity's changes along the common directions, of shape (r0, n)."""
        first_fit = self.thresholds[:1], self.coordinates[:1]
        return _changes(quantity, *first_fit, self.common.directions[None])[1][0]


def _changes(
    quantity: Quantity, thresholds: Array, coordinates: Array, directions: Array
) -> tuple[Array, Array]:
    """Return a quantity at each fit, and its change along each of some directions."""
    start = coordinates[:, None]
    values = quantity(thresholds, np.concatenate([start, start + directions], axis=1))
    return values[:, 0], values[:, 1:] - values[:, :1]


class _BoundedSlopes(NamedTuple):
    """The k slopes that have bounds, at each of m candidates."""

    centres: Array  # (m, k), less the estimates
    covariances: Array  # (m, k, k)
    cross: Array  # (m, n, k): their covariances with the quantity's values
    room: Array  # (2, k): their bounds, less the estimates


@dataclass(frozen=True)
class ConditionalEstimates:
    """A quantity's n values, with the thresholds fixed at each of m candidates."""

    statistics: Array  # D(t), of shape (m,)
    threshold_dof: float  # of q
    centres: Array  # c(t) - C u, less the estimate, of shape (m, n)
    variances: Array  # V - C C', of shape (m, n)
    dof: Array  # of q_c, of shape (n,) or (m, n); NaN where there is no variance
    slopes: _BoundedSlopes | None = None

    def ranges(self, alphas: Array | float) -> tuple[Array, Array]:
        """Return the ends of each candidate's range, less the estimate.

        ``alphas`` holds one less the confidence level, for all n values or each. Where
        D(t) > q^2 the range is empty, and runs from infinity to minus infinity.
        """
        q = critical_values(alphas, self.threshold_dof)
        q_c = critical_values(alphas, self.dof)
        squared_radii = q_c**2 * (1 - self.statistics[:, None] / q**2)
        half_widths = np.sqrt(self.variances * np.maximum(squared_radii, 0.0))
        half_widths[squared_radii < 0] = -np.inf
        lower, upper = self.centres - half_widths, self.centres + half_widths
        if self.slopes is None:
            return lower, upper
        # With bounds on the slopes, a range is that of the curves which obey them.
        row, column = kept = np.nonzero(squared_radii >= 0)
        least, greatest = bounded_ranges(
            np.column_stack([self.centres[kept], self.slopes.centres[row]]),
            joint_covariances(
                self.variances[kept],
                self.slopes.cross[kept],
                self.slopes.covariances[row],
            ),
            squared_radii[kept],
            self.slopes.room,
        )
        # The bounds may empty some candidates' ranges. If they empty all of a value's,
        # it keeps the ranges without bounds, so that it still has an interval.
        cut = np.isin(column, column[least <= greatest])
        lower[row[cut], column[cut]] = least[cut]
        upper[row[cut], column[cut]] = greatest[cut]
        return lower, upper

    def margins(self, alphas: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        lower, upper = self.ranges(alphas)
        return np.column_stack([lower.min(0, initial=0.0), upper.max(0, initial=0.0)])

    def columns(self, which: Array | slice) -> Self:
        """Return the same for some of the n values, which may be repeated."""
        slopes = self.slopes
        return replace(
            self,
            centres=self.centres[:, which],
            variances=self.variances[:, which],
            dof=self.dof[..., which],
            slopes=slopes and slopes._replace(cross=slopes.cross[:, which]),
        )

    def pvalues(self, estimates: Array, exits: Array) -> tuple[Array, Array]:
        """Return the greatest alpha at which each value's interval holds 0.

        A candidate counts only at an alpha up to its entry in ``exits``. Also return
        the candidate whose range decides each p-value.
        """
        each = np.arange(estimates.size)[:, None]
        logs = np.tile(np.log(_ALPHAS), (estimates.size, 1))
        # Alpha falls along each row. Find the first at which the interval reaches 0,
        # and then search again between that alpha and the one before it.
        for _ in range(1 + _N_CUTS):
            gaps, rows = self._shortfalls(estimates, np.exp(logs), exits)
            first = np.sum(gaps > 0, axis=1, keepdims=True).clip(1, logs.shape[1] - 1)
            bracket = each, first + np.array([-1, 0])
            ends = logs[bracket]
            logs = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, 9)
        # Interpolate log alpha to where the interval's end is exactly 0.
        short, past = gaps[bracket].T
        with np.errstate(over="ignore"):
            shares = (short / np.maximum(short - past, 1e-300)).clip(0.0, 1.0)
        return np.exp(ends[:, 0] + np.diff(ends)[:, 0] * shares), rows[bracket][:, 1]

    def _shortfalls(
        self, estimates: Array, alphas: Array, exits: Array
    ) -> tuple[Array, Array]:
        """Return how far each interval stops short of 0, at its own row of alphas.

        Also return the candidate that comes nearest to 0, or goes furthest past it.
        """
        which = np.arange(estimates.size).repeat(alphas.shape[1])
        lower, upper = self.columns(which).ranges(alphas.ravel())
        toward_zero = np.where(estimates[which] > 0, -lower, upper)
        toward_zero[exits[:, None] < alphas.ravel()] = -np.inf
        # An interval that a bound of 0 has cut short reaches 0, but for rounding.
        distances = abs(estimates[which]) * (1 - 1e-9)
        gaps = distances - toward_zero.max(axis=0, initial=0.0)
        return gaps.reshape(alphas.shape), toward_zero.argmax(0).reshape(alphas.shape)


def critical_values(alphas: Array | float, dof: Array | float) -> Array:
    """Return Student's two-sided critical values, safe to square and to divide by."""
    quantiles = abs(stdtrit(np.minimum(dof, 1e15), alphas / 2))
    return np.asarray(quantiles.clip(1e-12, 1e60))
