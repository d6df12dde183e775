"""The search and the confidence set that serve any profile loss of bends."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ctexpectile._model.shape import NO_THRESHOLDS
from ctexpectile._solver.profile_loss import BendProfile, Optimum, Point, SublevelSet
from ctexpectile._solver.sample import just_above
from ctexpectile._solver.search.branch_and_bound import search_threshold
from ctexpectile._solver.search.coordinate_descent import (
    coordinate_descent,
    newton_descent,
    other_minima,
    refit_others,
    roughly,
    search_locally,
)
from ctexpectile._solver.search.grid import search_grid
from ctexpectile._solver.search.sublevel_set import sublevel_set
from ctexpectile._solver.search.trials import search_by_trials
from ctexpectile._solver.starts.proposals import (
    N_OTHER_STARTS_FOR_PROFILE,
    first_starts,
    other_starts,
)
from ctexpectile._typing import Array

# A grid is searched in full up to so many solves, which take about a second on small
# data. Past that, its search is local.
_MOST_GRID_COMBINATIONS = 5000
# A profile is also refitted from the other local minima within this of the least loss,
# in units of the loss per row. That is well past any usual cutoff; each one costs time.
_OTHER_MINIMA_MARGIN = 30


@dataclass(frozen=True)
class Bends(BendProfile[Point]):
    """A profile loss of bends, with the searches that serve every kind.

    Those are a grid, branch and bound for one bend, and a local search for several. A
    kind that can do better overrides ``_search_several`` or ``_minimise_unbounded``.
    """

    def _search(
        self, count: int, start: Point | None, n_jobs: int | None, prove: bool
    ) -> Optimum[Point]:
        region, feasible = self.region, self.feasible
        estimated = region.estimated(count)
        if region.candidates is not None:
            n_choices = comb(region.candidates.size, count)
            if count == 1 or n_choices <= _MOST_GRID_COMBINATIONS:
                return Optimum(search_grid(self, count, n_jobs))
        elif count == 1:
            low, high = region.low, region.high
            return self.minimise_one(NO_THRESHOLDS, low, high, start=start)
        elif len(estimated) == 1:
            thresholds = feasible.leftmost(count)
            low, high = feasible.conditional_ranges(thresholds)[estimated[0]]
            others = np.delete(thresholds, estimated)
            return self.minimise_one(others, low, high, start=start)
        return self._search_several(count, prove)

    def sketch(self, n_thresholds: int) -> Point:
        if len(self.region.estimated(n_thresholds)) < 2:
            return super().sketch(n_thresholds)
        quick = roughly(self.without_proofs())
        starts = [quick.solve(each) for each in first_starts(quick, n_thresholds)]
        best = min(starts, key=lambda fit: fit.loss)
        return coordinate_descent(quick, newton_descent(quick, best))

    def _search_several(self, count: int, prove: bool) -> Optimum[Point]:
        """Return the best fit that a local search finds for two or more bends."""
        return Optimum(_or_without_a_segment(self, search_locally(self, count)))

    def minimise_one(
        self,
        others: Array,
        low: float,
        high: float,
        *,
        incumbent: Point | None = None,
        start: Point | None = None,
    ) -> Optimum[Point]:
        if self.region.candidates is None and not self.is_squared:
            return self._minimise_unbounded(others, low, high, incumbent, start)
        return search_threshold(
            self, others, low, high, incumbent=incumbent, start=start
        )

    def _minimise_unbounded(
        self,
        others: Array,
        low: float,
        high: float,
        incumbent: Point | None,
        start: Point | None,
    ) -> Optimum[Point]:
        """Minimise over one threshold, under a loss that no scan can bound."""
        return Optimum(search_by_trials(self, others, low, high, incumbent))

    def sublevel_set(
        self, fit: Point, index: int, allowance: float, on_bins: BendProfile | None
    ) -> SublevelSet:
        feasible_range = self.feasible.feasible_range(fit.thresholds.size, index)
        if not np.isfinite(allowance):  # Without a variance, nothing is ruled out.
            return SublevelSet(np.array([feasible_range]), np.inf, feasible_range)
        if self.is_perfect(fit):
            return self._perfect_set(fit, index, feasible_range)
        cutoff = fit.loss + allowance
        pieces, finished = sublevel_set(self, fit, index, cutoff, on_bins)
        return SublevelSet(pieces, cutoff, feasible_range, finished)

    def _perfect_set(
        self, fit: Point, index: int, feasible_range: tuple[float, float]
    ) -> SublevelSet:
        """Return a threshold's set on noise-free data: where the fit stays perfect."""
        x, estimate = self.x, fit.thresholds[index]
        below = x.take(x.searchsorted(estimate) - 1, mode="clip")
        above = x.take(x.searchsorted(estimate, "right"), mode="clip")
        ends = [estimate]
        for position in np.clip([below, above, *feasible_range], *feasible_range):
            moved = refit_others(self, index, position, [fit.thresholds], fit)
            if moved is not None and self.is_perfect(moved):
                ends.append(position)
        floor = sum(problem.sample.loss_floor for problem in self.problems)
        return SublevelSet(np.array([[min(ends), max(ends)]]), floor, feasible_range)

    def refitter(
        self, fit: Point, index: int, on_bins: BendProfile | None
    ) -> Callable[[float], Point | None]:
        """Return a function that fixes one threshold and refits the others.

        One other threshold is refitted exactly, and several on any binned rows.
        """
        if len(self.region.estimated(fit.thresholds.size)) <= 2:
            start = self.solve(fit.thresholds)
            return lambda at: refit_others(self, index, at, [fit.thresholds], start)
        search = (on_bins or self).within(self.region.without_grid())
        near = search.solve(fit.thresholds)
        n_rows = sum(problem.sample.n_observations for problem in self.problems)
        ceiling = near.loss + fit.loss * _OTHER_MINIMA_MARGIN / n_rows
        proposed = other_starts(search, near, ceiling, N_OTHER_STARTS_FOR_PROFILE)
        starts = [fit.thresholds, *other_minima(search, near, proposed, ceiling)]

        def refit(position: float) -> Point | None:
            rough = refit_others(search, index, position, starts, near)
            return rough and self.solve(rough.thresholds, fit)

        return refit


