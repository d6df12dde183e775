"""Bayesian model averaging over models of a series' noise.

One chosen autoregression fails both ways: a long one is barely known, and a short one
misses a weak, slow correlation. So many models are weighed. Each has the correlation
matrix

    C = s R + (1 - s) I,

an autoregression R that makes the share s of the variance, plus white noise. Its weight
is its prior times its restricted likelihood. With J the k variables that were fitted,
and Q the residual sum of squares of generalised least squares, that is

    -2 log likelihood = log det C + log det(J' inv(C) J) + (n - k) log Q,

and the model's estimate of the noise's variance is Q / (n - k).

A season, or a negative correlation, would hide slow noise from these models. So C may
also describe the innovations B u that a fitted autoregression leaves.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ctexpectile._inference.series.autoregression import JITTER, Autoregression
from ctexpectile._inference.series.likelihood import (
    Fitted,
    fit_autoregression,
    greatest_angle,
    skips_holes,
    stretches,
)
from ctexpectile._inference.series.noise import Noise
from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array

# The prior of each kind of model. More on white noise shortens the intervals of
# independent rows, and is slower to see a weak, slow correlation. The fitted
# autoregression has used the data to choose its lags, and pays with a small prior.
_WHITE = 0.15
_AR1 = 0.55
_AR1_PLUS_WHITE = 0.25
_FITTED = 0.05
# The shares s of an AR(1) plus white noise are 0.75, 0.5, 0.25, 0.1 and so on: each has
# a third of the odds of the last. They go down to 1 / sqrt(n), which can just be seen.
_ODDS_RATIO = 3.0
# From so many rows on, a share is put between each two, which doubles the work.
_LONG = 1000
# The spacing of atanh(phi). Neighbours differ by the factor exp(2 * this) in a trend's
# variance. A long series needs a finer one, which the fitted autoregression supplies.
_SPACING = 0.25
# A longer series is weighed on stretches, of so many rows and numbers in all. More are
# more exact, and slower.
_MOST_ROWS = 20_000
_MOST_NUMBERS = 400_000
_N_STRETCHES = 20
# A model with less weight is dropped. It could move no 99% interval.
_NEGLIGIBLE = 1e-4
# No slower phi is tried once the log-likelihood is falling, and is this far below the
# best. A larger value could find a second peak, and is slower on a long series.
_HOPELESS = 20.0
# No model's variance is more than so many times the residuals'. A curve hides about
# that much of a random walk. A smooth misfit would otherwise pass for noise of any
# size.
_MOST_HIDDEN = 30.0
# Gauss-Hermite quadrature for a standard normal.
_NODES = np.sqrt(3) * np.array([-1, 0, 1])
_NODE_WEIGHTS = (1 / 6, 2 / 3, 1 / 6)


class Model(NamedTuple):
    """One model of a series' noise: an autoregression plus white noise."""

    autoregression: Autoregression
    share: float  # s
    log_prior: float
    fitted: Autoregression | None = None  # B, if this is a model of its innovations

    def noise(self) -> Noise:
        n = self.autoregression.steps.size
        deviations = np.full(n, np.sqrt(self.share))
        return Noise(self.autoregression.a, deviations, np.full(n, 1 - self.share))

    def whiten(self, variables: Array) -> tuple[Array, float]:
        """Return the whitened variables, and the covariance's log determinant."""
        noise = self.noise()
        if self.fitted is None:
            return noise.whiten(variables), noise.log_determinant
        b = self.fitted.a
        log_determinant = noise.log_determinant - 2 * np.log(b.diagonal).sum()
        return noise.whiten(b.dot(variables)), log_determinant

    def on(self, whole: Callable[[Autoregression], Autoregression]) -> "Model":
        """Return the model with its autoregressions moved to other steps."""
        fitted = self.fitted and whole(self.fitted)
        return self._replace(autoregression=whole(self.autoregression), fitted=fitted)


class Posterior(NamedTuple):
    """The models of a series' noise that have posterior weight, with those weights."""

    models: list[Model]
    weights: Array
    variances: Array  # each one's estimate of the noise's variance
    pilot: Autoregression  # the likeliest one without white noise
    skips_holes: bool  # whether the rows are taken as consecutive
    order: int | None  # of the autoregression, if the user has stated it
    fitted: Fitted | None  # None if that order is 0


