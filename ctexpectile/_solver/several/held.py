"""The profile of one threshold among several: the others are refitted around it."""

from dataclasses import replace

import numpy as np

from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.crossing import find_crossing
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region, in_ranges
from ctexpectile._solver.search.coordinate_descent import descend, rivals, settle
from ctexpectile._solver.search.pairs import pair_below
from ctexpectile._solver.search.partition import first_knots, middle_of_first_run
from ctexpectile._typing import Array

# Humps and dips are sought up to this share of a piece's width from its ends.
_MARGIN = 0.003
_N_PROBES = 65
_MOST_REPAIRS = 12


def held_fit(
    problem: Problem, region: Region, fit: Fit, index: int, threshold: float
) -> Fit | None:
    """Hold one threshold and refit the rest. ``None`` if they are left no room."""
    thresholds = fit.thresholds.copy()
    thresholds[index] = threshold
    if region.fixed or thresholds.size == 1:
        return problem.solve(np.sort(thresholds), fit)
    thresholds = region.made_way(problem.sample, thresholds, index)
    if not np.delete(in_ranges(thresholds, region.ends(thresholds.size)), index).all():
        return None
    return settle(problem, region.without_grid(), problem.solve(thresholds, fit), index)


class Walk:
    """The positions of one threshold whose profile loss is at most a cutoff.

    From the estimate and from each rival minimum, it steps outward until the loss has
    twice been above the cutoff, and then finds the crossings. With two thresholds,
    bounds then look for a hump inside the set, and for a dip outside it.
    """

    def __init__(
        self, problem: Problem, region: Region, fit: Fit, index: int, cutoff: float
    ) -> None:
        self._problem = problem
        self._region = region.without_grid()
        self._fit = fit
        self._index = index
        self._cutoff = cutoff
        self._reach = region.reach(problem.sample, fit.thresholds.size, index)
        self._seen: dict[float, Fit] = {}

    def _note(self, fit: Fit) -> None:
        threshold = float(fit.thresholds[self._index])
        if threshold not in self._seen or fit.loss < self._seen[threshold].loss:
            # Residuals are as long as the data, so every fit borrows one set.
            self._seen[threshold] = replace(fit, residuals=self._fit.residuals)

    def _excess(self, threshold: float) -> float:
        if threshold not in self._seen:
            nearest = min(self._seen, key=lambda seen: abs(seen - threshold))
            fit = held_fit(
                self._problem, self._region, self._seen[nearest], self._index, threshold
            )
            assert fit is not None
            self._note(fit)
        return self._seen[threshold].loss - self._cutoff

    def _explore(self, seed: Fit) -> None:
        self._note(seed)
        low, high = self._reach
        stride = (high - low) / np.sqrt(self._problem.sample.n_observations) / 4
        for direction, end in ((-1.0, low), (1.0, high)):
            place = float(seed.thresholds[self._index])
            step = stride
            misses = 0
            while place != end and misses < 2:
                place = min(max(place + direction * step, low), high)
                misses = misses + 1 if self._excess(place) > 0 else 0
                step = min(1.5 * step, max((high - low) / 16, stride))

    def _is_covered(self, threshold: float) -> bool:
        places = sorted(self._seen)
        after = int(np.searchsorted(places, threshold))
        return all(
            self._excess(place) <= 0 for place in places[max(after - 1, 0) : after + 1]
        )

    def pieces(self) -> Array:
        """Return the set's disjoint pieces, of shape (m, 2)."""
        problem, region = self._problem, self._region
        self._explore(self._fit)
        is_pair = self._fit.thresholds.size == 2
        plain = problem.shape.relaxed(2) if is_pair and len(problem.taus) == 1 else None
        provable = plain is not None and not problem.shape.segments(2).is_bounded
        for start in (
            [] if provable else rivals(problem, region, self._fit, self._cutoff)
        ):
            if not self._is_covered(start[self._index]):
                rival = descend(problem, region, problem.solve(start, self._fit))
                if rival.loss <= self._cutoff:
                    self._explore(rival)
        pieces = self._crossings()
        for _ in range(_MOST_REPAIRS if is_pair else 0):
            humps = [self._finds_hump(low, high) for low, high in pieces]
            if not (any(humps) or (provable and self._finds_dip(pieces))):
                break
            pieces = self._crossings()
        return pieces

    def _crossings(self) -> Array:
        places = sorted(self._seen)
        inside = [self._excess(place) <= 0 for place in places]
        allowance = max(self._cutoff - self._fit.loss, 1e-300)
        ends = places[:1] if inside[0] else []
        for k in np.flatnonzero(np.diff(inside)):
            # A sharp bend's set is a tiny part of the step that passes its end.
            rise = max(map(self._excess, places[k : k + 2])) / allowance
            precision = 1e-4 / np.sqrt(max(rise / 100, 1.0))
            ends.append(
                find_crossing(self._excess, places[k], places[k + 1], precision)
            )
        if inside[-1]:
            ends.append(places[-1])
        return np.reshape(ends, (-1, 2))

    def _finds_hump(self, low: float, high: float) -> bool:
        """Look inside a piece for a position above the cutoff.

        A fit, with its other threshold left where it is, bounds the profile from above.
        """
        margin = _MARGIN * (high - low)
        if not low + margin < high - margin:
            return False
        knots = first_knots(self._problem, low + margin, high - margin)
        knots = np.union1d(knots, np.linspace(knots[0], knots[-1], _N_PROBES))
        upper = np.full(knots.size - 1, np.inf)
        middles = knots[:-1] / 2 + knots[1:] / 2
        while upper.max() > self._cutoff:
            cell = middle_of_first_run(np.flatnonzero(upper > self._cutoff))
            place = float(middles[cell])
            if self._excess(place) > 0:
                return True
            np.minimum(upper, self._upper_bounds(self._seen[place], knots), out=upper)
            if upper[cell] > self._cutoff:  # A hump peaks at a kink, or is slight.
                if max(map(self._excess, knots[cell : cell + 2].tolist())) > 0:
                    return True
                upper[cell] = self._cutoff
        return False

    def _upper_bounds(self, fit: Fit, knots: Array) -> Array:
        problem, upper = self._problem, np.full(knots.size - 1, np.inf)
        low, high = self._region.rooms(problem.sample, fit.thresholds)[self._index]
        room = np.flatnonzero((low <= knots) & (knots <= high))
        if room.size > 1:
            scan = scan_of(problem, np.delete(fit.thresholds, self._index), knots[room])
            guide = problem.evaluate(fit.thresholds, fit.coef)
            upper[room[:-1]] = scan.curve(guide, "upper").in_cells
        return upper

    def _finds_dip(self, pieces: Array) -> bool:
        """Search all that lies between the pieces for a fit below the cutoff."""
        problem, region, found = self._problem, self._region, False
        plain = replace(problem, shape=problem.shape.relaxed(2) or problem.shape)
        margins = _MARGIN * np.ptp(pieces, axis=1, keepdims=True) * [-1, 1]
        posts = np.concatenate(
            [self._reach[:1], (pieces + margins).ravel(), self._reach[1:]]
        )
        for low, high in posts.reshape(-1, 2).tolist():
            if low < high:
                ranges = list(region.ranges or [(-np.inf, np.inf)] * 2)
                ranges[self._index] = (low, high)
                between = replace(region, ranges=tuple(ranges))
                dip = pair_below(plain, between, self._fit, self._cutoff)
                if dip is not None:
                    self._explore(dip)
                    found = True
        return found
