"""A check for autocorrelation in rows that were given as independent.

With s the scores of a bent fit, and the sums over neighbouring rows,

    z = sum of s_i s_(i+1) / sqrt(sum of (s_i s_(i+1))^2)

is about standard normal if the rows are independent, however their noise varies.
Neighbours are taken in the order of x, and in the order in which the rows were given.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.optimise import optimise
from ctexpectile._typing import Array

# The one-sided normal quantile for 1% over both orders. Negative autocorrelation only
# makes inference conservative.
_CRITICAL_Z = 2.58
# An AR(1) with this correlation widens an interval by sqrt(1.1 / 0.9), or about a
# tenth. Less is not worth a warning.
_LEAST_CORRELATION = 0.1


class Autocorrelation(NamedTuple):
    correlation: float  # at lag 1
    along_x: bool  # if not, along the rows


@once
def of_regression(result: Result) -> Autocorrelation | None:
    """Return the central level's autocorrelation, if it is significant."""
    if not _is_checked(result.rows()):
        return None
    return _of_fit(*_central(result))


def of_test(null: Result, region: Region, position: float) -> Autocorrelation | None:
    """Return the autocorrelation left by a test's model with one more bend, if clear.

    It is the check of ``of_regression``, on some of the rows. A bend at ``position``
    mostly settles it, and only otherwise is the best one sought.
    """
    if not _is_checked(null.rows()):
        return None
    problem, fit = _central(null)
    sample = problem.sample.excerpt()
    if sample is not problem.sample:
        problem = replace(problem, sample=sample)
        fit = problem.evaluate(fit.thresholds, fit.coef)
    count = problem.shape.next_count(fit.thresholds.size)
    guess = np.union1d(fit.thresholds, position)
    if guess.size == count:
        fit = replace(problem, tol=1e-2).solve(guess, fit)
    if _of_fit(problem, fit) is None:  # A better bend would only lessen it.
        return None
    room = region.widest().within(sample, problem.shape)
    if room is not None and FeasibleSet(room, problem.shape, sample).has_room(count):
        fit = optimise(replace(problem, tol=1e-4), room, count).fit
    return _of_fit(problem, fit)


def _is_checked(sample: Sample) -> bool:
    """Say whether these rows could be a series that was not declared."""
    return sample.time is None and sample.clusters is None and sample.repeats is None


def _central(result: Result) -> tuple[Problem, Fit]:
    levels, problem, fit = fit_of_level(result, result.central_level)
    if len(levels) == 1:
        return problem, fit
    return result.solution.alone(problem, result.central_level)


def _of_fit(problem: Problem, fit: Fit) -> Autocorrelation | None:
    sample = problem.sample
    if sample.is_rounding(fit.loss):
        return None
    problem, fit = problem.linearised(fit)
    scores = problem.weights(fit.residuals)[0] * fit.residuals[0]
    scores /= abs(scores).max()
    weights = problem.sample.row_weights / problem.sample.row_weights.max()
    # Rows that share an x count as one, since they are often sorted by y. They are
    # pooled as the fit pools them, or one event in a tiny exposure would decide.
    starts = np.flatnonzero(np.diff(sample.x, prepend=-np.inf))
    totals = np.add.reduceat(scores, starts) / np.sqrt(np.add.reduceat(weights, starts))
    scores /= np.sqrt(weights)
    estimates = [Autocorrelation(_clear_correlation(totals[:-1], totals[1:]), True)]
    rows = sample.first_given
    if rows is not None and not _is_sorted(sample.y[rows]):
        differ = np.diff(sample.x[rows]) != 0
        before = scores[rows[:-1][differ]]
        after = scores[rows[1:][differ]]
        # Rows that are merely sorted by x have no order of their own.
        steps = np.diff(sample.x[rows])
        is_by_x = bool(steps.min(initial=0) >= 0 or steps.max(initial=0) <= 0)
        estimates.append(Autocorrelation(_clear_correlation(before, after), is_by_x))
    along_x = estimates[0]
    along_rows = estimates[-1]
    clearer = along_rows.correlation > along_x.correlation + _LEAST_CORRELATION
    greatest = along_rows if clearer else along_x
    return greatest if greatest.correlation else None


def _is_sorted(values: Array) -> bool:
    """Say whether these are sorted, as a whole or within a few groups."""
    changes = np.diff(values)
    return bool(min((changes > 0).mean(), (changes < 0).mean()) < 0.1)


def _clear_correlation(before: Array, after: Array) -> float:
    """Return the correlation of these pairs if it is significant and large, else 0."""
    products = before * after
    total = products.sum()
    if total <= _CRITICAL_Z * np.linalg.norm(products):
        return 0.0
    correlation = total / np.linalg.norm(before) / np.linalg.norm(after)
    return float(correlation) if correlation > _LEAST_CORRELATION else 0.0
