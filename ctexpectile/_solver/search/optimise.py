"""The entry to the solver: a problem and a search range become their best fit.

This is the one place that chooses the kind of profile loss for one sample.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctexpectile._model.shape import NO_THRESHOLDS, Parts
from ctexpectile._solver.convex import ConvexProblem
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import OneSample, Optimum
from ctexpectile._solver.profiles.jumps import JumpFit
from ctexpectile._solver.profiles.one_sample import ConvexFit, LevelSum, SingleFit
from ctexpectile._solver.region import Region
from ctexpectile._typing import Array

Search = Callable[..., Optimum[Fit]]  # `optimise`, or a function with its arguments


def profile_loss(problem: Problem, region: Region) -> OneSample:
    """Return the kind of profile loss that suits a problem, on a search range."""
    feasible = FeasibleSet(region, problem.shape, problem.sample)
    if problem.shape.jumps:
        return JumpFit(feasible, problem.tol, problem)
    if isinstance(problem, ConvexProblem):
        return ConvexFit(feasible, problem.tol, problem)
    kind = SingleFit if len(problem.taus) == 1 else LevelSum
    return kind(feasible, problem.tol, problem)


def optimise(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    start: Fit | None = None,
    n_jobs: int | None = None,
    prove: bool = True,
) -> Optimum[Fit]:
    """Return the best fit to one sample with this many thresholds.

    The arguments are those of ``ProfileLoss.minimise``. Data that lie exactly on a
    straight line get that line, with the leftmost feasible thresholds.
    """
    profile = profile_loss(problem, region)
    optimum = profile.minimise(n_thresholds, start=start, n_jobs=n_jobs, prove=prove)
    if n_thresholds == 0 or region.fixed or not problem.is_perfect(optimum.fit):
        return optimum
    line = exact_line(problem, profile.feasible.leftmost(n_thresholds))
    return Optimum(line or optimum.fit, 0.0)


def exact_line(problem: Problem, thresholds: Array) -> Fit | None:
    """Return a straight line that fits perfectly, or ``None`` if there is none.

    It is written as a fit with these thresholds, at which the slope does not change.
    """
    line = problem.solve(NO_THRESHOLDS) if problem.shape.allows(0) else None
    if line is None or not problem.is_perfect(line):
        return None
    height, slopes, effects, _ = problem.shape.split(line.coef, 0)
    height = height + slopes[:, 0] * (thresholds[0] - problem.sample.origin)
    slopes = slopes.repeat(thresholds.size + 1, axis=1)
    parts = Parts(height, slopes, effects, np.zeros((len(slopes), thresholds.size)))
    return replace(line, thresholds=thresholds, coef=problem.shape.join(parts))
