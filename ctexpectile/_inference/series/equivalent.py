"""One model of the noise, with degrees of freedom, that acts as the average of many.

Under model m, a sum of a s is normal with the variance v_m = sigma_m^2 a' C_m a. Over
the models it is a mixture of normals, which is close to Student's t:

1. nu is such that t on nu degrees of freedom has the mixture's ratio of the 99.5% to
   the 95% quantile. But the variance in step 2 stays at least the geometric mean of v.
2. The variance (q / t_nu)^2 then gives the mixture's own 95% quantile q.

Both depend on a, and mostly on how slowly it changes in time. So nu is found for a
bend, and the variance for that and other typical estimates. One
autoregression plus white noise is fitted to those variances. Every interval, band and
test then uses that, as it would a sandwich on nu degrees of freedom.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr, ndtri, stdtrit

from ctexpectile._inference.series.autoregression import Autoregression
from ctexpectile._inference.series.averaging import Posterior
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array

# The two-sided tails at which the quantiles are matched.
_TAILS = np.array([0.05, 0.005])
# The degrees of freedom that are tried. Fewer than 2 would cover better near a random
# walk, but Student's quantile explodes: at 95% it is 4.3 on 2, and 12.7 on 1.
_DOF = np.geomspace(1e5, 2.0, 120)
_STUDENT = -stdtrit(_DOF, _TAILS[:, None] / 2)
# An autoregression with less of the variance is not used: it would be ill-conditioned.
_LEAST_SHARE = 1e-3


class Equivalent(NamedTuple):
    """The covariance ``coloured * R + white * I``, for the autoregression R."""

    autoregression: Autoregression
    coloured: float
    white: float
    dof: float
    bend_margin: float  # the mixture's 95% quantile for a bend, as a standard error


def equivalent(posterior: Posterior, x_ranks: Array) -> Equivalent:
    """Return one model of the noise that acts as the posterior's average.

    ``x_ranks`` are the rows' ranks in x, scaled from 0 to 1.
    """
    probes = _probes(x_ranks)

    @cache
    def gain(*filters: Autoregression | None) -> Array:
        """Return each probe's variance, for white noise put through the filters."""
        values = probes
        for each in filter(None, filters):
            values = each.a.solve_transposed(values)
        return np.asarray(np.sum(values**2, axis=1).clip(1e-12))

    variances = posterior.variances[:, None] * [
        x.share * gain(x.fitted, x.autoregression) + (1 - x.share) * gain(x.fitted)
        for x in posterior.models
    ]
    gains = {
        each: gain(None, each)
        for model in posterior.models
        for each in (model.autoregression, model.fitted)
        if each is not None
    }
    quantiles = _mixture_quantiles(posterior.weights, variances)
    typical = np.exp(posterior.weights @ np.log(variances[:, 0]) / 2)
    usual, rare = quantiles[:, 0]
    dof = max(
        np.interp(rare / usual, _STUDENT[1] / _STUDENT[0], _DOF),
        np.interp(usual / typical, _STUDENT[0], _DOF),
    )
    targets = (quantiles[0] / stdtrit(dof, _TAILS[0] / 2)) ** 2
    white_noise = Autoregression(np.zeros(1), posterior.pilot.steps)
    margin = float(usual / -ndtri(_TAILS[0] / 2))
    return Equivalent(*_closest(targets, gains, white_noise), dof, margin)


def _probes(x_ranks: Array) -> Array:
    """Return the rows' influences on some typical estimates, as unit vectors.

    First come a bend in the middle of x, the step that moves it, a line's slope and a
    wave across x. Then two waves in time, since a covariate can change at any speed.
    The last is a constant, for the curve's height.
    """
    n, centred = x_ranks.size, x_ranks - 0.5
    terms = np.array([np.ones(n), centred, abs(centred), np.sign(centred)])
    bend, step, slope = (Span(terms[:k], None).project_out(terms[k]) for k in (2, 3, 1))
    in_time = np.outer([n // 4, 3 * n // 4, 0], (np.arange(n) + 0.5) / n)
    probes = np.vstack(
        [bend, step, slope, np.cos(np.pi * np.vstack([3 * x_ranks, in_time]))]
    )
    return np.asarray(probes / np.linalg.norm(probes, axis=1, keepdims=True).clip(1e-6))


def _mixture_quantiles(weights: Array, variances: Array) -> Array:
    """Return each column's two-sided quantiles at ``_TAILS``, by bisection."""
    deviations = np.sqrt(variances)[:, None]
    normal = -ndtri(_TAILS / 2)[:, None]
    low, high = normal * deviations.min(axis=0), normal * deviations.max(axis=0)
    for _ in range(32):
        middle = np.sqrt(low * high)
        tails = 2 * np.einsum("m,mij->ij", weights, ndtr(-middle / deviations))
        is_low = tails > _TAILS[:, None]
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.asarray(np.sqrt(low * high))


def _closest(
    targets: Array, gains: dict[Autoregression, Array], white_noise: Autoregression
) -> tuple[Autoregression, float, float]:
    """Fit one autoregression R plus white noise I to the target variances.

    Return R, and the weights of R and of I with the least squared relative error.
    """
    unit = targets.mean()
    inverses, ones = unit / targets, np.ones_like(targets)
    (variance,), least = nnls(inverses[:, None], ones)
    best = white_noise, variance * unit, 0.0
    for autoregression, gain in gains.items():
        design = np.column_stack([gain * inverses, inverses])
        (coloured, white), error = nnls(design, ones)
        if error < least - 1e-9 and coloured > _LEAST_SHARE * white:
            least, best = error, (autoregression, coloured * unit, white * unit)
    return best
