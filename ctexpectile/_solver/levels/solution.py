"""The fit of every level: each alone, then sharing thresholds, then kept in order."""

from dataclasses import dataclass, replace

import numpy as np

from ctexpectile._progress import each_of
from ctexpectile._solver.levels.noncrossing import uncross
from ctexpectile._solver.levels.ordered import OrderedCurves
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.optimise import Search, optimise
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Solution:
    """The fitted curves, with one entry per level along each first axis."""

    thresholds: Array
    coef: Array
    losses: Array
    excess_bounds: Array  # as in `Optimum`
    level_weights: Array
    binding: Array  # whether the order of a level and the next had to be enforced
    n_iter: int
    converged: bool
    # The outward shifts, in the coefficients, of percentile curves that no level can
    # reach (see `calibration.py`).
    moves: Array | None = None
    # Only `fit` reads these two, to warn, so they are not saved.
    passed_over: tuple[Array | None, ...] = ()  # as in `Optimum`, for each search
    unconstrained: "Solution | None" = None  # the fit that crossed, if one did
    # Whether some covariates' effects are 0 by fiat, as are other columns' steps.
    has_idle_covariates: bool = False

    @property
    def moved(self) -> Array:
        if self.moves is None:
            return np.zeros(len(self.coef), dtype=bool)
        return np.asarray(self.moves.any(axis=1))

    def alone(self, problem: Problem, level: int) -> tuple[Problem, Fit]:
        """Return one level's own problem, and that level's curve as a fit to it."""
        single = problem.level(level)
        return single, single.evaluate(self.thresholds[level], self.coef[level, None])


def fit_levels(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    *,
    shared: bool = False,
    n_jobs: int | None = None,
    search: Search = optimise,
) -> Solution:
    """Fit every level of ``problem``, setting the levels' weights on the way.

    Shared thresholds minimise the sum of each level's loss over its own least value. A
    tail's loss is much smaller than the mean's, and in these units all count alike.
    """
    n_levels = len(problem.taus)
    optima: list[Optimum] = []

    def fit_next(level: int) -> None:
        start = optima[-1].fit if optima else None
        alone = problem.level(level)
        optima.append(search(alone, region, n_thresholds, start=start, n_jobs=n_jobs))

    each_of(fit_next, range(n_levels), "levels")
    level_weights = np.ones(n_levels)
    if shared and n_levels > 1:
        least = np.array([optimum.fit.loss for optimum in optima])
        if least.min() > problem.sample.loss_floor:
            level_weights = n_levels / least / (1 / least).sum()
        joint = replace(problem, level_weights=tuple(level_weights))
        optima = [search(joint, region, n_thresholds, n_jobs=n_jobs)]
    fits = [optimum.fit for optimum in optima]
    repeats = n_levels // len(fits)
    return Solution(
        np.array([fit.thresholds for fit in fits]).repeat(repeats, axis=0),
        np.concatenate([fit.coef for fit in fits]),
        np.concatenate([fit.losses for fit in fits]),
        np.array([optimum.excess_bound for optimum in optima]).repeat(repeats),
        level_weights,
        np.zeros(n_levels - 1, dtype=bool),
        max(fit.n_iter for fit in fits),
        all(optimum.finished and optimum.fit.converged for optimum in optima),
        passed_over=tuple(optimum.passed_over for optimum in optima),
    )


def keep_in_order(
    problem: Problem,
    region: Region,
    free: Solution,
    *,
    shared: bool = False,
    n_jobs: int | None = None,
) -> Solution:
    """Return the best non-crossing curves, which are ``free`` if those do not cross."""
    n_levels, n_thresholds = free.thresholds.shape
    if n_levels == 1:
        return free
    problem = replace(problem, level_weights=tuple(free.level_weights))
    curves = OrderedCurves(problem)
    binding = curves.crossings(free.thresholds, free.coef)
    if not binding.any():
        return free
    starts = [free.thresholds[:1] if shared else free.thresholds]
    if not shared and n_thresholds and not region.fixed:
        common = optimise(problem, region, n_thresholds, n_jobs=n_jobs).fit.thresholds
        starts.append(np.tile(common, (n_levels, 1)))
    ordered = uncross(curves, region, starts, free.losses)
    # A constraint can drive a threshold to another local minimum and be inactive there.
    for level in range(n_levels):
        freed = np.arange(n_levels)[:, None] == level
        binding |= curves.crossings(
            np.where(freed, free.thresholds, ordered.thresholds),
            np.where(freed, free.coef, ordered.coef),
        )
    return replace(
        free,
        thresholds=ordered.thresholds,
        coef=ordered.coef,
        losses=ordered.losses,
        excess_bounds=np.full(n_levels, np.nan),
        binding=binding | ordered.binding,
        converged=free.converged and ordered.converged,
        unconstrained=free,
    )
