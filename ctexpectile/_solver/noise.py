"""The model of how the noise's size changes from row to row.

The sandwich, a series' errors and a quantile's density all use it. A row with the
sample weight m has a residual whose squared scale is

    v = exp(g0 + g1 T(x) + g2 log m + sum over k of b_k C_k(x)) / m.

- T is a trend in x: a line near the middle, and a logarithm far out.
- C_k = sqrt(2) cos(k pi p) for k from 1 to 8, where p is the row's rank in x, as a
  share. These let the noise have a quiet stretch, or two noisy ends.
- The coefficients have normal priors. Those of g1 and g2 widen to fit a clear effect,
  and that of b_k has the SD sigma / k.

sigma is chosen by the marginal likelihood, in Laplace's approximation. It is 0, which
leaves the cosines out, unless the data clearly ask for them. The likelihood is that of
Student's t, so that one outlier does not pass for a pattern.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ctexpectile._model.matrix import Matrix, SplitMatrix, dense_part, stacked
from ctexpectile._solver.linalg import weighted_gram
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The degrees of freedom of Student's t. Fewer resist outliers better, and need more
# rows to see a pattern in normal noise. A quantile must bear noise without a variance.
_STUDENT_DOF = 15.0
_ROBUST_STUDENT_DOF = 3.0
# The prior SD of g1, for a trend of SD 1. At two prior SDs, the noise's own SD is about
# four times as great at one end of a uniform x as at the other. A wider prior follows a
# fan on fewer rows, and makes the variances noisier.
_TREND_SD = 0.4
# The trend is asinh(x / this), for x in mean absolute deviations from its median. A
# line would give a far-out x absurd noise, and a trend that stopped too little.
# This value follows noise that is proportional to a lognormal or an exponential x.
_LINEAR_REACH = 2.0
# The prior SD of g2, which is 0 if the sample weights are precisions and 1 if they are
# a survey's. Few rows mostly come with precisions, and many overrule the prior.
_WEIGHT_SD = 0.5
# The prior SD of a covariate's effect on log v, over its whole range.
_COVARIATE_SD = 0.5
# So many times, each prior's variance is reset to its own plus the squared estimate, as
# under a heavy-tailed prior. A clear effect is then hardly shrunk, and a faint one is.
_N_WIDENINGS = 2
# More cosines follow a sharper change in the noise, and each costs time.
_ORDERS = np.arange(1, 9)
# The values of sigma that are tried, from a gentle wave to a change of many decades.
_COSINE_SDS = (0.5, 1.5, 4.0)
# The cosines must raise the log marginal likelihood by more than this. A lower bar
# finds a pattern on fewer rows, and finds more of them in even noise.
_LEAST_EVIDENCE = 2.0
# A squared residual counts as at least this share of the one that a tenth of the rows
# exceed. On an exact plateau, log v would otherwise follow the rounding errors.
_LEAST_SQUARE = 1e-6
# The model is fitted to about so many rows at most, which fix it to a few percent.
_MOST_ROWS = 20_000
# Newton's method takes a handful of steps, unless the noise spans many decades.
_MAX_STEPS = 60


class NoisePattern(NamedTuple):
    variances: Array  # v at each row. Only their ratios have a meaning.
    trend_variance: float  # the posterior variance of g1, without the cosines


def noise_pattern(
    sample: Sample,
    squares: Array,
    counts: Array,
    covariates: Matrix | None = None,
    *,
    cosines: bool = True,
) -> NoisePattern:
    """Estimate how the noise's variance changes by row, from the squared residuals.

    ``counts`` says how many observations of the noise each row is worth. Without
    ``cosines``, the noise can only rise or fall steadily with x.

    The sandwich adds each row's own evidence to the model, but a quantile's density has
    the model alone. So it passes ``covariates``, in which log v is then linear too.
    With those, the likelihood has heavier tails.
    """
    weights = sample.observation_weights
    squares = squares * weights
    if not (counts * squares).any():
        return NoisePattern(1 / weights, 0.0)
    is_robust = covariates is not None
    covariates = sample.z[:0] if covariates is None else covariates
    shares = _rank_shares(sample.x, counts)
    predictors, prior_sds = _predictors(sample, covariates, counts, shares)
    # A rare category would lose its rows if they were thinned.
    step = 1 if is_robust and len(sample.z) else -(-counts.size // _MOST_ROWS)
    steady = _ScaleRegression(
        predictors[:, ::step],
        prior_sds,
        _relative_logs(squares[::step], counts[::step]),
        counts[::step],
        _ROBUST_STUDENT_DOF if is_robust else _STUDENT_DOF,
    )
    mode = steady.mode(np.zeros(len(predictors)))
    for _ in range(_N_WIDENINGS):
        steady = replace(steady, prior_sds=np.hypot(prior_sds, mode.coef))
        mode = steady.mode(mode.coef)
    coef = _with_cosines(steady, mode, shares[::step]).coef if cosines else mode.coef
    logs = coef[: len(predictors)] @ predictors
    for order, of_cosine in enumerate(coef[len(predictors) :], 1):
        logs += of_cosine * _cosine(order, shares)
    trend_variance = np.linalg.inv(mode.hessian)[1, 1] / step
    return NoisePattern(np.exp(logs.clip(-200, 200)) / weights, trend_variance)


def _relative_logs(squares: Array, counts: Array) -> Array:
    """Return the squares' logarithms, scaled so that even noise has a log v near 0."""
    order = squares.argsort()
    totals = (counts * (squares > 0))[order].cumsum()
    upper = squares[order[totals.searchsorted(0.9 * totals[-1])]]
    # The upper tenth of a chi-square on one degree of freedom starts near e.
    return np.asarray(1 + np.log(np.maximum(squares / (upper or 1.0), _LEAST_SQUARE)))


