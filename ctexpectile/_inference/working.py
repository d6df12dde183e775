"""The weighted least squares that stands for a fit under another loss.

It has the fit's own scores and curvature (see ``Problem.working_problem``). So its
sandwich is the fit's, and a test for a bend in it is the score test.

Under a link, a fit may have no finite minimum. Zero counts through a whole segment, or
0s and 1s that the curve separates, draw eta toward infinity at those rows. They are
then fitted exactly and say nothing of the noise, so the working rows leave them out.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._model.matrix import squared_norms
from ctexpectile._result import Result, SharedThresholdFit, once, shared_threshold_fits
from ctexpectile._solver.linalg import involves, unit_rows, whitener
from ctexpectile._solver.losses import SQUARED
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

# A y at an end of its range is fitted exactly if mu is within this share of y's mean
# distance from that end. A diverging fit gets far closer. Other rows that are so close
# change nothing, unless a coefficient rests on them alone.
_EXACT = 1e-6


def _inexact_rows(problem: Problem, fit: Fit) -> Array:
    y, loss = problem.sample.y, problem.sample.loss
    is_exact = np.isin(y, loss.support)
    is_exact &= abs(fit.residuals[0]) < _EXACT * loss.size(y).mean()
    return np.flatnonzero(~is_exact)


def diverging(problem: Problem, fit: Fit) -> Array:
    """Return the directions in which a fit under a link runs off to infinity, if any.

    Only rows that are fitted exactly show them. They are in the coefficients and then
    every threshold's step, since a threshold may close in on a row as a slope grows.
    """
    n_coef, count = fit.coef.shape[1], fit.thresholds.size
    none = np.empty((0, n_coef + count))
    if not problem.sample.loss.link_name:
        return none
    rows = _inexact_rows(problem, fit)
    if rows.size == problem.sample.x.size:
        return none
    is_free = np.ones(n_coef + count, dtype=bool)
    is_free[n_coef:] = not problem.shape.jumps  # The design has a jump's step already.
    if (box := problem.shape.box(count, n_coef)) is not None:
        is_free[:n_coef] = (fit.coef != box).all(axis=0)
    directions = np.eye(is_free.size)[is_free]
    if not rows.size:
        return directions
    jacobian = problem.design(fit.thresholds, fit.thresholds)[is_free]
    hidden = whitener(jacobian[:, rows], None).null_space
    unidentified = whitener(jacobian, None).null_space
    divergent = hidden @ directions
    is_new = len(hidden) > len(unidentified)
    return divergent[divergent[:, :n_coef].any(axis=1)] if is_new else none


def diverging_directions(result: Result) -> Array:
    """Return the directions, in a result's coordinates, in which it runs to infinity.

    They are those of ``diverging``, with steps for the estimated bends alone.
    """
    layout = result.layout
    if not result.settings.loss.link_name:
        return np.empty((0, layout.n_coordinates))
    divergent = diverging(*shared_threshold_fits(result)[0][1:])
    steps = layout.n_coef + np.array(layout.estimated_bends, dtype=np.intp)
    return np.hstack([divergent[:, : layout.n_coef], divergent[:, steps]])


@once
def infinite_indices(result: Result) -> list[int]:
    """Return the indices of the reported quantities that have no finite estimate."""
    directions, layout = diverging_directions(result), result.layout
    if not len(directions):
        return []
    thresholds = result.solution.thresholds[0]
    design = result.problem().design(thresholds, thresholds[layout.estimated_bends])
    sizes = np.sqrt(squared_norms(design, None)).clip(1e-100)
    rows = layout.coefficient_rows(thresholds) / sizes
    return np.flatnonzero(involves(rows, unit_rows(directions * sizes))).tolist()


def as_infinite(estimates: Array) -> Array:
    """Return the limit that a solver was heading for, or NaN if it had not moved."""
    return np.where(estimates == 0, np.nan, np.copysign(np.inf, estimates))


def working_rows(problem: Problem, fit: Fit) -> Array | None:
    """Return the rows that the working problem keeps, if it leaves any out."""
    if problem.sample.time is not None or not len(diverging(problem, fit)):
        return None
    rows = _inexact_rows(problem, fit)
    clusters, x = problem.sample.clusters, problem.sample.x[rows]
    enough = rows.size > fit.coef.size + fit.thresholds.size and x[0] < x[-1]
    return rows if enough and (clusters is None or np.ptp(clusters[rows])) else None


def working_fit(shared: SharedThresholdFit) -> SharedThresholdFit:
    """Return a fit's curve as a fit to its working least-squares problem."""
    levels, problem, fit = shared
    working = problem.working_problem(fit)
    if working is problem:
        return shared
    if (rows := working_rows(problem, fit)) is not None:
        working = replace(working, sample=working.sample.subset(rows))
    return SharedThresholdFit(
        levels, working, working.evaluate(fit.thresholds, fit.coef)
    )


def working(result: Result) -> Result:
    """Return a result as its working least squares, unless its loss is squared."""
    return result if result.settings.loss.is_squared else _working(result)


@once
def _working(result: Result) -> Result:
    _, problem, fit = working_fit(*shared_threshold_fits(result))
    return replace(
        result,
        settings=replace(result.settings, loss=SQUARED, taus=problem.taus),
        solution=replace(result.solution, losses=fit.losses),
        sample=problem.sample,
    )