def _candidates(
    steps: Array, order: int | None, fitted: Fitted | None
) -> list[list[Model]]:
    """Return the models of the noise to try, in lists along which it gets slower."""
    if fitted is None:
        return [[Model(Autoregression(np.zeros(1), steps), 1.0, 0.0)]]
    if order is not None:
        return [list(_around(fitted, steps, 1.0))]
    around, (plain, *slow) = list(_around(fitted, steps, _FITTED)), _grid(steps)
    if fitted.angles.size == 1 and fitted.angles[0] > -_SPACING:  # The grid has it.
        return [around, plain, *slow]
    # Slow noise is as likely beneath the fitted autoregression as not.
    log_prior = logsumexp(
        [x.log_prior - z**2 / 2 for x, z in zip(around, _NODES, strict=True)]
    )
    log_ratio, centre = log_prior - np.log(_AR1_PLUS_WHITE), around[1].autoregression
    beneath = [
        [x._replace(log_prior=x.log_prior + log_ratio, fitted=centre) for x in each]
        for each in slow
    ]
    return [around, *beneath, plain, *slow]


def _around(fitted: Fitted, steps: Array, prior: float) -> Iterator[Model]:
    """Yield three models that integrate over a fitted autoregression's error.

    The logarithm of a trend's variance is about twice the sum of atanh(kappa). So they
    are the Gauss-Hermite points for that sum, and the other directions are integrated
    by Laplace's method. Each free kappa is uniform from -1 to 1.
    """
    angles, free, covariance = fitted
    direction = np.zeros_like(angles)
    direction[free] = covariance.sum(axis=1) / np.sqrt(covariance.sum())
    log_volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    limit = greatest_angle(steps)
    for z, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        partials = np.tanh((angles + z * direction).clip(-limit, limit))
        log_density = np.log((1 - partials[free] ** 2) / 2).sum()
        log_prior = np.log(prior * weight) + log_density + log_volume + z**2 / 2
        yield Model(Autoregression(partials, steps), 1.0, log_prior)


def _grid(steps: Array) -> Iterator[list[Model]]:
    """Yield the AR(1)s with white noise among them, and then those for each share.

    An AR(1)'s phi has a prior density that rises as 1 + phi, from about -0.3 to 1.
    Beside white noise only a slow one can be told, from about 0.5 on. Its atanh(phi) is
    uniform, which is about the logarithm of its memory.
    """
    angles = np.arange(-_SPACING, greatest_angle(steps) + _SPACING / 2, _SPACING)
    masses = (1 + np.tanh(angles)) / np.cosh(angles) ** 2
    masses *= _AR1 / masses.sum()
    masses[angles == 0] += _WHITE
    every = [Autoregression(np.tanh([angle]), steps) for angle in angles]
    yield [Model(x, 1.0, np.log(mass)) for x, mass in zip(every, masses, strict=True)]
    slow = every[angles.searchsorted(0.5) :]
    odds = _ODDS_RATIO ** np.arange(1, -6, -1 if steps.size < _LONG else -0.5)
    shares = [x for x in odds / (1 + odds) if x >= min(0.09, steps.size**-0.5)]
    for share in shares:
        yield [
            Model(x, share, np.log(_AR1_PLUS_WHITE / len(shares) / len(slow)))
            for x in slow
        ]


def _likelihoods(
    candidates: list[list[Model]], variables: Array, n_flat: int
) -> tuple[list[Model], Array, Array]:
    """Return the models that were tried, with their log-likelihoods and variances.

    The variables are the regressors, and then the response. ``n_flat`` is the k of
    n - k: the number of coefficients that have a flat prior.
    """
    dof = variables.shape[1] - n_flat
    models, outcomes = [], []
    best = -np.inf
    for ascending in candidates:
        previous = -np.inf
        for model in ascending:
            whitened, log_determinant = model.whiten(variables)
            gram = whitened @ whitened.T
            gram.flat[:: len(gram) + 1] *= 1 + JITTER
            pivots = np.linalg.cholesky(gram).diagonal()  # The last is the root of Q.
            value = -log_determinant / 2 - dof * np.log(pivots[-1])
            value -= np.log(pivots[:-1]).sum()
            models.append(model)
            outcomes.append((value, pivots[-1] ** 2 / dof))
            if value < min(previous, best - _HOPELESS):
                break
            previous, best = value, max(best, value)
    log_likelihoods, variances = np.transpose(outcomes)
    return models, log_likelihoods, variances


