"""The moderated sandwich, in which each row borrows from all the others.

The plain sandwich takes a row's squared score s^2 as its variance, and its IRLS weight
w as its curvature. Both are very noisy where a few rows decide a quantity: in a short
segment, or in a far tail, where the few rows beyond the curve have nearly all the
weight. So, as in a moderated t statistic, both are shrunk toward a smooth model.

Let w = m omega, for the sample weight m and the expectile weight omega. Let h be the
row's leverage under the weights w, and g its leverage under m alone.

1. The row's own evidence is u = s^2 / (1 - g) for its variance, and
   omega (1 - h) / (1 - g) for its expectile weight.
2. The model for the latter is its mean. The model for u is v = k m^2 sigma^2, where
   sigma^2 is the pattern of ``_solver/noise.py`` and k makes u / v average 1. The
   pattern is fitted to the residuals about the mean, since every row shows it there.
3. About d = rho (1 - g) / g rows share this one's say in the fit, where
   rho = mean(omega) / max(omega) is 1 at the mean, and small in a tail. The row's own
   evidence gets the share d / (d + 4), and the model the rest.

That gives the row's variance V in the meat, and its curvature a in the bread. At the
mean a is w. On many rows d is large, and this is the HC2 sandwich whatever the noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.noise import noise_pattern
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# A leverage within this of 1 counts as 1: the residual then says nothing of the noise.
# A smaller value would let hc3 divide rounding errors by 1 - leverage.
LEVERAGE_TOLERANCE = 1e-9
# The model's weight, in rows. More shortens the intervals on few rows, and is slower to
# follow noise that the model does not describe.
_PRIOR_DOF = 4.0
# Stands for infinitely many degrees of freedom, where those would give 0 / 0.
POOLED_DOF = 1e12
# The model's own error takes no quantity below so many degrees of freedom. That error
# is about lognormal, and Student's t on fewer would overstate its tail.
_FEWEST_DOF = 3.0


class RowModel(NamedTuple):
    """Each row's variance and curvature, under a model of the noise."""

    variances: Array  # V, for one observation's score
    dof: float  # of the model, beyond its n - p: see `_dof`
    prior_dof: float  # what the model adds to those of a quantity's own rows
    unevenness: float = 1.0  # mean(sigma^2) mean(1 / sigma^2), which is 1 at the least
    curvatures: Array | None = None  # a, if it is not w
    shifts: Array | None = None  # (n, 2): of a tail's band; see `_outward_shifts`


def unexplained_shares(sample: Sample, span: Span) -> Array:
    """Return 1 less the leverage of one observation in each row, or 0 if it is tiny."""
    leverages = span.leverages()
    if sample.repeats is not None:
        leverages /= sample.repeats
    remaining = np.subtract(1.0, leverages, out=leverages)
    remaining[remaining < LEVERAGE_TOLERANCE] = 0.0
    return remaining


@dataclass(frozen=True)
class WeightedFit:
    """A fit's residuals, with the span of its Jacobian under the IRLS weights w."""

    sample: Sample
    span: Span
    residuals: Array

    @cached_property
    def omega(self) -> Array:
        """Each row's expectile weight."""
        return np.asarray(self.span.weights / self.sample.row_weights)

    @cached_property
    def is_mean(self) -> bool:
        return bool(np.ptp(self.omega) <= 1e-12 * self.omega[0])

    @cached_property
    def mean_span(self) -> Span:
        """The Jacobian's span under the sample weights alone."""
        if self.is_mean:
            return self.span
        return Span(self.span.basis, self.sample.row_weights)

    @cached_property
    def one_less_h(self) -> Array:
        return unexplained_shares(self.sample, self.span)

    @cached_property
    def one_less_g(self) -> Array:
        if self.is_mean:
            return self.one_less_h
        return unexplained_shares(self.sample, self.mean_span)

    @property
    def mean_residuals(self) -> Array:
        """The residuals about the mean curve with the same thresholds."""
        if self.is_mean:
            return self.residuals
        return self.mean_span.project_out(self.residuals)

    @property
    def scores(self) -> Array:
        """The score of one observation in each row."""
        return self.omega * self.sample.observation_weights * self.residuals


