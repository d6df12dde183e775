"""The profile losses of bends in one sample."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.convex import ConvexProblem
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import (
    OneSampleBends,
    Optimum,
    ProfileBounds,
    Relaxation,
    SearchBelow,
)
from ctexpectile._solver.profiles.bends import Bends
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.bisection import bisect
from ctexpectile._solver.search.coordinate_descent import (
    coordinate_descent,
    roughly,
    search_locally,
)
from ctexpectile._solver.search.guesses import best_guess
from ctexpectile._solver.search.pairs import pair_below, search_pair
from ctexpectile._typing import Array

# Among three or more thresholds, each pair is moved to its exact best if the pairs
# times the distinct values of x are at most this. Small data have the most local
# minima, and the cheapest proofs.
_MOST_VALUES_FOR_PAIRS = 300
# Such a move has this `max_iter`. A proof that needs more seldom ends in a better fit.
_MAX_ITER_FOR_PAIRS = 20


@dataclass(frozen=True)
class LevelSum(OneSampleBends, Bends[Fit]):
    """The weighted sum of one sample's profile losses at several expectile levels."""

    def relax(self, lows: Array, highs: Array, start: Fit | None) -> Relaxation[Fit]:
        """Bound the loss in a gap, letting each level bend at its own position."""
        fit, _ = self.problem.solve_in_gaps(lows, highs, start)
        return Relaxation(fit.loss, False, fit)

    def bounds(self, others: Array, knots: Array) -> ProfileBounds[Fit] | None:
        return scan_of(self.problem, others, knots)


@dataclass(frozen=True)
class SingleFit(LevelSum):
    """The profile loss of bends in one sample at one expectile level.

    A gap can be solved exactly, and two bends can be proven.
    """

    @property
    def resolution(self) -> float:
        return 0.0  # What a bound cannot close is solved instead.

    def relax(self, lows: Array, highs: Array, start: Fit | None) -> Relaxation[Fit]:
        fit, inside = self.problem.solve_in_gaps(lows, highs, start)
        return Relaxation(fit.loss if inside else np.inf, inside, fit)

    def with_pair_bounds(self, n_thresholds: int) -> Self | None:
        """Return this loss without its slopes' bounds, if ``pairs.py`` can prove that.

        Flat ends may remain, but no other shape, and no grid.
        """
        shape = self.shape.relaxed(n_thresholds)
        if shape is None or self.region.candidates is not None:
            return None
        return self.with_shape(shape)

    def _search_several(self, count: int, prove: bool) -> Optimum[Fit]:
        relaxed = self.with_pair_bounds(count) if prove else None
        if relaxed is None:
            return super()._search_several(count, prove)
        if count == 2:
            return _prove_two(self, relaxed)
        return Optimum(_with_best_pairs(self, search_locally(self, count)))

    def search_below(self, n_thresholds: int) -> SearchBelow | None:
        if n_thresholds != 2 or self.shape.segments(2).is_bounded:
            return None
        if (relaxed := self.with_pair_bounds(2)) is None:
            return None

        def search(
            start: Fit, index: int, low: float, high: float, loss: float
        ) -> Fit | None:
            ranges = list(self.region.ranges or [(-np.inf, np.inf)] * 2)
            ranges[index] = (low, high)
            between = relaxed.within(replace(self.region, ranges=tuple(ranges)))
            return pair_below(between, start, loss)

        return search


@dataclass(frozen=True)
class Unproven(LevelSum):
    """The profile loss of bends at one level, under a loss other than the squared.

    A threshold moves by guesses alone: see ``search/guesses.py``.
    """

    def bounds(self, others: Array, knots: Array) -> None:
        return None

    def _minimise_unbounded(
        self,
        others: Array,
        low: float,
        high: float,
        incumbent: Fit | None,
        start: Fit | None,
    ) -> Optimum[Fit]:
        return Optimum(best_guess(self, others, low, high, incumbent, start))


@dataclass(frozen=True)
class ConvexFit(Unproven):
    """That loss with proofs, which bound one cell at a time (``search/bisection.py``).

    A proof costs dozens of fits, so a local search makes its first moves without any.
    """

    problem: ConvexProblem

    def without_proofs(self) -> Unproven:
        return Unproven(self.feasible, self.tol, self.problem.for_guesses())

    def _search(
        self, count: int, start: Fit | None, n_jobs: int | None, prove: bool
    ) -> Optimum[Fit]:
        if prove:
            return super()._search(count, start, n_jobs, prove)
        return roughly(self.without_proofs()).minimise(
            count, start=start, n_jobs=n_jobs
        )

    def _minimise_unbounded(
        self,
        others: Array,
        low: float,
        high: float,
        incumbent: Fit | None,
        start: Fit | None,
    ) -> Optimum[Fit]:
        best = incumbent or best_guess(roughly(self), others, low, high, None, start)
        best, lowest, finished = bisect(self.problem, others, low, high, best, self.tol)
        excess = 0.0 if self.is_perfect(best) else 1 - lowest / best.loss
        return Optimum(best, excess if finished else 1.0, finished)

    def search_below(self, n_thresholds: int) -> SearchBelow | None:
        def search(
            start: Fit, index: int, low: float, high: float, loss: float
        ) -> Fit | None:
            others = np.delete(start.thresholds, index)
            fit = bisect(self.problem, others, low, high, start, self.tol, loss).fit
            return None if fit is start else fit

        return search if len(self.region.estimated(n_thresholds)) == 1 else None


def _prove_two(profile: SingleFit, relaxed: SingleFit) -> Optimum[Fit]:
    """Return the best fit with two bends, proven where that is possible.

    The proof ignores the slopes' bounds, so the search is local if those bind. The
    local search also runs if the proof stops at its cap.
    """
    optimum = search_pair(relaxed)
    if optimum is None:
        return Optimum(search_locally(profile, 2))
    fit = optimum.fit
    if relaxed.shape != profile.shape:
        fit = profile.solve(fit.thresholds, fit)
    binds = fit.loss > optimum.fit.loss * (1 + profile.tol)
    if optimum.finished and not binds:
        return Optimum(fit, optimum.excess_bound)
    local = [search_locally(profile, 2), coordinate_descent(profile, fit)]
    fit = min(local, key=lambda each: each.loss)
    least = optimum.fit.loss * (1 - optimum.excess_bound)
    return Optimum(fit, np.nan if binds else max(1 - least / fit.loss, 0.0))


def _with_best_pairs(profile: SingleFit, fit: Fit) -> Fit:
    """Move each pair of thresholds to its exact best, if x has few enough values."""
    shape = profile.shape
    pairs = list(combinations(range(fit.thresholds.size), 2))
    too_dear = len(pairs) * distinct(profile.x).size > _MOST_VALUES_FOR_PAIRS
    if too_dear or not shape.is_free or shape.is_ramp or profile.region.ranges:
        return fit
    max_iter = min(profile.max_iter, _MAX_ITER_FOR_PAIRS)
    brief = replace(profile, problem=replace(profile.problem, max_iter=max_iter))
    n_at_their_best = 0
    for pair in pairs * profile.max_iter:
        if n_at_their_best == len(pairs) or profile.is_perfect(fit):
            break
        others = np.delete(fit.thresholds, pair)
        optimum = search_pair(brief, others=others, incumbent=fit)
        n_at_their_best += 1
        if (
            optimum
            and optimum.fit.converged
            and optimum.fit.loss < fit.loss * (1 - profile.tol)
        ):
            fit = coordinate_descent(profile, optimum.fit)
            n_at_their_best = 0
    return fit