def _excerpt(n_regressors: int, n: int) -> Array:
    """Return the rows on which the models are weighed."""
    most = min(_MOST_ROWS, _MOST_NUMBERS // (n_regressors + 1))
    most = max(most, 10 * n_regressors)
    return stretches(n, most, most // _N_STRETCHES)


def _variables(values: Array, regressors: Matrix) -> tuple[Array, float]:
    """Return the regressors and the residuals, orthonormal, and the residuals' norm."""
    span = Span(regressors, None)
    residuals = span.project_out(values)
    norm = float(np.linalg.norm(residuals))
    return np.vstack([span.basis, residuals / norm]), norm


def posterior(
    values: Array, regressors: Matrix, steps: Array, order: int | None, usable: Array
) -> Posterior:
    """Return the posterior over models of a regression's errors, given in time order.

    Only the ``usable`` rows are looked at. Where the noise changes in size, the data
    say less than a normal likelihood claims. So its logarithm is divided by the
    ``_unevenness``.
    """
    rows = usable[_excerpt(len(regressors), usable.size)]
    variables, norm = _variables(values[rows], regressors[:, rows])
    skips = order != 0 and skips_holes(variables, steps[rows], rows)
    if skips:
        steps = np.arange(steps.size)
    fitted = None if order == 0 else fit_autoregression(variables, steps[rows], order)
    models, log_likelihoods, variances = _likelihoods(
        _candidates(steps[rows], order, fitted), variables, len(variables) - 1
    )
    log_priors = np.array([model.log_prior for model in models])
    is_pure = [model.share == 1 for model in models]
    pilot = models[np.where(is_pure, log_priors + log_likelihoods, -np.inf).argmax()]
    unevenness = _unevenness(pilot.autoregression, variables[-1])
    weights = softmax(log_priors + log_likelihoods / unevenness)
    is_kept = weights > _NEGLIGIBLE
    whole = cache(partial(replace, steps=steps))
    return Posterior(
        [model.on(whole) for model in compress(models, is_kept)],
        weights[is_kept] / weights[is_kept].sum(),
        np.minimum(variances[is_kept], _MOST_HIDDEN / rows.size) * norm**2,
        whole(pilot.autoregression),
        skips,
        order,
        fitted,
    )


def likelihood_ratio(
    smaller: tuple[Array, Matrix], larger: tuple[Array, Matrix], like: Posterior
) -> float:
    """Return twice the log of the ratio of two regressions' prior-weighted likelihoods.

    Each is a response and its regressors. The models are those that ``like`` weighed.
    Both likelihoods are restricted, and on the smaller regression's degrees of freedom.
    That is a Bayes factor in which a further coefficient has a wide prior, in units of
    the noise's SD; BIC's penalty stands for its width. On a long series, each
    regression takes the model that is likeliest on the excerpt.
    """
    steps, rows = like.pilot.steps, _excerpt(*larger[1].shape)
    candidates = _candidates(steps[rows], like.order, like.fitted)
    n_flat = len(smaller[1])

    def log_likelihood(values: Array, regressors: Matrix) -> float:
        variables, norm = _variables(values[rows], regressors[:, rows])
        models, log_terms, _ = _likelihoods(candidates, variables, n_flat)
        log_terms += [model.log_prior for model in models]
        if rows.size < values.size:
            best = models[log_terms.argmax()].on(partial(replace, steps=steps))
            variables, norm = _variables(values, regressors)
            log_terms = _likelihoods([[best]], variables, n_flat)[1]
        return float(logsumexp(log_terms) - (values.size - n_flat) * np.log(norm))

    return 2 * (log_likelihood(*larger) - log_likelihood(*smaller))


def deleted_residuals(model: Autoregression, values: Array) -> Array:
    """Return each value less its prediction from all the others, standardised.

    That is inv(R) v over the root of inv(R)'s diagonal. Unlike the innovations, these
    are the same if time runs backward.
    """
    a = model.a
    diagonal = a._replace(entries=a.entries**2).dot_transposed(np.ones(values.size))
    return np.asarray(a.dot_transposed(a.dot(values)) / np.sqrt(diagonal))


def _unevenness(model: Autoregression, values: Array) -> float:
    """Return how much changing noise multiplies an autocorrelation's variance.

    That is the mean product of nearby squared residuals, over their squared mean. Those
    more than p rows apart are otherwise independent.
    """
    squares = deleted_residuals(model, values) ** 2
    lag = model.partials.size + 1
    if squares.size <= lag:
        return 1.0
    return max(float(np.mean(squares[lag:] * squares[:-lag]) / squares.mean() ** 2), 1)