def _divided(values: Array, remaining: Array) -> Array:
    """Divide by 1 less a leverage. The result is 0 at a row of leverage 1."""
    return values / np.where(remaining > 0, remaining, np.inf)


def _noise_counts(sample: Sample, shares: Array) -> Array:
    """Return each row's weight in an estimate of the noise.

    That is its share in one observation, times its repeats and its noise information.
    """
    return weigh(weigh(shares, sample.repeats), sample.noise_information)


def classical_rows(fit: WeightedFit, scores: Array) -> RowModel:
    """Return the classical variances V = k w of the scores, for noise of one size.

    At the mean, k is the residual mean square on n - p degrees of freedom.
    """
    counts = weigh(fit.one_less_h, fit.sample.repeats)
    unit = fit.omega * fit.sample.observation_weights
    ratios = _divided(scores**2, fit.one_less_h) / unit
    information = counts * fit.omega
    k = information @ ratios / max(information.sum(), 1e-300)
    dof = _dof(fit.omega, counts, 0.0)
    return RowModel(k * unit, dof, POOLED_DOF)


def _squared_pseudo_residuals(sample: Sample, residuals: Array) -> Array:
    """Return r^2 / (1 - h) for each row, from a line through its neighbourhood alone.

    That is the row's own value of x and the two nearest in rank. Without ties or
    weights, these are the pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz
    (1986). With under three values of x, each has its own mean in place of the line.
    """
    is_new = np.append(True, sample.x[1:] > sample.x[:-1])
    values, codes = sample.x[is_new], is_new.cumsum() - 1
    totals = np.bincount(codes, sample.row_weights)
    means = np.bincount(codes, sample.row_weights * residuals) / totals
    fitted, unit_leverages = means, 1 / totals
    if values.size >= 3:
        each = np.arange(values.size)
        near = each.clip(1, values.size - 2) + np.array([[-1], [0], [1]])
        left, middle, right = values[near]
        # This is the one contrast of the three means that is 0 on every line.
        contrast = np.array([right - middle, left - right, middle - left])
        contrast /= right - left
        contrast /= np.sqrt((contrast**2 / totals[near]).sum(axis=0))
        own = contrast[each - near[0], each] / totals
        fitted = means - own * (contrast * means[near]).sum(axis=0)
        unit_leverages = unit_leverages - own**2
    remaining = 1 - sample.observation_weights * unit_leverages[codes]
    remaining[remaining < LEVERAGE_TOLERANCE] = 0.0
    return _divided((residuals - fitted[codes]) ** 2, remaining)


def sign_flip_rows(fit: WeightedFit) -> RowModel:
    """Return the squared sizes of the scores, for a test that flips their signs.

    Such a test is exact given the sizes of the errors e themselves, part of which the
    fit hides. For normal errors with the variances k sigma^2 of the noise's pattern,

        E(e^2 | residuals) = r^2 + h k sigma^2,

    where r and h are the residual and the leverage under the weights 1 / sigma^2.
    Unweighted residuals would not do: a noisy row far out in x draws the line to
    itself, and so looks quieter than it is.

    ``fit`` is the least-squares fit of the null model. Its residuals hold any bend, and
    at the quiet rows, the error that the noisy ones put into the line. So the pattern
    is fitted to the pseudo-residuals, which hold neither. It has no cosines, since
    neighbouring pseudo-residuals share their errors, and would pass for a wave.
    """
    sample = fit.sample
    if not (fit.residuals * fit.one_less_h).any():
        return RowModel(np.zeros_like(fit.residuals), np.inf, 0.0)
    squares = _squared_pseudo_residuals(sample, fit.residuals)
    counts = _noise_counts(sample, fit.one_less_h)
    pattern = noise_pattern(sample, squares, counts, cosines=False).variances
    span = Span(fit.span.basis, weigh(1 / pattern, sample.repeats))
    r, one_less_h = span.project_out(fit.residuals), unexplained_shares(sample, span)
    counts = _noise_counts(sample, one_less_h)
    k = np.average(_divided(r**2, one_less_h) / pattern, weights=counts)
    squared_errors = r**2 + (1 - one_less_h) * k * pattern
    return RowModel(sample.observation_weights**2 * squared_errors, np.inf, 0.0)