def _or_without_a_segment(profile: BendProfile[Point], fit: Point) -> Point:
    """Return this fit, unless it is as good to shrink a segment of known slope away.

    Moving one threshold at a time would not find that: the two ends must move together.
    So the curve is also fitted with one threshold for both.
    """
    region, count = profile.region, fit.thresholds.size
    if region.candidates is not None:
        return fit
    for k in np.flatnonzero(profile.shape.known_inner_slopes(count)).tolist():
        shape = profile.shape.without_segment(k + 1, count)
        ranges = region.ranges
        if ranges is not None:
            both = (
                max(ranges[k][0], ranges[k + 1][0]),
                min(ranges[k][1], ranges[k + 1][1]),
            )
            if both[0] >= both[1]:
                continue
            ranges = (*ranges[:k], both, *ranges[k + 2 :])
        fewer = profile.with_shape(shape).within(replace(region, ranges=ranges))
        if not (shape.allows(count - 1) and fewer.feasible.has_room(count - 1)):
            continue
        if count == 2:  # One threshold is sought within the whole range alone.
            low, high = fewer.region.ends(1)[0].tolist()
            fewer = fewer.within(replace(fewer.region, low=low, high=high))
        positions = fewer.minimise(count - 1).fit.thresholds
        positions = np.insert(positions, k + 1, just_above(positions[k]))
        if profile.feasible.contains(positions):
            merged = coordinate_descent(profile, profile.solve(positions, fit))
            fit = merged if merged.loss <= fit.loss * (1 + profile.tol) else fit
    return fit