def _predictors(
    sample: Sample, covariates: Matrix, counts: Array, shares: Array
) -> tuple[Matrix, Array]:
    """Return 1, the trend, any log weight and the covariates, with their prior SDs."""
    predictors = [np.ones(counts.size), _trend(sample.x, counts, shares)]
    prior_sds = [np.inf, _TREND_SD]
    if sample.weights is not None and sample.weights is not sample.repeats:
        logs = np.log(sample.observation_weights)
        predictors.append(logs - np.average(logs, weights=counts))
        prior_sds.append(_WEIGHT_SD)
    ranges = np.ptp(dense_part(covariates), axis=1)
    if isinstance(covariates, SplitMatrix):
        ranges = covariates.joined(ranges, np.ones(covariates.count))
    return (
        stacked([np.array(predictors), covariates]),
        np.append(prior_sds, _COVARIATE_SD / ranges.clip(1e-100)),
    )


def _trend(x: Array, counts: Array, shares: Array) -> Array:
    """Return the trend T(x), with a mean of 0 and an SD of 1.

    ``shares`` holds each x's rank, as a share.
    """
    weights = counts / counts.sum()
    distances = x - np.interp(0.5, shares, x)
    reach = _LINEAR_REACH * max(weights @ abs(distances), 1e-100)
    trend = np.arcsinh(distances / reach)
    trend -= weights @ trend
    return np.asarray(trend / max(np.sqrt(weights @ trend**2), 1e-100))


def _rank_shares(x: Array, counts: Array) -> Array:
    """Return the share of the counts left of each sorted x, with half of its ties."""
    starts = np.flatnonzero(np.append(True, x[1:] > x[:-1]))
    totals = np.add.reduceat(counts, starts)
    shares = (totals.cumsum() - totals / 2) / totals.sum()
    return np.asarray(shares.repeat(np.diff(starts, append=x.size)))


def _cosine(order: Array | int, shares: Array) -> Array:
    return np.asarray(np.sqrt(2) * np.cos(order * np.pi * shares))


class _Mode(NamedTuple):
    """The posterior mode of the coefficients."""

    coef: Array
    hessian: Array  # of minus the log posterior
    evidence: float  # the log marginal likelihood, up to a constant


@dataclass(frozen=True)
class _ScaleRegression:
    """Residuals that are Student's t, with log v linear in the predictors."""

    predictors: Matrix  # the first is a constant, which has a flat prior
    prior_sds: Array
    log_squares: Array
    counts: Array
    student_dof: float

    def _objective(self, coef: Array) -> tuple[float, Array]:
        """Return minus the log posterior, and each row's u / (u + nu v).

        With the squared residuals u, the counts c, Student's nu and the prior SDs d,
        that is half of the convex function

            sum of c (log v + (nu + 1) log(1 + u / (nu v)))  +  sum of (coef / d)^2.
        """
        logs, nu = coef @ self.predictors, self.student_dof
        log_ratios = self.log_squares - logs - np.log(nu)
        of_rows = self.counts @ (logs + (nu + 1) * np.logaddexp(0.0, log_ratios))
        of_prior = np.square(coef / self.prior_sds).sum()
        return (of_rows + of_prior) / 2, expit(log_ratios)

    def mode(self, coef: Array) -> _Mode:
        """Find the posterior mode by Newton steps with halving, from ``coef``."""
        precisions = self.prior_sds**-2.0
        ridge = np.diag(precisions + 1e-12)
        value, shares = self._objective(coef)
        for _ in range(_MAX_STEPS):
            pulls = self.counts * shares * ((self.student_dof + 1) / 2)
            gradient = self.predictors @ (self.counts / 2 - pulls) + precisions * coef
            hessian = weighted_gram(self.predictors, pulls * (1 - shares)) + ridge
            step = np.linalg.solve(hessian, gradient)
            if step @ gradient < 1e-10:
                coef = coef - step
                break
            ceiling = value + 1e-12 * abs(value)
            while (tried := self._objective(coef - step))[0] > ceiling:
                step /= 2
            coef = coef - step
            value, shares = tried
        volume = np.log(precisions[1:]).sum() - np.linalg.slogdet(hessian)[1]
        return _Mode(coef, hessian, volume / 2 - value)


def _with_cosines(steady: _ScaleRegression, without: _Mode, shares: Array) -> _Mode:
    """Return the posterior mode with the cosine terms, if they clearly fit better.

    Otherwise return ``without``. Their prior SD, sigma, is the best of a few values.
    The marginal likelihood has one peak in sigma, so the search stops once it falls.
    """
    predictors = stacked([steady.predictors, _cosine(_ORDERS[:, None], shares)])
    best = without._replace(coef=np.append(without.coef, np.zeros(_ORDERS.size)))
    for sigma in _COSINE_SDS:
        prior_sds = np.append(steady.prior_sds, sigma / _ORDERS)
        flexible = replace(steady, predictors=predictors, prior_sds=prior_sds)
        mode = flexible.mode(best.coef)
        if mode.evidence < best.evidence:
            break
        best = mode
    return best if best.evidence > without.evidence + _LEAST_EVIDENCE else without
