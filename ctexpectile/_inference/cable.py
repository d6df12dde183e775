"""A bent cable's fit, and the tests that set it against a sharper or a freer curve."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.selection import likelihood_ratios
from ctexpectile._model.cable import CableLayout, CableShape
from ctexpectile._model.layout import Layout
from ctexpectile._model.shape import Shape
from ctexpectile._result import Result, once, refitted
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.cable import search_cable


def fit_cable(other: Result, shape: CableShape) -> Result:
    """Return the best bent cable for the rows and the settings of another fit."""
    sharp = _sharp_bend(other, shape.flat)
    sample, layout = sharp.rows(), sharp.layout
    problem = replace(sharp.problem(), shape=shape)
    fit = search_cable(problem, sharp.solution.thresholds[0, 0])
    solution = replace(
        sharp.solution,
        thresholds=fit.thresholds[None],
        coef=fit.coef,
        losses=fit.losses,
        excess_bounds=np.array([np.nan]),
        n_iter=fit.n_iter,
        converged=fit.converged and sharp.solution.converged,
    )
    return replace(
        sharp,
        layout=CableLayout(shape, 2, shape.free_ends, layout.centring, layout.origin),
        region=Region(sample.x[0], sample.x[-1], 0.0),
        solution=solution,
        mean_losses=fit.losses / sample.total_weight,
    )


def _sharp_bend(other: Result, flat: str | None) -> Result:
    """Return the proven best sharp bend for a fit's rows, anywhere in their range."""
    sample, shape = other.rows(), Shape(flat)
    region = Region(sample.x[0], sample.x[-1], 0.0).within(sample, shape)
    assert region is not None
    layout = Layout(shape, 1, [0], other.layout.centring, other.layout.origin)
    return refitted(replace(other, layout=layout, region=region))


@once
def sharpness(result: Result) -> tuple[float, float]:
    """Test a sharp bend against a gradual one: return the statistic and its p-value.

    The statistic is the drop in the loss from the best sharp bend to the cable, scaled
    to be a chi-square on one degree of freedom. A sharp bend lies on the edge of the
    model, since a transition cannot have a negative length. So the statistic is 0 in
    about half of the samples, and the p-value is half the usual tail.
    """
    if not np.ptp(result.solution.thresholds):
        return 0.0, 1.0
    if sandwich(result).dof <= 0:
        return np.nan, np.nan
    if result.is_perfect:
        return np.inf, 0.0
    sharp = _sharp_bend(result, result.layout.shape.flat)
    statistic = max(float(likelihood_ratios(sharp, result)[0]), 0.0)
    return statistic, float(chdtrc(1, statistic) / 2) if statistic else 1.0


def freed_cable(result: Result) -> tuple[Result, float]:
    """Return the cable without ``flat`` and ``quadratic``, and the p-value of those."""
    free = fit_cable(result, CableShape())
    n_restrictions = free.layout.n_coordinates - result.layout.n_coordinates
    if sandwich(free).dof <= 0:
        return free, np.nan
    statistic = likelihood_ratios(result, free)[0]
    return free, float(chdtrc(n_restrictions, max(statistic, 0.0)))
