"""Where a quantile has too few rows beyond it, or y has no density there."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.density import bandwidth
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.quantile import QuantileProblem

# The curve passes through a row for each parameter, so it needs more than that beyond
# it.
_ROWS_PER_PARAMETER = 2
# y has no density if ties put this share of the density's window on the curve itself,
# and at least so many rows. A smaller share would warn of y that is only rounded.
_TIED_SHARE = 0.5
_FEWEST_TIES = 4


def rows_on_curve(result: Result) -> str:
    """Return a clause for the rows that a quantile passes through."""
    if result.settings.kind != "quantile" or result.sample is None:
        return ""
    ((_, problem, fit),) = shared_threshold_fits(result)
    is_on = problem.is_on_curve(fit)
    return f", and on it: {np.average(is_on, weights=result.sample.weights):.1%}"


def too_extreme(result: Result) -> Iterator[str]:
    """Yield a message if too few rows lie beyond a quantile's curve."""
    if result.settings.kind != "quantile" or result.is_perfect:
        return
    sample, (tau,), layout = result.rows(), result.settings.taus, result.layout
    n, tail = sample.n_observations, min(tau, 1 - tau)
    fewest = _ROWS_PER_PARAMETER * max(layout.n_coordinates - len(sample.z), 2)
    if tail < 0.5 and n * tail < fewest:
        yield (
            f"Few rows lie beyond the curve: the {tau:g} quantile of {n:g} rows leaves "
            f"about {n * tail:.2g}. With fewer than {fewest}, those rows decide its "
            "shape, and intervals and p-values are rough. Use a quantile nearer 0.5, "
            "or more data."
        )


def ties(result: Result) -> Iterator[str]:
    """Yield a message if y has no density at a quantile's curve."""
    if result.settings.kind != "quantile" or result.is_perfect:
        return
    ((_, problem, fit),) = shared_threshold_fits(result)
    assert isinstance(problem, QuantileProblem)
    sample, (tau,), layout = problem.sample, problem.taus, result.layout
    n, on_curve = sample.n_observations, problem.is_on_curve(fit)
    n_tied = weigh(on_curve, sample.repeats).sum() - layout.n_coordinates
    is_atom = n_tied >= max(_TIED_SHARE * 2 * bandwidth(tau, n) * n, _FEWEST_TIES)
    values, counts = np.unique(sample.y, return_counts=True)
    step = np.median(np.diff(values).repeat(counts[:-1]))
    is_coarse = 2 * values.size < sample.y.size and step > problem.density(fit).width
    if is_atom or is_coarse:
        name = result.features.y_name
        yield (
            f"{name} has so many ties that it has no density at the curve, so its "
            "quantiles move in steps, and intervals and p-values are unreliable. Add "
            f"uniform noise as wide as one step of {name}, fit a quantile beyond the "
            "ties, or use "
            "BentLineExpectileRegressor, with a family for counts."
        )