def moderated_rows(fit: WeightedFit, scores: Array, mean_residuals: Array) -> RowModel:
    """Return the moderated variances and curvatures, by the module's three steps.

    ``scores`` and ``mean_residuals`` are the fit's own, or for a series what is left of
    those once their autocorrelation is taken out.
    """
    sample, one_less_g = fit.sample, fit.one_less_g
    u = _divided(scores**2, one_less_g)
    if not u.any():
        return RowModel(u, np.inf, _PRIOR_DOF)
    counts = _noise_counts(sample, one_less_g)
    pattern = noise_pattern(sample, _divided(mean_residuals**2, one_less_g), counts)
    v = sample.observation_weights**2 * pattern.variances
    v *= np.average(u / v, weights=counts)
    rho = np.average(fit.omega, weights=sample.repeats) / fit.omega.max()
    information = rho * weigh(one_less_g, sample.noise_information)
    own_share = information / (information + _PRIOR_DOF * (1 - one_less_g) + 1e-300)
    variances = own_share * u + (1 - own_share) * v
    rows_left = weigh(one_less_g, sample.repeats)
    dof = _dof(
        weigh(fit.omega, sample.noise_information), rows_left, pattern.trend_variance
    )
    unevenness = float(pattern.variances.mean() * np.mean(1 / pattern.variances))
    if fit.is_mean:
        return RowModel(variances, dof, _PRIOR_DOF, unevenness)
    curvatures = _curvatures(fit, own_share, counts)
    shifts = _outward_shifts(fit, np.sqrt(pattern.variances))
    return RowModel(variances, dof, _PRIOR_DOF, unevenness, curvatures, shifts)


def _curvatures(fit: WeightedFit, own_share: Array, counts: Array) -> Array:
    """Return each row's moderated curvature a, which is its weight in the bread.

    That is the sample weight, times the expectile weight shrunk toward its mean.
    """
    own_omega = _divided(fit.omega * fit.one_less_h, fit.one_less_g)
    mean_omega = np.average(own_omega, weights=counts)
    omega = own_share * own_omega + (1 - own_share) * mean_omega
    return weigh(omega, fit.sample.weights)


def _outward_shifts(fit: WeightedFit, deviations: Array) -> Array:
    """Return how far the inner and the outer edge of a tail's band move, at each row.

    The rows beyond the curve have most of the weight, so the fit shrinks their
    residuals most, and settles too far in. Let k = (1 - g) / (1 - h) be a row's further
    shrinkage, beyond that at the mean. Then r sqrt(k) is as large as the row's error,
    and its expectile is the curve's bias. That moves the inner edge.

    A sample that happens to lack large values has both a low curve and a small standard
    error, so it is the outer edge that misses. That edge moves by the expectile of r k,
    the leave-one-out residuals.

    Each expectile is taken in units of the noise's SD, by one Newton step from r's own.
    """
    sample = fit.sample
    k = np.where(fit.one_less_h > 0, _divided(fit.one_less_g, fit.one_less_h), 1.0)
    weights = _noise_counts(sample, fit.omega)
    scores = weights * fit.residuals / deviations
    steps = [scores @ (k**power - 1) / weights.sum() for power in (0.5, 1.0)]
    return np.outer(deviations, steps)


def _dof(shares: Array, counts: Array, trend_variance: float) -> float:
    """Return the degrees of freedom m of the model of the noise.

    m is such that log v has the variance 2 / (n - p) + 2 / m, one SD out in x. One part
    of the second term is the error of the pattern's trend. The other arises where the
    rows' ``shares`` in v are uneven, as they are in a tail, and comes from Kish's
    effective sample size. ``counts`` add up to n - p.
    """
    if not counts.any():
        return np.inf
    mean = np.average(shares, weights=counts)
    of_shares = np.average((shares / mean - 1) ** 2, weights=counts) / counts.sum()
    inverse = min(of_shares + trend_variance / 2, 1 / _FEWEST_DOF - 1 / counts.sum())
    return float(1 / inverse) if inverse > 1 / POOLED_DOF else np.inf
